"""The recent signals and results. They are the controller's whole state, and need no gain."""

from dataclasses import dataclass, replace

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.planning.program import Program
from encrypted_runtime.planning.recurrence import Recurrence


@dataclass(frozen=True, eq=False)
class Past:
    """After so many `steps`: the latest signals and results, oldest first, a column a loop."""

    steps: int = 0
    signals: tuple[Array, ...] = ()
    results: tuple[Array, ...] = ()

    def recirculating(self, program: Program) -> tuple[Array, ...]:
        """The results that the feedback still reaches."""
        return self.results[::-1][: program.ports.memory][::-1]

    def with_channels(self, at: int, count: int) -> "Past":
        """With further signals before row `at`, which were zero until now."""
        return replace(self, signals=tuple(np.insert(w, [at] * count, 0, 0) for w in self.signals))

    def pending(self, law: Recurrence, loops: int) -> Array:
        """(lags, rows, loops): what the initial state and past results add to the next ones."""
        pending, left = np.zeros((len(law.feedback), law.rows, loops)), law.transient[self.steps :]
        pending[: len(left)] = left[:, :, None]
        for lag, result in enumerate(self.results[::-1][: len(pending)]):
            pending[: len(pending) - lag] += law.feedback[lag:] @ result
        return pending

    def next_results(self, law: Recurrence, signals: Array) -> Array:
        """What the law gives for these signals."""
        terms = [*zip(law.gains, (signals, *self.signals[::-1]), strict=False)]
        terms += zip(law.feedback, self.results[::-1], strict=False)
        start = law.transient[self.steps : self.steps + 1].sum(axis=0)[:, None]
        return np.asarray(sum((weights @ values for weights, values in terms), start))
