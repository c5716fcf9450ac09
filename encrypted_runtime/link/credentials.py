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
from encrypted_runtime.link import provision_files

_FILE = "credentials.json"
_SEPARATE = "It is for separate sensors: give its folders to cipherloop sense and actuate."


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
    provisioned = provision_files.find(folder, side)
    if not found:
        remedy = f"Run cipherloop keygen DIR, and give DIR/{side}."
        if provisioned or provision_files.find(folder, "actuator"):
            remedy = provision_files.REMEDY if provisioned else _SEPARATE
        raise InputError(f"{folder} holds no {_FILE}. {remedy}")
    remedy = provision_files.REMEDY if provisioned else "Make new ones with cipherloop keygen."
    with located(found[0]):
        try:
            document = read_document(found[0])
        except InputError:
            raise InputError(f"the credentials are damaged, or cannot be read. {remedy}") from None
        file = _CredentialsFile.parse(document)
        if file.side != side:
            whose = "server's" if file.side == "server" else "plant's, or a sensor's,"
            raise InputError(f"these are the {whose} credentials. Give the {side} folder.")
        require_private(found[0])
        return Credentials(_key(file.secret_key, remedy), _key(file.peer_public_key, remedy))


def _key(text: Any, remedy: str) -> bytes:
    try:
        key: bytes = text.encode("ascii")
        if len(key) == 40 and z85.encode(z85.decode(key)) == key:
            return key
    except Exception:  # Whatever it holds, the message must not quote it.
        pass
    raise InputError(f"a key in it is damaged. {remedy}")
