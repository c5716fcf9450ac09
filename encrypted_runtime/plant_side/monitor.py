"""The plant side's memory of its own recent signals, and the range checks that it allows."""

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.planning.plan import Program


class RangeError(InfeasibleError):
    """A signal left the range that the encryption was planned for. It was not applied."""


class Monitor:
    """Stops the loop before a wrapped value can reach the plant.

    A result that overflows can wrap to any value, so checking the decryption is not enough, and
    headroom for the worst case would cost a dozen bits. Instead the result is estimated from the
    signals that the plant side has just seen. The estimate is only compared, never applied.
    """

    def __init__(self, program: Program, references: int) -> None:
        """After the user's `references` come the cuts, if the controller takes them."""
        self._references = references
        recurrence, layout = program.recurrence, program.layout
        self._recurrence, self._channels = recurrence, layout.channels
        # One block a step, newest first: the channels, then the results.
        self._width = layout.channels + layout.rows
        weights = np.zeros((max(layout.taps, 2), layout.rows, self._width))
        weights[: layout.taps, :, : layout.channels] = recurrence.gains
        weights[1 : layout.taps, :, layout.channels :] = recurrence.feedback
        self._weights = np.hstack(list(weights))
        self._history = np.zeros((self._weights.shape[1], layout.loops))
        self._ranges, self._step_error = program.ranges[:, None], program.step_error
        self._newest = self._history[: self._width]
        self._signals, self._results = np.split(self._newest, [layout.channels])
        self._older, self._newer = self._history[self._width :], self._history[: -self._width]
        self._past = self._older.reshape(-1, self._width, layout.loops)
        self.steps = 0

    @property
    def last_results(self) -> Array:
        return self._older[self._channels : self._width]

    def take_over(self, earlier: "Monitor") -> None:
        """Go on from a monitor of the same controller, which did not take the cuts."""
        at = earlier._recurrence.outputs + len(earlier._recurrence.references)
        self._past[:] = np.insert(earlier._past, [at] * (self._width - earlier._width), 0, axis=1)
        self.steps = earlier.steps

    def past_signals(self) -> Array:
        """The channels of the steps that the gains still reach, oldest first."""
        count = min(self.steps, len(self._recurrence.feedback))
        return self._past[:count, : self._channels][::-1]

    def pending(self) -> Array:
        """(lags, rows, loops): what the initial state and past results add to the next ones."""
        feedback, results = self._recurrence.feedback, self._past[:, self._channels :]
        pending = np.zeros((len(feedback), *results.shape[1:]))
        left = self._recurrence.transient[self.steps :]
        pending[: len(left)] = left[:, :, None]
        for ahead in range(len(feedback)):
            pending[ahead] += (feedback[ahead:] @ results[: len(feedback) - ahead]).sum(axis=0)
        return pending

    def estimate(self, signals: Array) -> Array:
        self._signals[:] = signals
        estimate = self._weights.dot(self._history)
        if self.steps < len(self._recurrence.transient):
            estimate += self._recurrence.transient[self.steps, :, None]
        return estimate

    def admit(self, signals: Array) -> None:
        """Raise unless these signals, and the result that they lead to, are in range."""
        self._results[:] = self.estimate(signals)
        self._check("would be")

    def record(self, results: Array) -> None:
        """Raise unless the decrypted results are in range and plausible; then move on a step."""
        gaps = np.abs(results - self._results)
        self._results[:] = results
        self._check("decrypts to")
        if np.count_nonzero(gaps > self._step_error):
            raise RangeError(
                f"the reply is {gaps.max():.3g} away from what the recent signals imply, where "
                f"encryption explains at most {self._step_error:.3g}"
            )
        self._older[:] = self._newer
        self.steps += 1

    def _check(self, verb: str) -> None:
        inside = np.abs(self._newest) <= self._ranges
        if np.count_nonzero(inside) == inside.size:
            return
        row, loop = np.argwhere(~inside)[0]
        value, limit = self._newest[row, loop], self._ranges[row, 0]
        self._newest[:] = 0
        where = f" of loop {loop + 1}" if inside.shape[1] > 1 else ""
        raise RangeError(
            f"{self._name(row)}{where} {verb if row >= self._channels else 'is'} {value:.6g}, "
            f"outside its planned range of +/-{limit:.6g}"
        )

    def _name(self, row: int) -> str:
        recurrence = self._recurrence
        if row < recurrence.outputs:
            return f"the measurement y{row + 1}"
        if row < recurrence.outputs + len(recurrence.references):
            index = recurrence.references[row - recurrence.outputs] + 1
            if index > self._references:
                return f"what the limits cut off u{index - self._references}"
            return f"the reference r{index}"
        if recurrence.gives_input:
            return f"the input u{(row - self._channels) % recurrence.rows + 1}"
        return "a controller state"
