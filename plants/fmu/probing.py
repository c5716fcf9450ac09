"""An FMU that shows its states, asked for its rates at any point."""

from dataclasses import dataclass, field, replace

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from plants.equations import Equations, UndefinedError
from plants.fmu import messages
from plants.fmu.messages import Setup
from plants.fmu.process import FmuError, Worker

# A search tries points far from any that the model was made for, and may crash it so many times.
_MOST_CRASHES = 20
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

    def keep(self, kept: tuple[int, ...]) -> None:
        """From now on only these states are set, and the others have their start values."""
        if kept != self.setup.kept:
            self.setup = replace(self.setup, kept=kept)
            self._worker.close()
            self._start()

    def close(self) -> None:
        self._worker.close()

    def _start(self) -> None:
        self._worker = Worker(replace(self.setup, period_s=0))

    def equations(self) -> Equations:
        sizes = len(self.setup.kept), len(self.setup.inputs), len(self.setup.outputs)
        return _Equations(np.asarray, np.asarray, True, False, *sizes, self)


@dataclass(frozen=True)
class _Equations(Equations):
    """One message brings the rates and the outputs, and those may depend on the input."""

    probe: Probe = field(repr=False)

    def require(self, point: Array) -> Array:
        try:
            values = self.probe.ask(messages.EVALUATE, point)
        except FmuError as error:
            raise UndefinedError(f"the FMU failed at {self.place(point)}: {error}") from None
        if not np.isfinite(values).all():
            raise UndefinedError(f"the FMU gave no finite numbers at {self.place(point)}")
        return values


def states_that_matter(equations: Equations, start: Array, nominals: Array) -> tuple[int, ...]:
    """Those on which an output depends, directly or through other states.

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
    return tuple(np.flatnonzero(matters).tolist())
