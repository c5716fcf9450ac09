"""Check a dictionary's keys and types against a schema, with one plain message for a fault."""

import difflib
import reprlib
from collections.abc import Iterable
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from plants._errors import InputError


class Schema(BaseModel):
    """The keys of a file or of one of its tables. Numbers are typed Any and checked on use."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def parse(cls, document: Any) -> Self:
        if not isinstance(document, dict):
            raise InputError(f"found {reprlib.repr(document)}. Give a table of keys and values.")
        for key in document:
            if key not in cls.model_fields:
                raise InputError(f"unknown key {key!r}. {suggestion(str(key), cls.model_fields)}")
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

    def require(self, *keys: str) -> None:
        missing = [key for key in keys if getattr(self, key) is None]
        if missing:
            raise InputError(f"{' and '.join(missing)} missing. Give all of {', '.join(keys)}.")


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
            if document.get("format", cls.FORMAT) != cls.FORMAT:
                raise InputError(
                    f"its format is {reprlib.repr(document['format'])}, where {cls.FORMAT!r} is "
                    "needed. Check the order of the files."
                )
            if document.get("version", 1) not in range(1, cls.VERSION + 1):
                raise InputError(
                    f"its version is {reprlib.repr(document['version'])}, and this release reads "
                    f"up to {cls.VERSION}. Upgrade cipherloop."
                )
        return super().parse(document)

    @classmethod
    def header(cls) -> dict[str, Any]:
        return {"format": cls.FORMAT, "version": cls.VERSION}


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them all."""
    by_folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {', '.join(by_folded.values())}."


def as_choice(name: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {reprlib.repr(value)}. {suggestion(str(value), choices)}")
    return value
