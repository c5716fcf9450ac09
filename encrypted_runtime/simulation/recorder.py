"""The record of a run: the first loop in full, and a fleet's envelope."""

import math

import numpy as np

from cipherloop_core.arrays import Array, frozen
from cipherloop_core.errors import InputError
from encrypted_runtime.loop.conditions import LATE, Conditions
from encrypted_runtime.loop.stepping import Loop
from encrypted_runtime.simulation.record import Trajectory

_MOST_NUMBERS = 2**29


class Recorder:
    """Steps the loops together: the encrypted one, its baseline, and last the user's own.

    `error` is the largest distance between the first two's inputs before any limit. `gaps` are
    those of each output to the last loop's, and `late_gaps` the same in the last tenth of the run.
    """

    def __init__(self, conditions: Conditions, loops: list[Loop], states: bool) -> None:
        plant, steps, rest = conditions.plant, conditions.steps, conditions.rest
        self._rest = np.concatenate([rest.y, rest.u, rest.x[: plant.order * states]])
        self._late, self.error = int(LATE * steps), 0.0
        self._gaps = np.zeros((3, plant.outputs, conditions.loops))
        self._loops, self._states = loops, states
        self._cuts = np.cumsum([plant.outputs, plant.inputs, plant.order * states])
        self._fleet = loops[0].state.shape[1] > 1
        shape = (steps, len(loops) + 2 * self._fleet, int(self._cuts[-1]))
        if np.prod(shape) > _MOST_NUMBERS:
            raise InputError(
                f"{steps:,} steps would record {np.prod(shape) * 8 / 2**30:.0f} GiB, above the "
                f"limit of {_MOST_NUMBERS * 8 // 2**30} GiB. Run fewer steps."
            )
        # Pages are committed only as they are written.
        self._records = np.empty(shape)
        self._rows = self._records.reshape(steps, -1, 1)
        # Otherwise the errors can be read off the trajectories.
        self._apart = self._fleet or conditions.limits is not None or bool(rest.u.any())
        self._errors = np.empty(steps * self._apart)
        self.steps = 0

    def step(self) -> None:
        signals: list[Array] = []
        for loop in self._loops:
            state = loop.state
            signals += [*loop.step(), state] if self._states else loop.step()
        parts, gaps = 2 + self._states, self._gaps[int(self.steps >= self._late)]
        np.maximum(gaps, np.abs(signals[0] - signals[-parts]), out=gaps)
        np.maximum(self._gaps[2], np.abs(signals[-parts]), out=self._gaps[2])
        error = float(np.abs(self._loops[0].wanted - self._loops[1].wanted).max())
        # A baseline that has diverged to NaN is infinitely far away.
        self.error = max(self.error, math.inf if math.isnan(error) else error)
        if self._apart:
            self._errors[self.steps] = error
        if self._fleet:
            extremes = [
                f(s, axis=1, keepdims=True) for f in (np.min, np.max) for s in signals[:parts]
            ]
            signals = [signal[:, :1] for signal in signals] + extremes
        np.concatenate(signals, out=self._rows[self.steps])
        self._records[self.steps] += self._rest
        self.steps += 1

    @property
    def gaps(self) -> Array:
        return np.nan_to_num(self._gaps[:2].max(axis=(0, 2)), nan=np.inf, posinf=np.inf)

    @property
    def reach(self) -> Array:
        """How far each output of the user's own loop got from rest."""
        return np.asarray(self._gaps[2].max(axis=1))

    @property
    def late_gaps(self) -> Array:
        return np.nan_to_num(self._gaps[1].max(axis=1), nan=np.inf, posinf=np.inf)

    def trajectory(self, index: int) -> Trajectory:
        y, u, x = np.split(frozen(self._records[: self.steps, index]), self._cuts[:2], axis=1)
        return Trajectory(y=y, u=u, x=x if self._states else None)

    def envelope(self) -> tuple[Trajectory, Trajectory] | None:
        return (self.trajectory(-2), self.trajectory(-1)) if self._fleet else None

    def errors(self) -> Array | None:
        return frozen(self._errors[: self.steps]) if self._apart else None
