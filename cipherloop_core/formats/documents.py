"""Read a file into a dictionary, and write one as JSON."""

import json
import os
from pathlib import Path
from typing import Any

from cipherloop_core.atomic import PathLike, write_text
from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import MAX_ARCHIVE_BYTES, MAX_TEXT_BYTES
from cipherloop_core.formats.matfile import parse_mat
from cipherloop_core.formats.npz import parse_npz
from cipherloop_core.formats.text import parse_text

_ARCHIVES = {".mat": parse_mat, ".npz": parse_npz}


def read_document(path: PathLike) -> dict[str, Any]:
    """The one reader: JSON, TOML, ``.mat`` or ``.npz``."""
    return parse_document(read_bytes(path), path)


def read_bytes(path: PathLike) -> bytes:
    is_archive = Path(path).suffix.lower() in (*_ARCHIVES, ".fmu")
    limit = MAX_ARCHIVE_BYTES if is_archive else MAX_TEXT_BYTES
    try:
        with open(path, "rb") as file:
            # A pipe or a device has no size, so the read is limited as well.
            size = os.fstat(file.fileno()).st_size
            data = file.read((size or limit) + 1) if size <= limit else b""
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "the name is not valid"
        raise InputError(f"cannot read it: {reason}. Check the path.") from None
    if max(size, len(data)) > limit:
        raise InputError(f"it is larger than the limit of {limit >> 20} MiB. Save only the model.")
    return data


def parse_document(data: bytes, name: PathLike) -> dict[str, Any]:
    """A binary file is known by its first bytes, any other by the extension of its name."""
    suffix = Path(name).suffix.lower()
    if suffix == ".fmu":
        raise InputError("an FMU can only be a plant. Check the order of the files.")
    if data.startswith(b"PK\3\4") and b"modelDescription.xml" in data:
        raise InputError(
            "it is an FMU, whose code is run only if its name says so. End it in .fmu."
        )
    suffix = (
        ".mat" if data.startswith(b"MATLAB") else ".npz" if data.startswith(b"PK\3\4") else suffix
    )
    if suffix in _ARCHIVES:
        return _ARCHIVES[suffix](data)
    if suffix in (".pkl", ".pickle", ".npy") or data.startswith((b"\x80", b"\x93NUMPY")):
        raise InputError(
            "pickles and single arrays are never loaded. Give JSON, TOML, .mat or .npz."
        )
    document = parse_text(data, suffix)
    if not isinstance(document, dict):
        raise InputError('it holds no keys. Give an object such as {"dt": 0.1, ...}.')
    return document


def write_document(path: PathLike, document: dict[str, Any]) -> None:
    """Write JSON atomically, with a line for each key and for each row of a matrix."""
    write_text(path, _layout(document, "") + "\n")


def _layout(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list | str):
        return "[\n" + ",\n".join(inner + _layout(row, inner) for row in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
