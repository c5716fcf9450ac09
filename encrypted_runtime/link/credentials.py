"""The two sides' link credentials. They authenticate the link, and never touch a signal."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal

import zmq
from zmq.utils import z85

from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.documents import read_document
from cipherloop_core.formats.schema import VersionedSchema
from cipherloop_core.private import require_private, write_private_folders

_FILE = "credentials.json"


class _CredentialsFile(VersionedSchema):
    FORMAT: ClassVar[str] = "cipherloop-credentials"

    side: Literal["plant", "server"]
    # Untyped, so that no error message quotes them.
    secret_key: Any
    peer_public_key: Any


@dataclass(frozen=True)
class Credentials:
    """CURVE keys, in ZeroMQ's Z85 text form."""

    secret_key: bytes = field(repr=False)
    peer_public_key: bytes


def create_credentials(folder: PathLike) -> None:
    """Write ``folder/plant/`` and ``folder/server/``, readable by their owner alone.

    Each holds its side's secret key and the other's public key. Nothing is ever overwritten.
    """
    write_private_folders(Path(folder), new_credentials())


def new_credentials() -> dict[str, dict[str, bytes]]:
    """For each side, its file's name and contents."""
    return credentials_for(["plant"])[0]


def credentials_for(clients: Sequence[str]) -> tuple[dict[str, dict[str, bytes]], list[str]]:
    """The same for a server with these clients; and their public keys, of which it gets the
    last.
    """
    pairs = {name: [key.decode() for key in zmq.curve_keypair()] for name in (*clients, "server")}
    folders = {}
    for name, (_, secret) in pairs.items():
        side, peer = ("server", clients[-1]) if name == "server" else ("plant", "server")
        keys = {"side": side, "secret_key": secret, "peer_public_key": pairs[peer][0]}
        folders[name] = {_FILE: json.dumps(_CredentialsFile.header() | keys, indent=2).encode()}
    return folders, [pairs[name][0] for name in clients]


def load_credentials(folder: PathLike, side: str) -> Credentials:
    """From that side's folder, or from the one that holds both."""
    found = [p for p in (Path(folder, _FILE), Path(folder, side, _FILE)) if os.path.isfile(p)]
    if not found:
        raise InputError(
            f"{folder} holds no {_FILE}. Run cipherloop keygen DIR, and give DIR/{side}."
        )
    with located(found[0]):
        file = _CredentialsFile.parse(read_document(found[0]))
        if file.side != side:
            raise InputError(f"these are the {file.side}'s credentials. Give the {side} folder.")
        require_private(found[0])
        return Credentials(_key(file.secret_key), _key(file.peer_public_key))


def _key(text: Any) -> bytes:
    try:
        key: bytes = text.encode("ascii")
        if len(key) == 40 and z85.encode(z85.decode(key)) == key:
            return key
    except Exception:  # Whatever it holds, the message must not quote it.
        pass
    raise InputError("a key in it is damaged. Make new credentials with cipherloop keygen.")
