"""The check of each reply against the control law, evaluated in plaintext."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array, Within
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.ranges import ImplausibleError, RangeCheck
from encrypted_runtime.plant_side.roles import Receiver


class Monitor:
    """Wraps an actuator, and estimates each result. The estimate is compared, never applied.

    So no wrapped or forged value reaches the plant, and the plan needs no headroom for the worst
    case, which would cost up to a dozen bits.
    """

    estimate: Array

    def __init__(self, actuator: Receiver, program: Program, past: Past) -> None:
        law, layout = program.recurrence, program.layout
        assert law is not None and program.thresholds is not None
        self._actuator, self.recent = actuator, actuator.recent
        self._transient, self._steps, self._thresholds = (
            law.transient,
            past.steps,
            program.thresholds,
        )
        self._plausible = Within(program.thresholds, layout.loops)
        self._ranges, width = RangeCheck.of_results(program), layout.channels + layout.rows
        weights = np.zeros((layout.taps, layout.rows, width))
        weights[:, :, : layout.channels], weights[1:, :, layout.channels :] = (
            law.gains,
            law.feedback,
        )
        # A block for each step, newest first, so that one product gives the estimate.
        self._weights, blocks = (
            np.hstack(list(weights)),
            np.zeros((layout.taps, width, layout.loops)),
        )
        for block, *step in zip(blocks[1:], past.signals[::-1], past.results[::-1], strict=False):
            block[:] = np.concatenate(step)
        self._values = blocks.reshape(-1, layout.loops)
        self._signals, self._results = np.split(blocks[0], [layout.channels])
        self._older, self._newer = blocks[1:], blocks[:-1]

    def expect(self, signals: Array) -> None:
        self._signals[:] = signals
        self.estimate = self._weights.dot(self._values)
        if self._steps < len(self._transient):
            self.estimate += self._transient[self._steps, :, None]
        self._ranges.require(self.estimate, "would be")

    def decrypt(self, replies: Sequence[Any]) -> Array:
        return self._actuator.decrypt(replies)

    peek = decrypt

    def accept(self, results: Array) -> None:
        if not self._plausible(results - self.estimate):
            gaps = np.abs(results - self.estimate)
            row, loop = np.argwhere(~(gaps <= self._thresholds[:, None]))[0]
            raise ImplausibleError(
                f"the reply is {gaps[row, loop]:.3g} away from what the recent signals imply, "
                f"where encryption explains at most {self._thresholds[row]:.3g}"
            )
        self._actuator.accept(results)
        self._results[:] = results
        self._older[:] = self._newer
        self._steps += 1
