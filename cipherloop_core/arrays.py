"""Turn what users pass into checked, read-only numbers and arrays."""

import math
import numbers
import operator
import re
import reprlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cipherloop_core.errors import InputError
from cipherloop_core.sizes import MAX_CONTROLLER_ORDER, MAX_MAGNITUDE, MAX_ORDER

Array: TypeAlias = NDArray[Any]


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


def set_fields(value: object, **fields: object) -> None:
    """Store validated fields on a frozen dataclass, from its ``__post_init__``."""
    for name, field in fields.items():
        object.__setattr__(value, name, field)


def as_number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d*,\d+([eE][-+]?\d+)?\s*", value):
        raise InputError(
            f"{name} holds {value!r}, with a decimal comma. "
            f"Write {value.replace(',', '.').strip()}, with a point and no quotes."
        )
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} holds {reprlib.repr(value)}. Give a real number, unquoted.")
    if not abs(value) <= MAX_MAGNITUDE:  # type: ignore[operator]
        shown = "a huge integer" if isinstance(value, int) else str(value).replace("nan", "NaN")
        raise InputError(f"{name} holds {shown}. Give a finite number below {MAX_MAGNITUDE:g}.")
    return float(value)


def as_positive(name: str, value: object) -> float:
    number = as_number(name, value)
    if number <= 0:
        raise InputError(f"{name} is {number:g}. Give a number above zero.")
    return number


def as_count(name: str, value: object, most: int, least: int = 1) -> int:
    number = as_number(name, value)
    if not (number.is_integer() and least <= number <= most):
        raise InputError(f"{name} is {number:.15g}. Give a whole number from {least} to {most:,}.")
    return int(number)


def as_period(value: object) -> float:
    if value is None or isinstance(value, bool | np.bool_):
        raise InputError("the sampling period is not specified. Give dt (or Ts), in seconds.")
    period_s = as_number("the sampling period dt", value)
    if period_s <= 0:
        raise InputError(
            f"the sampling period dt is {period_s:g}. Give it in seconds, above zero; for a "
            "continuous model, which MATLAB marks with Ts = 0, also give continuous = true."
        )
    return period_s


def require_same_period(plant_s: float, other_s: float, other: str = "controller") -> None:
    if not math.isclose(plant_s, other_s, rel_tol=1e-9):
        raise InputError(
            f"the sampling periods differ: the plant has dt = {plant_s:.12g} s and the "
            f"{other} {other_s:.12g} s. Sample both at the same period."
        )


def as_array(name: str, value: object) -> Array:
    """Return a read-only float copy of a number, a vector or a matrix."""
    if hasattr(value, "toarray"):
        require_at_most(f"the size of {name}", max(np.shape(value)), MAX_CONTROLLER_ORDER)  # type: ignore[call-overload]
        value = value.toarray()
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        with np.errstate(all="ignore"):
            array = np.array(value, dtype=float)
        for index in np.argwhere(~(np.abs(array) <= MAX_MAGNITUDE))[:1]:
            as_number(_place(name, tuple(index)), array[tuple(index)].item())
    else:
        array = np.array(_nested_numbers(name, value, ()), dtype=float)
    if array.ndim > 2:
        raise InputError(f"{name} has {array.ndim} dimensions. Give a matrix, as a list of rows.")
    return frozen(array)


def as_vector(name: str, value: object, length: int | None = None, each: str = "") -> Array:
    """Return a vector; a row or column matrix counts as one. `each` names what an entry is for."""
    array = as_array(name, value)
    if array.ndim == 2 and min(array.shape) > 1:
        raise InputError(f"{name} is a {_size(array)} matrix. Give a flat list of numbers.")
    if length is not None and array.size != length:
        raise InputError(f"{name} has {array.size} entries. Give {length}, one for each {each}.")
    return frozen(array.flatten())


def per_signal(name: str, value: object, width: int, each: str) -> Array:
    """One number for all signals, or one for each."""
    array = as_array(name, value)
    return as_vector(name, np.full(width, array) if array.ndim == 0 else array, width, each)


