"""The untrusted side: arithmetic on ciphertexts, with no key of any kind."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import STATE_UNIT
from encrypted_runtime.crypto.scheme import Ciphertext, Scheme, new_ciphertext
from encrypted_runtime.link.setup import Setup


class Evaluator:
    """Steps the controller. All work that needs no new measurement is done by `prepare`."""

    def __init__(self, setup: Setup[Ciphertext], scheme: Scheme) -> None:
        layout, self._ops = setup.layout, scheme.ops
        self._layout = layout
        gains: list[_Factor | _HiddenFactor] = [
            *(_HiddenFactor(scheme, gain) for gain in setup.hidden_gains),
            *(_Factor(scheme, gain) for gain in setup.visible_gains),
        ]
        self._gains = [gains[i : i + layout.windows] for i in range(0, len(gains), layout.windows)]
        # Products with zero are skipped: SEAL refuses them, as their result would be readable.
        constants = {
            value: _Factor(scheme, np.array([value])) for value in np.unique(setup.feedback)
        }
        self._feedback = [
            # Largest first: a sum has to start with a product, and small terms then only add.
            [
                (int(lag), int(j), constants[row[lag, j]])
                for lag, j in sorted(np.argwhere(row), key=lambda at: -abs(row[*at]))
            ]
            for row in setup.feedback.transpose(1, 0, 2)
        ]
        self._shift = _Factor(scheme, np.eye(1, layout.channels + 1, layout.channels)[0])
        oldest = layout.span - layout.channels
        self._drop = _Factor(scheme, -np.eye(1, oldest + 1, oldest)[0])
        self._state_unit = _Factor(scheme, np.array([float(STATE_UNIT)]))
        self._transient = deque(setup.transient)
        lags = int(np.flatnonzero(setup.feedback.any(axis=(1, 2))).max(initial=-1)) + 1
        self._batches = [_Batch(layout, lags) for _ in range(layout.batches)]
        self._prepared = False
        for inputs in setup.past_inputs:
            for batch, fresh in zip(self._batches, inputs, strict=True):
                self._enter(batch, fresh, self._aged_window(batch))
        for results in map(iter, setup.past_results):
            for batch in self._batches:
                batch.results.appendleft(
                    [self._state_unit.product(next(results)) for _ in self._gains]
                )

    def prepare(self) -> None:
        if self._prepared:
            return
        transient = iter(self._transient.popleft()) if self._transient else None
        depth = self._layout.depth
        for batch in self._batches:
            batch.aged, batch.partial = self._aged_window(batch), []
            for row, gains in enumerate(self._gains):
                total = self._state_unit.add_to(None, next(transient)) if transient else None
                for lag, column, factor in self._feedback[row]:
                    if lag < len(batch.results):
                        total = factor.add_to(total, batch.results[lag][column])
                for number in range(1, min(len(gains), len(batch.windows) // depth + 1)):
                    total = gains[number].add_to(total, batch.windows[number * depth - 1])
                batch.partial.append(total)
        self._prepared = True

    def step(self, inputs: Sequence[Ciphertext]) -> list[Ciphertext]:
        """From a ciphertext for each batch to one for each batch and group."""
        self.prepare()
        self._prepared = False
        replies = []
        for batch, fresh in zip(self._batches, inputs, strict=True):
            window = self._enter(batch, fresh, batch.aged)
            results = [
                gains[0].add_to(total, window)
                for gains, total in zip(self._gains, batch.partial, strict=True)
            ]
            batch.results.appendleft(results)
            replies += results
        return replies

    def _aged_window(self, batch: "_Batch") -> Ciphertext | None:
        """The window a step older. Its oldest input is subtracted as the very ciphertext that was
        added, so that its noise leaves with it.
        """
        if self._layout.depth == 1 or not batch.windows:
            return None
        window = batch.windows[0]
        if len(batch.inputs) == self._layout.depth:
            kept = self._drop.product(batch.inputs[-1])
            self._ops.add_inplace(kept, window)
            window = kept
        return self._shift.product(window)

    def _enter(self, batch: "_Batch", fresh: Ciphertext, aged: Ciphertext | None) -> Ciphertext:
        if aged is not None:
            self._ops.add_inplace(aged, fresh)
        batch.inputs.appendleft(fresh)
        batch.windows.appendleft(fresh if aged is None else aged)
        return batch.windows[0]


class _Batch:
    """The encrypted history of the loops that share ciphertexts, newest first."""

    def __init__(self, layout: Layout, lags: int) -> None:
        self.inputs = deque[Ciphertext](maxlen=layout.depth)
        self.windows = deque[Ciphertext](maxlen=max((layout.windows - 1) * layout.depth, 1))
        self.results = deque[list[Ciphertext]](maxlen=lags)
        self.aged: Ciphertext | None = None
        self.partial: list[Ciphertext | None] = []


class _Factor:
    """A visible integer polynomial that ciphertexts are multiplied by."""

    def __init__(self, scheme: Scheme, coefficients: Array) -> None:
        self._ops, self._scratch = scheme.ops, new_ciphertext()
        self._zero = not coefficients.any()
        # SEAL's BFV lifts a lone negative coefficient to t - |a|, which multiplies the noise by t.
        self._negative = scheme.parameters.scheme == "bfv" and coefficients.max() <= 0
        self._plain = scheme.encode(-coefficients if self._negative else coefficients)
        # One or two additions cost less than a product.
        small = len(coefficients) == 1 and abs(coefficients[0]) <= 2
        self._repeats = int(coefficients[0]) if small else 0

    def product(self, ciphertext: Ciphertext) -> Ciphertext:
        result = new_ciphertext()
        self._ops.multiply_plain(ciphertext, self._plain, result)
        if self._negative:
            self._ops.negate_inplace(result)
        return result

    def add_to(self, total: Ciphertext | None, ciphertext: Ciphertext) -> Ciphertext | None:
        """Add the product to `total`, in place; None stands for zero."""
        if self._zero:
            return total
        if total is None:
            return self.product(ciphertext)
        ops = self._ops
        if self._repeats:
            for _ in range(abs(self._repeats)):
                _summed(
                    ops.add_inplace if self._repeats > 0 else ops.sub_inplace, total, ciphertext
                )
        else:
            ops.multiply_plain(ciphertext, self._plain, self._scratch)
            _summed(ops.sub_inplace if self._negative else ops.add_inplace, total, self._scratch)
        return total


class _HiddenFactor:
    """An encrypted polynomial. Products stay at size 3, so no relinearisation key is needed."""

    def __init__(self, scheme: Scheme, gains: Ciphertext) -> None:
        self._ops, self._gains = scheme.ops, gains

    def add_to(self, total: Ciphertext | None, ciphertext: Ciphertext) -> Ciphertext:
        product = new_ciphertext()
        self._ops.multiply(ciphertext, self._gains, product)
        if total is not None:
            self._ops.add_inplace(product, total)
        return product


def _summed(
    add: Callable[[Ciphertext, Ciphertext], None], total: Ciphertext, term: Ciphertext
) -> None:
    """Equal results can cancel exactly. SEAL objects once it has made the sum, as a zero is
    readable, but a fresh measurement is still to be added before anything leaves.
    """
    try:
        add(total, term)
    except RuntimeError:
        if not total.is_transparent():
            raise
