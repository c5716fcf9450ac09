"""What the earlier results add to the next ones: through a visible F, or a hidden one."""

from collections import deque
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from encrypted_runtime.crypto.scheme import Ciphertext, Scheme
from encrypted_runtime.crypto.switching import Switcher
from encrypted_runtime.link.setup import Setup
from encrypted_runtime.server.factors import HiddenFactor, IntegerSum, Window, monomial, plus


class Feedback(Protocol):
    """One batch's. `results` are its latest step's, and None stands for zero."""

    def restore(self, past: Sequence[Sequence[Ciphertext]]) -> None:
        """Take earlier results, oldest first, that the plant side encrypted afresh."""

    def next_sums(
        self, results: Sequence[Ciphertext], window: Ciphertext, transient: Sequence[Ciphertext]
    ) -> list[Ciphertext | None]:
        """Each row's next result, all but the gains' share. `window` gave the `results`."""


class VisibleFeedback:
    def __init__(self, sums: list[IntegerSum], lags: int) -> None:
        self._sums, self._results = sums, deque[Sequence[Ciphertext]](maxlen=lags)

    @classmethod
    def for_batches(cls, setup: Setup[Ciphertext], scheme: Scheme) -> list[Feedback]:
        sums = [IntegerSum(scheme, entries) for entries in setup.feedback.transpose(1, 0, 2)]
        lags = int(np.flatnonzero(setup.feedback.any(axis=(1, 2))).max(initial=-1)) + 1
        return [cls(sums[: setup.layout.groups], lags) for _ in range(setup.layout.batches)]

    def restore(self, past: Sequence[Sequence[Ciphertext]]) -> None:
        self._results.extendleft(past)

    def next_sums(
        self, results: Sequence[Ciphertext], window: Ciphertext, transient: Sequence[Ciphertext]
    ) -> list[Ciphertext | None]:
        if results:
            self._results.appendleft(results)
        totals = [each.of(self._results) for each in self._sums]
        return (
            [plus(self._sums[0].ops, *pair) for pair in zip(totals, transient, strict=True)]
            if transient
            else totals
        )


class HiddenFeedback:
    """Each row's results share a window, which meets a hidden polynomial for each row.

    A result is surrounded by partial sums and wrapped noise, which a polynomial would carry on, so
    it is isolated first. That is most of the work, and two results can share it. So steps go in
    pairs: with ``v[k] = f + g``, where f is the feedback's share and g the gains', the second step
    gets ``A[0] f`` from the same product as f, and ``A[0] g`` from gains of its own.

    What is done never depends on a value of the controller.
    """

    def __init__(self, shared: "_Shared", windows: list[Window]) -> None:
        self._shared, self._windows = shared, windows
        # The first step's sums, while the second is to come; and its results, once they are in.
        self._sums: list[Ciphertext | None] | None = None
        self._older: list[Ciphertext] = []

    @classmethod
    def for_batches(cls, setup: Setup[Ciphertext], scheme: Scheme) -> list[Feedback]:
        layout, shared = setup.layout, _Shared(setup, scheme)
        rows = layout.rows
        windows = Window.several(layout.batches * rows, scheme, layout.ahead, 1)
        return [cls(shared, windows[i : i + rows]) for i in range(0, len(windows), rows)]

    def restore(self, past: Sequence[Sequence[Ciphertext]]) -> None:
        s = self._shared
        for step in range(1 - len(past) % 2, len(past), 2):
            for row, window in enumerate(self._windows):
                pair = s.as_newer.product(past[step][row])
                window.enter(s.as_older.add_to(pair, past[step - 1][row]) if step else pair)

    def next_sums(
        self, results: Sequence[Ciphertext], window: Ciphertext, transient: Sequence[Ciphertext]
    ) -> list[Ciphertext | None]:
        s, second = self._shared, self._sums is not None
        if self._sums is not None:
            self._older = list(map(s.older, results))
            totals = [
                gains.add_to(total and s.from_ahead.product(total), window)
                for gains, total in zip(s.gains_ahead, self._sums, strict=True)
            ]
        else:
            for own, older, v in zip(self._windows, self._older, results, strict=False):
                own.enter(s.switcher.interleaved(s.newer(v), older))
            totals = self._products()
        if transient:
            totals = [plus(s.ops, *pair) for pair in zip(totals, transient, strict=True)]
        self._sums = None if second else totals
        return list(totals)

    def _products(self) -> list[Ciphertext | None]:
        rows = len(self._windows)
        totals: list[Ciphertext | None] = [None] * rows
        for column, window in enumerate(self._windows):
            if window.now is not None:
                products = self._shared.switcher.products(window.now, range(column, rows**2, rows))
                totals = [
                    plus(self._shared.ops, *pair) for pair in zip(totals, products, strict=True)
                ]
        return totals


class _Shared:
    """The keys and constants that all batches use."""

    def __init__(self, setup: Setup[Ciphertext], scheme: Scheme) -> None:
        layout, self.ops = setup.layout, scheme.ops
        self.switcher = Switcher(scheme, layout.automorphisms, setup.keys[: -layout.rows])
        self.gains_ahead = [
            HiddenFactor(scheme, scheme.from_bytes(part, seeded=False))
            for part in setup.keys[-layout.rows :]
        ]
        # From where a result lies to its place in a pair: for fresh ones, and for the evaluator's.
        powers = 1 - layout.span, layout.taps - layout.span
        self.as_newer, self.as_older = (monomial(scheme, power) for power in powers)
        self.newer, self.older = map(self.switcher.mover, powers)
        self.from_ahead = monomial(scheme, layout.ahead)
