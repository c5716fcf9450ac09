"""The record of a run: the first loop in full, and a fleet's envelope."""

import numpy as np

from cipherloop_core.arrays import Array, frozen
from cipherloop_core.errors import InputError
from encrypted_runtime.loop.stepping import Loop
from encrypted_runtime.simulation.record import Trajectory
from plants import Plant

_MOST_NUMBERS = 2**29


class Recorder:
    """Steps the loops together. The first is the encrypted one and the second its baseline."""

    def __init__(self, plant: Plant, loops: list[Loop], steps: int, states: bool) -> None:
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
        self._errors = np.empty(steps * self._fleet)
        self.steps = 0

    def step(self) -> None:
        signals: list[Array] = []
        for loop in self._loops:
            state = loop.state
            signals += [*loop.step(), state] if self._states else loop.step()
        if self._fleet:
            parts = 2 + self._states
            self._errors[self.steps] = np.abs(signals[1] - signals[parts + 1]).max()
            extremes = [
                f(s, axis=1, keepdims=True) for f in (np.min, np.max) for s in signals[:parts]
            ]
            signals = [signal[:, :1] for signal in signals] + extremes
        np.concatenate(signals, out=self._rows[self.steps])
        self.steps += 1

    def trajectory(self, index: int) -> Trajectory:
        y, u, x = np.split(frozen(self._records[: self.steps, index]), self._cuts[:2], axis=1)
        return Trajectory(y=y, u=u, x=x if self._states else None)

    def envelope(self) -> tuple[Trajectory, Trajectory] | None:
        return (self.trajectory(-2), self.trajectory(-1)) if self._fleet else None

    def fleet_errors(self) -> Array | None:
        return frozen(self._errors[: self.steps]) if self._fleet else None
