"""The schema of a file's table, from the options that are declared for it."""

from collections.abc import Iterable
from typing import Any, Literal, TypeVar

from pydantic import create_model

from cipherloop_core.formats.schema import Schema
from cipherloop_core.options import Option

_Table = TypeVar("_Table", bound=Schema)


def table_of(name: str, base: type[_Table], options: Iterable[Option]) -> type[_Table]:
    """Numbers are checked on use."""
    keys: dict[str, Any] = {}
    for each in options:
        if each.table == name:
            kind = bool if each.is_switch else Literal[each.choices] if each.choices else Any
            keys[each.name] = kind, each.default if each.in_file is None else each.in_file
    return create_model(f"{name.title()}Table", __base__=base, **keys)
