"""The plant side's memory of its own recent signals, and their range checks. It has no gains."""

import numpy as np

from cipherloop_core.arrays import Array, Within
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.planning.plan import Program


class RangeError(InfeasibleError):
    """A signal left the range that the encryption was planned for. It was not applied."""


class History:
    """`values` has a block a step, newest first: the channels, then the results.

    After the user's `references` come the cuts, if the controller takes them.
    """

    def __init__(self, program: Program, references: int) -> None:
        layout, self._ports, self._references = program.layout, program.ports, references
        self._channels, self._width = layout.channels, layout.channels + layout.rows
        self._lags, self._ranges = layout.taps - 1, program.ranges[:, None]
        self.values = np.zeros((max(layout.taps, 2) * self._width, layout.loops))
        self._newest = self.values[: self._width]
        self.signals, self.results = np.split(self._newest, [layout.channels])
        self._older, self._newer = self.values[self._width :], self.values[: -self._width]
        self._past = self._older.reshape(-1, self._width, layout.loops)
        self.last_results = self._past[0, self._channels :]
        self._in_range, self.steps = Within(program.ranges, layout.loops), 0

    def take_over(self, earlier: "History") -> None:
        """Go on from a history of the same controller, which did not take the cuts."""
        at = earlier._ports.outputs + len(earlier._ports.references)
        self._past[:] = np.insert(earlier._past, [at] * (self._width - earlier._width), 0, axis=1)
        self.steps = earlier.steps

    def clear(self) -> None:
        self.values[:], self.steps = 0, 0

    def past_signals(self) -> Array:
        """The channels of the steps that the gains still reach, oldest first."""
        return self._past[: min(self.steps, self._lags), : self._channels][::-1]

    def past_results(self) -> Array:
        """The results that still recirculate, oldest first."""
        return self._past[: min(self.steps, self._ports.memory), self._channels :][::-1]

    def advance(self) -> None:
        self._older[:] = self._newer
        self.steps += 1

    def check(self, verb: str) -> None:
        """Raise unless this step's signals and results are in range. `verb` goes with a result."""
        if self._in_range(self._newest):
            return
        inside = np.abs(self._newest) <= self._ranges
        row, loop = np.argwhere(~inside)[0]
        value, limit = self._newest[row, loop], self._ranges[row, 0]
        self._newest[:] = 0
        where = f" of loop {loop + 1}" if inside.shape[1] > 1 else ""
        raise RangeError(
            f"{self._name(row)}{where} {verb if row >= self._channels else 'is'} {value:.6g}, "
            f"outside its planned range of +/-{limit:.6g}"
        )

    def _name(self, row: int) -> str:
        ports = self._ports
        if row < ports.outputs:
            return f"the measurement y{row + 1}"
        if row < ports.outputs + len(ports.references):
            index = ports.references[row - ports.outputs] + 1
            if index > self._references:
                return f"the applied input u{index - self._references} less the wanted one"
            return f"the reference r{index}"
        if ports.gives_input:
            return f"the input u{(row - self._channels) % len(ports.output) + 1}"
        return "a controller state"
