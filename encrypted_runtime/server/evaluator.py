"""The untrusted side: arithmetic on ciphertexts, with no key that decrypts."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from encrypted_runtime.crypto.parameters import STATE_UNIT
from encrypted_runtime.crypto.scheme import Ciphertext, Scheme
from encrypted_runtime.link.setup import Setup
from encrypted_runtime.server.factors import Factor, HiddenFactor, Window
from encrypted_runtime.server.feedback import Feedback, HiddenFeedback, VisibleFeedback


class Evaluator:
    """Steps the controller. All work that needs no new measurement is done by `prepare`."""

    def __init__(self, setup: Setup[Ciphertext], scheme: Scheme) -> None:
        layout = self._layout = setup.layout
        gains: list[Factor | HiddenFactor] = [
            *(HiddenFactor(scheme, gain) for gain in setup.hidden_gains),
            *(Factor(scheme, gain) for gain in setup.visible_gains),
        ]
        self._gains = [gains[i : i + layout.windows] for i in range(0, len(gains), layout.windows)]
        kind = HiddenFeedback if layout.hidden_feedback else VisibleFeedback
        self._state_unit = Factor(scheme, np.array([float(STATE_UNIT)]))
        self._transient = deque(setup.transient)
        windows = Window.several(layout.batches, scheme, layout.depth, layout.channels)
        self._batches = [
            _Batch(window, feedback, (layout.windows - 1) * layout.depth)
            for window, feedback in zip(windows, kind.for_batches(setup, scheme), strict=True)
        ]
        self._prepared = False
        for inputs in setup.past_inputs:
            for batch, fresh in zip(self._batches, inputs, strict=True):
                batch.earlier.appendleft(batch.window.enter(fresh))
        for number, batch in enumerate(self._batches):
            batch.feedback.restore([self._unsealed(step, number) for step in setup.past_results])

    def prepare(self) -> None:
        if self._prepared:
            return
        sealed, depth = self._transient.popleft() if self._transient else (), self._layout.depth
        for number, batch in enumerate(self._batches):
            transient = self._unsealed(sealed, number) if sealed else ()
            totals = batch.totals = batch.feedback.next_sums(
                batch.results, batch.window.now, transient
            )
            batch.window.age()
            for back in range(1, len(batch.earlier) // depth + 1):
                for row, gains in enumerate(self._gains):
                    totals[row] = gains[back].add_to(totals[row], batch.earlier[back * depth - 1])
        self._prepared = True

    def step(self, inputs: Sequence[Ciphertext]) -> list[Ciphertext]:
        """From a ciphertext for each batch to one for each batch and group."""
        self.prepare()
        self._prepared = False
        replies = []
        for batch, fresh in zip(self._batches, inputs, strict=True):
            window = batch.window.enter(fresh)
            batch.earlier.appendleft(window)
            batch.results = [
                gains[0].add_to(total, window)
                for gains, total in zip(self._gains, batch.totals, strict=True)
            ]
            replies += batch.results
        return replies

    def _unsealed(self, step: Sequence[Ciphertext], batch: int) -> list[Ciphertext]:
        """That batch's share of a step's state, at its full size."""
        groups = len(self._gains)
        return [
            self._state_unit.product(part) for part in step[batch * groups : (batch + 1) * groups]
        ]


class _Batch:
    """The loops that share ciphertexts. `earlier` holds their past windows, newest first."""

    def __init__(self, window: Window, feedback: Feedback, kept: int) -> None:
        self.feedback = feedback
        self.window, self.earlier = window, deque[Ciphertext](maxlen=kept)
        self.results: list[Ciphertext] = []
        self.totals: list[Ciphertext | None] = []
