"""The two sides' link credentials. They authenticate the link, and never touch a signal."""

import json
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal

import zmq
from zmq.utils import z85

from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.documents import read_document
from cipherloop_core.formats.schema import VersionedSchema

_FILE = "credentials.json"
_SIDES = ("plant", "server")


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
    folder, made = Path(folder), []
    for side in _SIDES:
        if os.path.lexists(folder / side):
            raise InputError(
                f"{folder / side} exists, and is never overwritten. Choose a new folder."
            )
    pairs = [[key.decode() for key in zmq.curve_keypair()] for _ in _SIDES]
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for side, (_, secret), (peer, _) in zip(_SIDES, pairs, pairs[::-1], strict=True):
            made.append(Path(tempfile.mkdtemp(prefix=".cipherloop-", dir=folder)))
            keys = {"side": side, "secret_key": secret, "peer_public_key": peer}
            with open(
                made[-1] / _FILE, "x", opener=lambda p, flags: os.open(p, flags, 0o600)
            ) as file:
                json.dump(_CredentialsFile.header() | keys, file, indent=2)
                file.flush()
                os.fsync(file.fileno())
        # A rename onto a folder that has contents fails, so a race cannot overwrite either.
        for i, side in enumerate(_SIDES):
            made[i] = made[i].rename(folder / side)
    except OSError as error:
        for path in made:
            shutil.rmtree(path, ignore_errors=True)
        raise InputError(
            f"cannot write into {folder}: {error.strerror}. Choose another."
        ) from error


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
        if os.name == "posix" and found[0].stat().st_mode & 0o077:
            raise InputError(
                "other users can read it. Run chmod 600 on it, or make new credentials."
            )
        return Credentials(_key(file.secret_key), _key(file.peer_public_key))


def _key(text: Any) -> bytes:
    try:
        key: bytes = text.encode("ascii")
        if len(key) == 40 and z85.encode(z85.decode(key)) == key:
            return key
    except Exception:  # Whatever it holds, the message must not quote it.
        pass
    raise InputError("a key in it is damaged. Make new credentials with cipherloop keygen.")
