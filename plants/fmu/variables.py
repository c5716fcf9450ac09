"""Pick an FMU's inputs, outputs and parameters by their names."""

import itertools
import math
import re
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cipherloop_core.arrays import as_number
from cipherloop_core.errors import InputError
from cipherloop_core.formats.schema import suggestion
from cipherloop_core.sizes import MAX_SIGNALS
from plants.fmu.messages import Variable

REAL = ("Real", "Float64", "Float32")
_NO_NUMBERS = ("String", "Binary", "Clock")
_MOST_ENTRIES = 100_000
_KINDS = {"input": "real-valued input", "output": "numeric variable"}


def entries(variable: Any) -> list[Variable]:
    """One for each number of FMPy's `variable`. An array's are counted from 1, as in ``y[1]``."""
    shape, declared = variable.shape or (), variable.declaredType
    if not 0 <= (size := math.prod(shape)) <= _MOST_ENTRIES:
        raise InputError(f"{variable.name} has {size:,} entries. Export a smaller model.")
    unit = variable.unit or getattr(declared, "unit", None) or ""
    try:
        nominal = abs(float(variable.nominal or getattr(declared, "nominal", None) or 1))
    except ValueError:
        nominal = 1
    places = itertools.product(*(range(1, count + 1) for count in shape))
    return [
        Variable(
            variable.name + (f"[{','.join(map(str, place))}]" if place else ""),
            variable.type,
            variable.valueReference,
            size,
            index,
            unit * (unit != "1"),
            nominal if 0 < nominal < math.inf else 1,
        )
        for index, place in enumerate(places)
    ]


def plain_name(name: str) -> str:
    """OpenModelica gives a state that is also an output a name of its own making."""
    return re.sub(r"^(_D_|\$)outputAlias_", "", name)


class Variables:
    def __init__(self, variables: Iterable[Any]) -> None:
        self._all = list(variables)
        self._numbers = [each for each in self._all if each.type not in _NO_NUMBERS]

    def inputs(self, names: Sequence[str] | None) -> tuple[Variable, ...]:
        offered = [v for v in self._all if v.causality == "input" and v.type in REAL]
        chosen = _chosen("input", names, offered, offered)
        if len({(each.reference, each.index) for each in chosen}) < len(chosen):
            raise InputError("inputs names one signal twice. Give each once.")
        return chosen

    def are_continuous(self, inputs: Iterable[Variable]) -> bool:
        """Any other input may change only at an event."""
        chosen = {each.reference for each in inputs}
        own = (v for v in self._all if v.causality == "input" and v.type in REAL)
        return all(v.variability == "continuous" for v in own if v.valueReference in chosen)

    def outputs(self, names: Sequence[str] | None) -> tuple[Variable, ...]:
        """Any number in the FMU can be measured, and not only its declared outputs."""
        usual = [v for v in self._all if v.causality == "output" and v.type in REAL]
        return _chosen("output", names, usual, self._numbers)

    def values(self, given: Mapping[str, Any]) -> tuple[tuple[str, int, tuple[Any, ...]], ...]:
        found = ((self.parameter(name), value) for name, value in given.items())
        return tuple((v.type, v.valueReference, _values(v, value)) for v, value in found)

    def parameter(self, name: str) -> Any:
        settable = {each.name: each for each in self._all if _is_settable(each)}
        settable = {plain_name(own): each for own, each in settable.items()} | settable
        if name not in settable and any(each.name == name for each in self._all):
            raise InputError(
                f"{name} cannot be set, as the FMU calculates it or fixed it at its export. Set "
                "the parameters that it follows from, or export it as a parameter."
            )
        return settable[_spelled("parameter", name, list(settable))]


def _is_settable(variable: Any) -> bool:
    if variable.type in ("Binary", "Clock") or variable.causality == "structuralParameter":
        return False
    starts = variable.variability != "constant" and variable.initial in ("exact", "approx")
    return starts or variable.causality == "input"


def _spelled(role: str, name: str, known: Sequence[str]) -> str:
    """Letter case counts only where it has to."""
    alike = [name] if name in known else [each for each in known if each.lower() == name.lower()]
    if len(alike) != 1:
        advice = suggestion(name, known) if known else "Export it with one."
        raise InputError(f"the FMU has no {role} {name!r}. {advice}")
    return alike[0]


def _chosen(
    role: str, names: Sequence[str] | None, usual: list[Any], offered: list[Any]
) -> tuple[Variable, ...]:
    if names is None:
        chosen = [each for variable in usual if not variable.alias for each in entries(variable)]
    else:
        by_name = {variable.name: variable for variable in [*usual, *offered]}
        chosen = []
        for name in names:
            array = by_name.get(name.rpartition("[")[0]) if name not in by_name else None
            if array and array.shape:
                parts = {each.name: each for each in entries(array)}
                chosen.append(parts[_spelled(role, name.replace(" ", ""), list(parts))])
            else:
                chosen += entries(by_name[_spelled(_KINDS[role], name, list(by_name))])
    if not chosen:
        more = ", or name any of its variables in outputs" * (role == "output")
        raise InputError(
            f"it has no {role} that is a real number. Give the model an {role} port{more}."
        )
    if len(chosen) > MAX_SIGNALS:
        raise InputError(
            f"it has {len(chosen)} {role}s, above the limit of {MAX_SIGNALS}. Choose with {role}s."
        )
    return tuple(chosen)


def _values(variable: Any, given: Any) -> tuple[Any, ...]:
    size, values = len(entries(variable)), np.array(given, object).ravel().tolist()
    if len(values) not in (1, size):
        raise InputError(f"{variable.name} is {reprlib.repr(given)}. Give {size} value(s).")
    return tuple(_value(variable, value) for value in values) * (size // len(values))


def _value(variable: Any, value: Any) -> Any:
    name, kind = variable.name, variable.type
    items = {item.name: item.value for item in getattr(variable.declaredType, "items", ())}
    if kind == "String":
        if not isinstance(value, str):
            raise InputError(f"{name} is {reprlib.repr(value)}. Give a text.")
        return value
    if kind == "Boolean":
        if value not in (True, False):
            raise InputError(f"{name} is {reprlib.repr(value)}. Give true or false.")
        return bool(value)
    if items and isinstance(value, str):
        value = _limit(items[_spelled(f"choice for {name}", value, list(items))], 0)
    number = as_number(name, value)
    low, high = (
        _limit(getattr(variable, key) or getattr(variable.declaredType, key, None), far)
        for key, far in (("min", -math.inf), ("max", math.inf))
    )
    if kind not in REAL:
        held = np.iinfo(kind.lower() if kind[-1].isdigit() else "int32")
        low, high = max(low, held.min), min(high, held.max)
        if number != int(number):
            raise InputError(f"{name} is {number:g}. Give a whole number.")
    if not low <= number <= high:
        raise InputError(f"{name} is {number:g}. The FMU takes from {low:g} to {high:g}.")
    return number if kind in REAL else int(number)


def _limit(text: str | None, otherwise: float) -> float:
    try:
        return float(text or otherwise)
    except ValueError:
        return otherwise
