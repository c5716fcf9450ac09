"""An operating point as users give it, and the sizes of functions that do not state theirs."""

import itertools
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array, as_vector
from cipherloop_core.errors import InputError
from cipherloop_core.formats.schema import as_choice
from cipherloop_core.sizes import MAX_ORDER, MAX_SIGNALS
from plants.equations import Function, UndefinedError, returned


class FoundPoint(Protocol):
    """What python-control's ``find_operating_point`` returns."""

    states: Any
    inputs: Any


Point: TypeAlias = Mapping[str, ArrayLike] | FoundPoint | tuple[Any, ...]

# Sizes that are not given are tried up to so many states and inputs.
_TRIED_STATES, _TRIED_INPUTS = 32, 8
_GIVE_BOTH = 'Give operating_point={"x": ..., "u": ...}, with an entry for each state and input'


def as_point(point: Any) -> Mapping[str, ArrayLike] | None:
    """python-control's result, or its tuple ``(x, u)`` or ``(x, u, y)``, becomes a mapping."""
    if isinstance(point, Mapping | None):
        return point
    if hasattr(point, "states") and hasattr(point, "inputs"):
        parts = [point.states, point.inputs, getattr(point, "outputs", None)]
    elif isinstance(point, tuple) and len(point) in (2, 3, 4):
        # SciPy's report on the search, which may come last, is a dictionary.
        parts = [part for part in point if not isinstance(part, Mapping)]
    else:
        raise InputError(
            f"operating_point is {reprlib.repr(point)}. Give u and y, as in {{ u = 30, y = 42 }}."
        )
    if len(parts) < 2 or parts[0] is None or parts[1] is None:
        raise InputError(
            "operating_point holds no state and input, as when python-control's search fails. "
            'Give {"y": ...} instead, and the point is solved for.'
        )
    return {key: part for key, part in zip("xuy", parts, strict=False) if part is not None}


def as_vectors(point: Mapping[str, ArrayLike]) -> dict[str, Array]:
    return {
        as_choice("key of the operating point", key, "xuy"): as_vector(
            f"the operating point's {key}", value
        )
        for key, value in point.items()
    }


def sizes_of(
    dynamics: Function,
    output: Function,
    vectorized: bool,
    given: Mapping[str, Array],
    known: tuple[int | None, int | None],
) -> tuple[int, int, int]:
    """The numbers of states, inputs and outputs: if unknown, the least that the functions take."""
    n, m = (
        given[key].size if size is None and key in given else size
        for key, size in zip("xu", known, strict=True)
    )
    if not given and None in (n, m):
        raise InputError(
            f"a plant with no linearisation needs its operating point. {_GIVE_BOTH}, and dt."
        )
    if not (
        0 < (1 if n is None else n) <= MAX_ORDER and 0 < (1 if m is None else m) <= MAX_SIGNALS
    ):
        raise InputError(
            f"the plant has {n} state(s) and {m} input(s). Give it 1 to {MAX_ORDER} states, and 1 "
            f"to {MAX_SIGNALS} inputs."
        )
    faults = []
    for states, inputs in itertools.product(
        [n] if n else range(1, _TRIED_STATES + 1), [m] if m else range(1, _TRIED_INPUTS + 1)
    ):
        for x, u in itertools.product(_tries(given, "x", states), _tries(given, "u", inputs)):
            x, u = (x[:, None], u[:, None]) if vectorized else (x, u)
            try:
                count = returned("dynamics", dynamics, (x, u)).size
                outputs = returned("output", output, (x,)).size
            except UndefinedError as error:
                faults.append(error)
                continue
            if n or (count == states and outputs == given.get("y", np.zeros(outputs)).size):
                return states, inputs, outputs
    if n and m:
        raise InputError(f"{faults[0]}. Correct the function, or the operating point.") from faults[
            0
        ]
    first = f" At the first try, {faults[0]}." if faults else ""
    raise InputError(f"the numbers of states and inputs could not be found.{first} {_GIVE_BOTH}.")


def _tries(given: Mapping[str, Array], key: str, size: int) -> Iterator[Array]:
    """Several values, as a function may raise at some, such as the root of ``x1 - x2``."""
    if key in given:
        yield as_vector(f"the operating point's {key}", given[key], size, key)
    for level in (1.0, *np.abs(given.get("y", np.zeros(0))[:1])):
        ramp = level * np.linspace(1, 2, size)
        yield from (ramp, ramp[::-1])
    yield np.zeros(size)
