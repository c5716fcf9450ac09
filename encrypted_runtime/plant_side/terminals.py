"""Between the user's absolute signals and the loop's deviations: operating point and limits."""

import reprlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from encrypted_runtime.loop.limits import Limits, OperatingPoint, SafeChoice, SafeInput


@dataclass(frozen=True, eq=False)
class Terminals:
    rest: OperatingPoint
    limits: Limits | None
    loops: int
    stored_safe_input: SafeChoice | None = None

    def safe(self, chosen: SafeChoice | None) -> SafeInput:
        """The one that is `chosen` now, or else the stored one, or else the default."""
        given = self.stored_safe_input if chosen is None else chosen
        return SafeInput.of(self.rest.u, self.limits, given)

    def within_limits(self, u: Array) -> Array:
        """For one loop's absolute input."""
        limits, rest = self.limits, self.rest.u
        return np.clip(u, rest + limits.low[:, 0], rest + limits.high[:, 0]) if limits else u

    def columns(self, name: str, value: ArrayLike, rest: Array) -> Array:
        """Deviations from `rest`, with a column for each loop."""
        width = len(rest)
        try:
            array = np.asarray(value, dtype=float)
            if array.size == self.loops * width and (width == 1 or self.loops == 1):
                return array.reshape(width, self.loops) - rest[:, None]
            if name != "y" or array.shape == (self.loops, width):
                return (np.broadcast_to(array, (self.loops, width)) - rest).T
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"{name} is {reprlib.repr(value)}, which does not fit. Give {width} number(s) for each "
            f"of {self.loops} loop(s)."
        )

    def absolute(self, u: Array) -> Array:
        return u.T + self.rest.u if self.loops > 1 else u[:, 0] + self.rest.u
