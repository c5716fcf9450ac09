"""An FMU that shows its states, asked for its rates at any point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from plants.equations import Equations, UndefinedError
from plants.fmu import messages
from plants.fmu.messages import Setup
from plants.fmu.process import FmuError, Worker

# A search tries points far from any that the model was made for, and may crash it so many times.
_MOST_CRASHES = 20
# A search for rest gets so many calls for each state and input, so that a hopeless one soon ends.
SEARCH_CALLS = 3000
# What depends on a state is tried at so many points, each within this share of the sizes.
_TRIES, _SPREAD = 4, 0.3


class Probe:
    def __init__(self, setup: Setup) -> None:
        self.setup, self._crashes = setup, 0
        self._start()

    def ask(self, kind: bytes, point: Array) -> Array:
        self._worker.send(kind, np.asarray(point, float).tobytes())
        try:
            return self._worker.receive()
        except FmuError as error:
            if not error.crashed:
                raise
            self._crashes += 1
            if self._crashes > _MOST_CRASHES:
                raise InputError(
                    f"{error}, at {self._crashes} of the points where it was asked for its rates. "
                    "Give operating_point with both x and u, so that no search is needed."
                ) from None
            self._start()
            raise

    def close(self) -> None:
        self._worker.close()

    def _start(self) -> None:
        self._worker = Worker(replace(self.setup, period_s=0))

    def equations(self, budget: float = math.inf) -> "FmuEquations":
        """In all the states that its setup keeps."""
        n, m = len(self.setup.kept), len(self.setup.inputs)
        return self.part(range(n), np.zeros(n + m), budget)

    def part(self, kept: Sequence[int], rest: Array, budget: float = math.inf) -> "FmuEquations":
        """In these states, while the others are as in the point `rest`.

        After `budget` calls for each state and input, the equations raise `NoRestError`.
        """
        n, m, p = len(self.setup.kept), len(self.setup.inputs), len(self.setup.outputs)
        rows, columns = (np.array([*kept, *range(n, n + count)], int) for count in (p, m))
        sizes, left = (len(kept), m, p), [budget * len(columns)]
        return FmuEquations(
            np.asarray, np.asarray, True, False, *sizes, self, rows, columns, rest, left
        )


class NoRestError(InputError):
    """The search for a point of rest failed, or was given up."""


@dataclass(frozen=True, eq=False)
class FmuEquations(Equations):
    """One message brings the rates and the outputs, and those may depend on the input."""

    probe: Probe
    rows: Array
    columns: Array
    rest: Array
    calls_left: list[float]

    def whole(self, point: Array) -> Array:
        whole = self.rest.copy()
        whole[self.columns] = point
        return whole

    def require(self, point: Array) -> Array:
        self.calls_left[0] -= 1
        if self.calls_left[0] < 0:
            raise NoRestError(
                "no point of rest was found, and the search was given up. Check that the plant can "
                'stay at the operating point within its own limits, or give a rough "x" and "u" '
                'beside "y" as the first guess.'
            )
        try:
            values = self.probe.ask(messages.EVALUATE, self.whole(point))[self.rows]
        except FmuError as error:
            raise UndefinedError(f"the FMU failed at {self.place(point)}: {error}") from None
        if not np.isfinite(values).all():
            raise UndefinedError(f"the FMU gave no finite numbers at {self.place(point)}")
        return values

    def own_slopes(self, point: Array) -> Array:
        """``[[A, B], [C, D]]`` by the FMU's directional derivatives. It may raise `FmuError`."""
        slopes = self.probe.ask(messages.SLOPES, self.whole(point)).reshape(-1, len(self.rest))
        return slopes[np.ix_(self.rows, self.columns)]


def states_that_matter(equations: Equations, start: Array, nominals: Array) -> set[int]:
    """Those on which an output depends near `start`, directly or through other states.

    The others, such as a shaft's angle under speed control, may never rest and cannot be held.
    """
    n, sizes = equations.states, np.maximum(np.abs(start), nominals)
    moves, random = np.zeros((n + equations.outputs, n), bool), np.random.default_rng(0)
    tried = np.zeros(n, bool)
    for offsets in (np.zeros(len(start)), *random.uniform(0, _SPREAD, (_TRIES, len(start)))):
        point = start + offsets * sizes
        if np.isnan(values := equations(point)).any():
            continue
        for index in range(n):
            for sign in (1, -1):
                moved = point.copy()
                moved[index] += sign * _SPREAD * sizes[index]
                # A state that leaves the equations undefined matters too.
                moves[:, index] |= equations(moved) != values
            tried[index] = True
    matters = moves[n:].any(axis=0) | ~tried
    for _ in range(n):
        matters |= moves[:n][matters].any(axis=0)
    return set(np.flatnonzero(matters).tolist())
