"""How a provisioned folder is stored: a description, and one file of secrets or ciphertexts.

Checksums find damage, not malice: the folders are private.
"""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.documents import read_document
from cipherloop_core.private import require_private
from encrypted_runtime.crypto.parameters import STREAM
from encrypted_runtime.link.messages import MAX_MESSAGE_BYTES, Kind, Message

# Version 2 adds a safe input, which an older release must not pass over. Version 3 adds the
# stream scheme. A folder gets the lowest version that holds it.
_FORMAT, _VERSION = "cipherloop-provision", 3
_DESCRIPTION = "provision.json"
_SEALED = {"plant": "secret-key.seal", "server": "controller.seal"}
_SHARES = "shares.bin"
REMEDY = "Copy the folder again, or run cipherloop provision anew."


def packed(side: str, description: dict[str, Any], sealed: bytes) -> dict[str, bytes]:
    """The files' names and contents."""
    version = 3 if is_stream(description) else 2 if "safe_input" in description else 1
    header = {"format": _FORMAT, "version": version, "side": side}
    document = header | description | {"sealed_sha256": _digest(sealed)}
    document["sha256"] = _checksum(document)
    return {_DESCRIPTION: json.dumps(document, indent=1).encode(), _sealed(document): sealed}


def packed_share(
    side: str, description: dict[str, Any], parts: Sequence[bytes]
) -> dict[str, bytes]:
    return packed(side, description | {"scheme": STREAM}, Message(Kind.SETUP, 0, 0, parts).pack())


def is_stream(description: dict[str, Any]) -> bool:
    return description.get("scheme") == STREAM


def find(folder: PathLike, side: str) -> Path | None:
    """That side's folder, if `folder` or the one of that name in it holds any of its files."""
    places, names = (
        (Path(folder), Path(folder, side)),
        (_DESCRIPTION, _SEALED.get(side, _SHARES), _SHARES),
    )
    return next((p for p in places if any((p / name).is_file() for name in names)), None)


def unpacked(folder: Path, side: str) -> tuple[dict[str, Any], bytes]:
    with located(folder / _DESCRIPTION):
        try:
            document = read_document(folder / _DESCRIPTION)
        except InputError:
            raise InputError(f"it is missing or damaged, or cannot be read. {REMEDY}") from None
        version = document.get("version")
        if isinstance(version, int) and version > _VERSION:
            raise InputError(
                f"its version is {version}, and this release reads 1 to {_VERSION}. "
                "Upgrade cipherloop."
            )
        if document.pop("sha256", None) != _checksum(document):
            raise InputError(f"it is damaged, or was edited. {REMEDY}")
        if document["side"] != side:
            raise InputError(f"this is the {document['side']}'s folder. Give the {side}'s.")
        require_private(folder / _DESCRIPTION)
    with located(path := folder / _sealed(document)):
        try:
            with path.open("rb") as file:
                sealed = file.read(MAX_MESSAGE_BYTES)
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}. {REMEDY}") from None
        if _digest(sealed) != document["sealed_sha256"]:
            raise InputError(f"it is damaged, or from another provision. {REMEDY}")
        require_private(path)
    return document, sealed


def _sealed(document: dict[str, Any]) -> str:
    return _SHARES if is_stream(document) else _SEALED[document["side"]]


def _checksum(document: dict[str, Any]) -> str:
    return _digest(json.dumps(document, sort_keys=True).encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
