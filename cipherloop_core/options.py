"""Declare an option once, for Python's keywords, the scenario file, the command line and the docs.

A group of options is a frozen class under `declared`. A function's request inherits its groups, and
`taking` gives the function that request's keywords. `--help` imports this, so it loads no NumPy.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import MISSING, dataclass, field, fields
from functools import wraps
from typing import (
    Any,
    ClassVar,
    Concatenate,
    ParamSpec,
    Self,
    TypeAlias,
    TypeVar,
    dataclass_transform,
)

from cipherloop_core.errors import InputError

_Keywords = ParamSpec("_Keywords")
_Group = TypeVar("_Group", bound="Options")
_Result = TypeVar("_Result")
_Instance = TypeVar("_Instance")

# From an option's name and its value to the value that is kept.
Check: TypeAlias = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Option:
    """`table` is where a scenario file has it, if one does; there `in_file` replaces its default.

    On the command line a `form` such as "LIST" shows it and says how it is read. Only a switch or a
    choice needs none. `flag` is for one that is not named like the keyword.
    """

    name: str
    default: Any
    help: str
    table: str = ""
    in_file: Any = None
    form: str = ""
    flag: str = ""
    choices: Sequence[str] = ()
    check: Check | None = None

    @property
    def is_switch(self) -> bool:
        return isinstance(self.default, bool)

    @property
    def flag_name(self) -> str:
        return self.flag or "--" + self.name.replace("_", "-")

    def checked(self, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        if self.choices:
            from cipherloop_core.formats.schema import as_choice

            return as_choice(self.name, value, self.choices)
        return self.check(self.name, value) if self.check else value


@dataclass(frozen=True)
class Exclusion:
    """`broken` names the options that it is about as its parameters. `message` may quote them."""

    broken: Callable[..., object]
    message: str

    @property
    def names(self) -> list[str]:
        return list(inspect.signature(self.broken).parameters)


def option(help: str, *, default: Any = MISSING, kw_only: bool = True, **more: Any) -> Any:
    """A field of a group. `more` are those of `Option`."""
    return field(default=default, kw_only=kw_only, metadata={"help": help, **more})


@dataclass_transform(frozen_default=True, field_specifiers=(option,), kw_only_default=True)
def declared(group: type[_Group]) -> type[_Group]:
    return dataclass(frozen=True, eq=False, kw_only=True)(group)


class Options:
    """The base of every group. A value that needs a plant to be checked is checked later."""

    EXCLUSIONS: ClassVar[Sequence[Exclusion]] = ()

    def __post_init__(self) -> None:
        values = vars(self)
        for each in self.declarations():
            values[each.name] = each.checked(values[each.name])
        for rule in self.EXCLUSIONS:
            names = rule.names
            if all(name in values for name in names) and rule.broken(*map(values.get, names)):
                raise InputError(rule.message.format_map(values))

    @classmethod
    def declarations(cls) -> list[Option]:
        """In the order of the signature: first those that can be given by position."""
        ordered = sorted(fields(cls), key=lambda f: bool(f.kw_only))  # type: ignore[arg-type]
        # A request may give an option another default, and the rest of its declaration stays.
        groups = [vars(base).get("__dataclass_fields__", {}) for base in cls.__mro__]
        about = {f.name: f.metadata for group in groups for f in group.values() if f.metadata}
        return [Option(f.name, f.default, **about[f.name]) for f in ordered if f.name in about]

    @classmethod
    def from_groups(cls, source: "Options", **changes: Any) -> Self:
        """With the values of `source`, as far as it has these options."""
        own = {f.name for f in fields(cls)}  # type: ignore[arg-type]
        return cls(**{key: value for key, value in vars(source).items() if key in own} | changes)


def taking(
    request: Callable[_Keywords, _Group],
) -> Callable[[Callable[[_Group], _Result]], Callable[_Keywords, _Result]]:
    """Let a function of one request be called with that request's arguments."""

    def decorate(function: Callable[[_Group], _Result]) -> Callable[_Keywords, _Result]:
        return _with_keywords(function, request, 0)

    return decorate


def constructing(
    request: Callable[_Keywords, _Group],
) -> Callable[
    [Callable[[_Instance, _Group], None]], Callable[Concatenate[_Instance, _Keywords], None]
]:
    """The same for an ``__init__``."""

    def decorate(function: Callable[[_Instance, _Group], None]) -> Any:
        return _with_keywords(function, request, 1)

    return decorate


def _with_keywords(function: Callable[..., Any], request: Any, leading: int) -> Any:
    own, keywords = inspect.signature(function), inspect.signature(request)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            keywords.bind(*args[leading:], **kwargs)
        except TypeError as error:
            raise TypeError(f"{function.__qualname__}() {error}") from None
        return function(*args[:leading], request(*args[leading:], **kwargs))

    parameters = [*list(own.parameters.values())[:leading], *keywords.parameters.values()]
    vars(call)["__signature__"] = own.replace(parameters=parameters)
    del vars(call)["__wrapped__"]
    call.__doc__ = _documented(inspect.getdoc(function) or "", request.declarations())
    return call


def _documented(text: str, options: Sequence[Option]) -> str:
    """With a section for the parameters, before any other section."""
    lines = ["Parameters", "----------"]
    for each in options:
        lines += [each.name, textwrap.indent(textwrap.fill(each.help, 92), "    ")]
    paragraphs = text.split("\n\n") if text else []
    at = next((i for i, part in enumerate(paragraphs) if "\n---" in part), len(paragraphs))
    return "\n\n".join([*paragraphs[:at], "\n".join(lines), *paragraphs[at:]])


def words_of(text: str) -> list[str]:
    """Split at the commas, but not at one inside brackets, as in ``T[1,2]``."""
    return [word.strip() for word in re.split(r",(?![^\[]*\])", text) if word.strip()]


def positive(label: str = "") -> Check:
    """`label` is what an error calls the option, if not its name."""

    def check(name: str, value: Any) -> float:
        from cipherloop_core.arrays import as_positive

        return as_positive(label or name, value)

    return check


def not_negative(label: str = "") -> Check:
    def check(name: str, value: Any) -> float:
        from cipherloop_core.arrays import as_number

        if (number := as_number(label or name, value)) < 0:
            raise InputError(f"{label or name} is {number:g}. Give zero or more.")
        return number

    return check


def whole(most: int, least: int = 1, label: str = "") -> Check:
    def check(name: str, value: Any) -> int:
        from cipherloop_core.arrays import as_count

        return as_count(label or name, value, most, least)

    return check


def true_or_false(name: str, value: Any) -> bool:
    """For a switch that guards something, where a mistaken value must not count as either."""
    import numpy as np

    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give True or False.")
    return bool(value)