def as_matrix(name: str, value: object, rows: int | None, columns: int | None, why: str) -> Array:
    """Return a matrix of the sizes that are known. A flat list is one row or one column."""
    array = as_array(name, value)
    if array.size == 0 and 0 in (rows, columns):
        known = array.shape if array.ndim == 2 else (0, 0)
        return frozen(np.zeros((known[0] if rows is None else rows, columns or 0)))
    if array.ndim < 2:
        one_row = rows == 1 or (rows is None and columns != 1)
        array = array.reshape((1, -1) if one_row else (-1, 1))
    if rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        sizes = [f"{n} {word}" for n, word in ((rows, "row(s)"), (columns, "column(s)")) if n]
        wanted = " and ".join(sizes) or "no entries"
        raise InputError(f"{name} is {_size(array)}. Give it {wanted}: {why}.")
    return frozen(array)


def optional_matrix(name: str, value: object, rows: int, columns: int, why: str) -> Array:
    """Like `as_matrix`; None, an empty list or a bare 0 stands for zeros of any size."""
    array = as_array(name, 0 if value is None else value)
    if array.size <= 1 and not array.any():
        array = np.zeros((rows, columns))
    return as_matrix(name, array, rows, columns, why)


def as_square(name: str, value: object, most: int = MAX_ORDER) -> Array:
    if isinstance(value, list):
        require_at_most(f"the order of {name}", len(value), most)
    array = as_array(name, value)
    if array.size <= 1:
        return frozen(array.reshape(array.size, array.size))
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InputError(
            f"{name} is {_size(np.atleast_2d(array))}. Give a square matrix, as a list of rows."
        )
    require_at_most(f"the order of {name}", len(array), most)
    return array


def require_at_most(what: str, count: int, most: int) -> None:
    if count > most:
        raise InputError(f"{what} is {count:,}, above the limit of {most:,}. Reduce the model.")


def _nested_numbers(name: str, value: object, index: tuple[int, ...]) -> Any:
    if isinstance(value, np.ndarray):
        value = np.real_if_close(value, 2).tolist()
    if not isinstance(value, list | tuple | range):
        return as_number(_place(name, index), value)
    if index:
        require_at_most(f"the length of a row of {name}", len(value), MAX_CONTROLLER_ORDER + 1)
    if len(index) == 2:
        raise InputError(f"{name} is nested too deeply. Give a matrix, as a list of rows.")
    if all(type(item) in (int, float) and abs(item) <= MAX_MAGNITUDE for item in value):
        return list(value)
    items = [_nested_numbers(name, item, (*index, i)) for i, item in enumerate(value)]
    sizes = [len(item) if isinstance(item, list) else None for item in items]
    for row, size in enumerate(sizes):
        if size != sizes[0]:
            first, other = (
                "a bare number" if n is None else f"{n} entries" for n in (sizes[0], size)
            )
            raise InputError(
                f"{name} is ragged: row 1 has {first} and row {row + 1} has {other}. "
                "Give every row the same length."
            )
    return items


def _place(name: str, index: tuple[int, ...]) -> str:
    if len(index) == 2:
        return f"{name} (row {index[0] + 1}, column {index[1] + 1})"
    return f"{name} (entry {index[0] + 1})" if index else name


def _size(matrix: Array) -> str:
    return f"{matrix.shape[0]} x {matrix.shape[1]}"


class Within:
    """A test that no entry's size is above its row's limit. It is asked at every step of a run."""

    def __init__(self, limits: Array, columns: int) -> None:
        self._limits = limits[:, None]
        # For a few numbers, one call to NumPy costs more than all of them do in Python.
        self._few = limits.tolist() if columns == 1 and len(limits) < 30 else None

    def __call__(self, values: Array) -> bool:
        if self._few:
            return all(map(operator.le, map(abs, values.ravel().tolist()), self._few))
        return bool((np.abs(values) <= self._limits).all())
