"""Check a dictionary's keys and types against a schema, with one plain message for a fault."""

import difflib
import re
import reprlib
from collections.abc import Iterable
from typing import Any, ClassVar, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import Unreadable, Workspace

# An FMU may have thousands of names.
_MOST_LISTED = 100


class Schema(BaseModel):
    """The keys of a file or of one of its tables. Numbers are typed Any and checked on use."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    # Other names for keys, in lower case.
    ALIASES: ClassVar[dict[str, str]] = {}
    # What people commonly write for a key, and the keys to offer them in its place. Unlike an alias
    # it is refused, since its value may be meant in another way. Letter case and _ do not count.
    HINTS: ClassVar[dict[str, str]] = {}

    @classmethod
    def hint(cls, key: str) -> str:
        """A sentence that offers the keys for this word, or nothing if it is not a common one."""
        offers = {_folded(word): offer for word, offer in cls.HINTS.items()}
        return f"Did you mean {offer}?" if (offer := offers.get(_folded(key))) else ""

    @classmethod
    def canonical(cls, key: str) -> str | None:
        """The field that a key means, whatever its letter case."""
        names = {name.lower(): name for name in cls.model_fields} | cls.ALIASES
        folded = key.strip().lower()
        return (
            key
            if key in cls.model_fields
            else names.get(folded) or names.get(folded.replace("_", ""))
        )

    @classmethod
    def parse(cls, document: Any) -> Self:
        if not isinstance(document, dict):
            raise InputError(f"found {reprlib.repr(document)}. Give a table of keys and values.")
        # In a workspace b may be a friction beside the matrix B, so the exact name wins there.
        loose, keys = isinstance(document, Workspace), dict[str, str]()
        for key in sorted(map(str, document), key=lambda key: key not in cls.model_fields):
            name = cls.canonical(key)
            if name is None:
                if not loose or (
                    len(key) > 4 and difflib.get_close_matches(key, cls.model_fields, 1, 0.85)
                ):
                    advice = cls.hint(key) or suggestion(key, cls.model_fields)
                    raise InputError(f"unknown key {reprlib.repr(key)}. {advice}")
            elif name not in keys:
                keys[name] = key
            elif not (loose and len(key) == 1) and not _same(document[key], document[keys[name]]):
                raise InputError(
                    f"{keys[name]!r} and {key!r} both give {name}, and differ. Keep one."
                )
        document = {name: _plain(key, document[key]) for name, key in keys.items()}
        for name, value in document.items():
            if isinstance(value, str):
                document[name] = _spelled(value, get_args(cls.model_fields[name].annotation))
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(map(str, fault["loc"]))
            if fault["type"] == "missing":
                raise InputError(f"the key {key!r} is missing. Add it.") from None
            raise InputError(f"{key} is {reprlib.repr(fault['input'])}. {fault['msg']}.") from None

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]


class VersionedSchema(Schema):
    """The top level of a stored format. A hand-written file may omit both keys."""

    FORMAT: ClassVar[str]
    VERSION: ClassVar[int] = 1

    format: str | None = None
    version: int | None = None

    @classmethod
    def parse(cls, document: Any) -> Self:
        # Checked first: a later version's new keys would otherwise be reported as typing errors.
        if isinstance(document, dict):
            kind, version = (_plain(key, document.get(key)) for key in ("format", "version"))
            if kind is not None and not (isinstance(kind, str) and kind == cls.FORMAT):
                raise InputError(
                    f"its format is {reprlib.repr(kind)}, where {cls.FORMAT!r} is needed. "
                    "Check the order of the files."
                )
            if isinstance(version, int | float) and not 1 <= version <= cls.VERSION:
                raise InputError(
                    f"its version is {reprlib.repr(version)}, and this release reads 1 to "
                    f"{cls.VERSION}. Upgrade cipherloop."
                )
        return super().parse(document)

    @classmethod
    def header(cls, version: int = 1) -> dict[str, Any]:
        """Give the lowest `version` that has all the keys written, so older releases read it."""
        return {"format": cls.FORMAT, "version": version}


def hints(offer: str, words: str) -> dict[str, str]:
    """Entries for `Schema.HINTS`: one offer for each of the words, which spaces separate."""
    return dict.fromkeys(words.split(), offer)


def _folded(word: str) -> str:
    return re.sub(r"[\s_-]", "", word.lower())


def _plain(key: str, value: Any) -> Any:
    if isinstance(value, Unreadable):
        raise InputError(f"{key} {value.reason}.")
    if isinstance(value, str):
        # JSON and MATLAB can hold half a surrogate pair, which nothing can print or store.
        return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def _same(first: Any, second: Any) -> bool:
    try:
        return bool(np.array_equal(first, second))
    except ValueError:
        return False


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them all."""
    by_folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word[:100].lower(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    listed = [*by_folded.values()]
    return f"Choose from {', '.join(listed[:_MOST_LISTED])}{', ..' * (len(listed) > _MOST_LISTED)}."


def as_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """The choice that `value` names, in any letter case."""
    choices = list(choices)
    if (choice := _spelled(value, choices)) not in choices:
        raise InputError(f"unknown {name} {reprlib.repr(value)}. {suggestion(str(value), choices)}")
    return str(choice)


def _spelled(value: Any, choices: Iterable[Any]) -> Any:
    """The choice that differs from `value` at most in letter case, or else `value`."""
    if not isinstance(value, str):
        return None if isinstance(value, np.ndarray) else value
    folded = value.strip().lower()
    return next((c for c in choices if isinstance(c, str) and c.lower() == folded), value)
