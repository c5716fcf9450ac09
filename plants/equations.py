"""A user's functions of a plant, called so that nothing but real numbers comes back."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError

Function: TypeAlias = Callable[..., ArrayLike]

# A message or a note has room for so many entries of a vector.
_MOST_SHOWN = 12


class UndefinedError(InputError):
    """A function raised, or gave no real numbers. The message says what it did, and where."""


@dataclass(frozen=True)
class Equations:
    """The functions with their sizes. A point is the state followed by the input, both absolute."""

    dynamics: Function
    output: Function
    continuous: bool
    vectorized: bool
    states: int
    inputs: int
    outputs: int

    def require(self, point: Array) -> Array:
        """The dynamics' values and then the output's, or else an `UndefinedError`."""
        x, u = point[: self.states, None], point[self.states :, None]
        return np.append(
            call("dynamics", self.dynamics, self.vectorized, self.states, x, u),
            call("output", self.output, self.vectorized, self.outputs, x),
        )

    def __call__(self, point: Array) -> Array:
        """The same, with NaN where the functions are not defined."""
        try:
            return self.require(point)
        except UndefinedError:
            return np.full(self.states + self.outputs, np.nan)

    @property
    def carried(self) -> Array:
        """The part of the slopes that moves nothing: a discrete plant's ``x+ = x``."""
        part = np.zeros((self.states + self.outputs, self.states + self.inputs))
        part[: self.states, : self.states] = np.eye(self.states) * (not self.continuous)
        return part

    def place(self, point: Array) -> str:
        return f"x = {shown(point[: self.states])}, u = {shown(point[self.states :])}"


def call(name: str, function: Function, vectorized: bool, size: int, *columns: Array) -> Array:
    """`size` values for each column of the arguments, which are x and perhaps u."""
    if vectorized:
        return _sized(name, function, size, columns).reshape(size, -1)
    loops = zip(*(argument.T for argument in columns), strict=True)
    return np.array([_sized(name, function, size, loop).ravel() for loop in loops]).T


def returned(name: str, function: Function, arguments: tuple[Array, ...]) -> Array:
    """Whatever numbers the function gives, of any shape, and finite or not."""
    try:
        with np.errstate(all="ignore"):
            # Copies, as the function may write into its arguments.
            result = function(*(argument.copy() for argument in arguments))
    except Exception as error:  # The function is the user's, and may raise anything.
        raise _undefined(name, f"raised {type(error).__name__} ({error})", arguments) from error
    try:
        values = np.asarray(result)
        if values.dtype.kind == "c":
            return values
        if values.dtype.kind != "O" or None not in values.ravel().tolist():
            return values.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise _undefined(name, f"returned {reprlib.repr(result)}, not a list of numbers,", arguments)


def shown(values: Array) -> str:
    words = [f"{value + 0.0:.6g}" for value in values[:_MOST_SHOWN]]
    words += ["..."] * (len(values) > _MOST_SHOWN)
    return words[0] if len(words) == 1 else f"[{', '.join(words)}]"


def _sized(name: str, function: Function, size: int, arguments: tuple[Array, ...]) -> Array:
    values = returned(name, function, arguments)
    if values.size != size * (arguments[0].size // len(arguments[0])):
        raise InputError(
            f"{name} returned an array of shape {values.shape}. Return {size} value(s) for each "
            f"loop, one for each {'state' if name == 'dynamics' else 'output'}."
        )
    if values.dtype.kind == "c":
        if values.imag.any():
            raise _undefined(name, "returned a complex number", arguments)
        values = values.real
    if not np.isfinite(values).all():
        if arguments[0].ndim == 2:
            loop = np.isfinite(values.reshape(size, -1)).all(axis=0).argmin()
            arguments = tuple(argument[:, loop] for argument in arguments)
        kind = "NaN" if np.isnan(values).any() else "infinity"
        raise _undefined(name, f"returned {kind}", arguments)
    return values


def _undefined(name: str, deed: str, arguments: tuple[Array, ...]) -> UndefinedError:
    first = (argument if argument.ndim == 1 else argument[:, 0] for argument in arguments)
    place = ", ".join(f"{key} = {shown(value)}" for key, value in zip("xu", first, strict=False))
    return UndefinedError(f"{name} {deed} at {place}")
