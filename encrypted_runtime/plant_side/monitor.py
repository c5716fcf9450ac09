"""The check of each reply against the control law, evaluated in plaintext."""

import numpy as np

from cipherloop_core.arrays import Array, Within
from encrypted_runtime.planning.plan import Program
from encrypted_runtime.plant_side.history import History, RangeError


class ImplausibleError(RangeError):
    """A reply is not what the control law gives."""


class Monitor:
    """Estimates each result from the signals just seen. The estimate is compared, never applied.

    So no wrapped or forged value reaches the plant, and the plan needs no headroom for the worst
    case, which would cost up to a dozen bits.
    """

    def __init__(self, program: Program, history: History) -> None:
        recurrence, layout = program.recurrence, program.layout
        assert recurrence is not None
        self._recurrence, self._history, self._thresholds = recurrence, history, program.thresholds
        if program.thresholds is not None:
            self._plausible = Within(program.thresholds, layout.loops)
        weights = np.zeros((max(layout.taps, 2), layout.rows, layout.channels + layout.rows))
        weights[: layout.taps, :, : layout.channels] = recurrence.gains
        weights[1 : layout.taps, :, layout.channels :] = recurrence.feedback
        self._weights = np.hstack(list(weights))

    def pending(self) -> Array:
        """(lags, rows, loops): what the initial state and past results add to the next ones."""
        feedback, results = self._recurrence.feedback, self._history.past_results()[::-1]
        pending = np.zeros((len(feedback), *results.shape[1:]))
        left = self._recurrence.transient[self._history.steps :]
        pending[: len(left)] = left[:, :, None]
        for lag, result in enumerate(results):
            pending[: len(feedback) - lag] += feedback[lag:] @ result
        return pending

    def estimate(self) -> Array:
        """From the signals that the history holds for this step."""
        estimate, step = self._weights.dot(self._history.values), self._history.steps
        if step < len(self._recurrence.transient):
            estimate += self._recurrence.transient[step, :, None]
        return estimate

    def verify(self, results: Array, estimate: Array) -> None:
        if not self._plausible(results - estimate):
            assert self._thresholds is not None
            gaps = np.abs(results - estimate)
            row, loop = np.argwhere(~(gaps <= self._thresholds[:, None]))[0]
            raise ImplausibleError(
                f"the reply is {gaps[row, loop]:.3g} away from what the recent signals imply, "
                f"where encryption explains at most {self._thresholds[row]:.3g}"
            )
