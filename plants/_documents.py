"""Read a file into a dictionary, and write one as JSON."""

import json
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from plants._atomic import PathLike, write_text
from plants._errors import InputError


@contextmanager
def located(place: object) -> Iterator[None]:
    """Start the message of any `InputError` from the block with the place that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_document(path: PathLike) -> dict[str, Any]:
    """Parse a JSON or TOML file, by its extension."""
    path = Path(path)
    try:
        text = path.read_text(encoding="utf-8-sig")
        document = tomllib.loads(text) if path.suffix.lower() == ".toml" else json.loads(text)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise InputError(f"cannot parse it: {error}. Correct the file there.") from error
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
