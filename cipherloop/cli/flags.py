"""Give a command the flags of declared options, and read their text."""

import inspect
import tomllib
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import MISSING, replace
from functools import wraps
from typing import Annotated, Any, TypeAlias

import typer

from cipherloop_core.errors import InputError
from cipherloop_core.options import Option, Options, words_of

Command: TypeAlias = Callable[..., None]


def flags_of(
    group: type[Options],
    only: Collection[str] = (),
    optional: Collection[str] = (),
    into: str = "options",
) -> Callable[[Command], Command]:
    """The command's parameter of the name `into` gets those that are not at their default.

    The command itself sees to those that are `optional` here, though Python requires them.
    """
    declared = [
        replace(each, default=None) if each.name in optional else each
        for each in group.declarations()
        if (each.form or each.choices or each.is_switch) and (not only or each.name in only)
    ]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def call(**arguments: Any) -> None:
            values = [(each, arguments.pop(each.name)) for each in declared]
            given = {each.name: _read(each, v) for each, v in values if v != _default(each)}
            command(**arguments, **{into: given})

        own = [p for p in inspect.signature(command).parameters.values() if p.name != into]
        # Flags are listed in this order, with the required ones first.
        every = sorted([*own, *map(_parameter, declared)], key=lambda p: p.default is not p.empty)
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in every]
        vars(call)["__signature__"] = inspect.Signature(parameters)
        call.__annotations__ = {p.name: p.annotation for p in parameters}
        return call

    return decorate


def numbers(flag: str, text: str, parse: Callable[[str], Any] = float) -> Any:
    """One number, which serves for all signals, or a list."""
    values = []
    for word in filter(str.strip, text.strip("[] ").split(",")):
        try:
            values.append(parse(word))
        except ValueError:
            raise InputError(
                f"{flag} holds {word!r}. Give a number, or a list such as 1,2.5."
            ) from None
    return values[0] if len(values) == 1 and parse is float else values


def _complex(word: str) -> complex:
    word = word.replace(" ", "")
    return complex(word[:-1] + "j" if word.endswith("i") else word)


def _table(flag: str, text: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        return dict(tomllib.loads(f"table = {{{text.strip('{} ')}}}")["table"])
    raise InputError(f"{flag} is {text!r}. Write it as u=30,y=42 or u=[1,2],y=[3,4].")


def _assignments(flag: str, text: str) -> dict[str, Any]:
    """A value is read as TOML, or else as a number such as .5, or else it is a word."""
    values: dict[str, Any] = {}
    for word in words_of(text):
        name, _, value = (part.strip() for part in word.partition("="))
        if not (name and value):
            raise InputError(f"{flag} holds {word!r}. Write it as mass=2,tank.area=0.5.")
        values[name] = value
        with suppress(ValueError):
            values[name] = float(value)
        with suppress(ValueError, RecursionError):
            values[name] = tomllib.loads(f"value = {value}")["value"]
    return values


# By an option's form: the type that Typer reads, or the function that reads its text.
_TYPES = {"N": int, "STEPS": int, "R": float, "T": float, "SECONDS": float, "SHARE": float}
_READERS: dict[str, Callable[[str, str], Any]] = {
    "LIST": numbers,
    "LIST|hold": lambda flag, text: (
        "hold" if text.strip().lower() == "hold" else numbers(flag, text)
    ),
    "ROOTS": lambda flag, text: numbers(flag, text, _complex),
    "u=U,y=Y": _table,
    "NAME=VALUE,...": _assignments,
}


def _read(each: Option, value: Any) -> Any:
    return _READERS[each.form](each.flag_name, value) if each.form in _READERS else value


def _default(each: Option) -> Any:
    if each.default is MISSING:
        return inspect.Parameter.empty
    as_text = each.form in _READERS and each.default is not None
    return f"{each.default:g}" if as_text else each.default


def _parameter(each: Option) -> inspect.Parameter:
    kind: Any = bool if each.is_switch else _TYPES.get(each.form, str)
    names = each.flag_name + f"/--no-{each.flag_name[2:]}" * (each.default is True)
    flag = typer.Option(
        names, metavar=each.form or "|".join(each.choices) or None, help=each.help.replace("`", "")
    )
    return inspect.Parameter(
        each.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=_default(each),
        annotation=Annotated[kind | None if each.default is None else kind, flag],
    )
