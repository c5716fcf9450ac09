"""What a user chooses of an FMU. `--help` imports this, so it loads no NumPy."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from cipherloop_core.errors import InputError
from cipherloop_core.options import Options, declared, option, words_of

if TYPE_CHECKING:
    from plants.points import Point

EXCHANGE, CO_SIMULATION = "model-exchange", "co-simulation"


def is_fmu(name: object) -> bool:
    """Only the name tells, so that a file which is called anything else never runs."""
    return str(name).lower().endswith(".fmu")


def dotted(values: Mapping[Any, Any]) -> dict[str, Any]:
    """TOML reads ``tank.area = 2`` as a table in a table, and the FMU knows it as one name."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{rest}": inner for rest, inner in dotted(value).items()}
        else:
            flat[str(key)] = value
    return flat


def _names(key: str, value: Any) -> tuple[str, ...]:
    names = words_of(value) if isinstance(value, str) else value
    if not (isinstance(names, Sequence) and names and all(isinstance(n, str) for n in names)):
        raise InputError(f"{key} is {reprlib.repr(value)}. Give a list of the FMU's names.")
    return tuple(names)


def _values(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} is {reprlib.repr(value)}. Give names with values.")
    return dotted(value)


@declared
class FmuChoices(Options):
    """All are optional."""

    inputs: Sequence[str] | str | None = option(
        "For an FMU: the inputs that the controller drives; by default all that are real numbers. "
        "The others keep their start values.",
        default=None,
        form="NAMES",
        check=_names,
    )
    outputs: Sequence[str] | str | None = option(
        "For an FMU: the variables that are measured; by default all outputs that are real "
        "numbers.",
        default=None,
        form="NAMES",
        check=_names,
    )
    parameters: Mapping[str, Any] | None = option(
        "For an FMU: values for its parameters and start values, by name.",
        default=None,
        form="NAME=VALUE,...",
        check=_values,
    )
    operating_point: Point | None = option(
        "For an FMU: where to linearise it, by any of `y`, `u` and `x`. By default it is where "
        "the FMU rests under the start values of its inputs.",
        default=None,
        form="u=U,y=Y",
    )
    interface: str | None = option(
        "For an FMU that offers both: which to use; by default model exchange.",
        default=None,
        choices=(EXCHANGE, CO_SIMULATION),
    )

    def given(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in FmuChoices.declarations()}
        return {name: value for name, value in values.items() if value is not None and value != {}}
