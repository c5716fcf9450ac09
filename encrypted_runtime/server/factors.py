"""What an evaluator multiplies ciphertexts by, and the windows that it keeps them in."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.scheme import Ciphertext, Scheme, new_ciphertext

# A product with a constant costs about so many additions.
_PRODUCT_COST = 4


class Factor:
    """A visible integer polynomial that ciphertexts are multiplied by."""

    def __init__(self, scheme: Scheme, coefficients: Array) -> None:
        self._ops, self._scratch = scheme.ops, new_ciphertext()
        self._zero = not coefficients.any()
        # SEAL's BFV lifts a lone negative coefficient to t - |a|, which multiplies the noise by t.
        self._negative = scheme.parameters.scheme == "bfv" and coefficients.max() <= 0
        self.plain = scheme.encode(-coefficients if self._negative else coefficients)
        # One or two additions cost less than a product.
        small = len(coefficients) == 1 and abs(coefficients[0]) <= 2
        self._repeats = int(coefficients[0]) if small else 0

    def product(self, ciphertext: Ciphertext) -> Ciphertext:
        result = new_ciphertext()
        self._ops.multiply_plain(ciphertext, self.plain, result)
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
            ops.multiply_plain(ciphertext, self.plain, self._scratch)
            _summed(ops.sub_inplace if self._negative else ops.add_inplace, total, self._scratch)
        return total


class HiddenFactor:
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


def plus(ops: Any, total: Ciphertext | None, term: Ciphertext) -> Ciphertext:
    """Both may be used up."""
    if total is None:
        return term
    _summed(ops.add_inplace, total, term)
    return total


class IntegerSum:
    """``sum weights[lag, column] results[lag][column]``, by products or by doubling and adding."""

    def __init__(self, scheme: Scheme, weights: Array) -> None:
        # Zeros are skipped: SEAL refuses a product with one, as its result would be readable.
        terms = [(int(weights[lag, j]), int(lag), int(j)) for lag, j in np.argwhere(weights)]
        # Largest first: a sum has to start with a product, and small terms then only add.
        terms.sort(key=lambda term: -abs(term[0]))
        self.ops, self._lags = scheme.ops, max((lag + 1 for _, lag, _ in terms), default=0)
        constants = {value: Factor(scheme, np.array([float(value)])) for value, _, _ in terms}
        self._products = [(constants[value], lag, j) for value, lag, j in terms]
        # From the highest bit down, the terms that have it.
        self._bits = [
            [
                (scheme.ops.add_inplace if v > 0 else scheme.ops.sub_inplace, lag, j)
                for v, lag, j in terms
                if abs(v) >> bit & 1
            ]
            for bit in reversed(range(abs(terms[0][0]).bit_length() if terms else 0))
        ]
        additions = len(self._bits) + sum(map(len, self._bits))
        self._doubles = (
            additions < sum(min(abs(v), 1 + _PRODUCT_COST) for v, _, _ in terms) + _PRODUCT_COST - 1
        )
        self._negative, self._level = (
            bool(terms) and terms[0][0] < 0,
            scheme.context.first_parms_id(),
        )

    def of(self, results: Sequence[Sequence[Ciphertext]]) -> Ciphertext | None:
        total = None
        if not self._doubles or len(results) < self._lags:
            for factor, lag, column in self._products:
                if lag < len(results):
                    total = factor.add_to(total, results[lag][column])
            return total
        for terms in self._bits:
            if total is not None:
                _summed(self.ops.add_inplace, total, total)
            for add, lag, column in terms:
                if total is None:
                    total = self._copy(results[lag][column])
                else:
                    _summed(add, total, results[lag][column])
        return total

    def _copy(self, ciphertext: Ciphertext) -> Ciphertext:
        """With the first term's sign. The bindings have no copy, but a switch to its own level is
        one.
        """
        result = new_ciphertext()
        if self._negative:
            self.ops.negate(ciphertext, result)
        else:
            self.ops.mod_switch_to(ciphertext, self._level, result)
        return result


def monomial(scheme: Scheme, power: int, sign: int = 1) -> Factor:
    """``sign X^power``. A negative power wraps, as ``X^N = -1``."""
    if power < 0:
        power, sign = power + scheme.parameters.ring_degree, -sign
    return Factor(scheme, sign * np.eye(1, power + 1, power)[0])


class Window:
    """The last `depth` ciphertexts in one, `width` coefficients apart, newest first."""

    def __init__(self, scheme: Scheme, depth: int, shift: Factor, drop: Factor) -> None:
        self._ops, self._shift, self._drop = scheme.ops, shift, drop
        self._entered = deque[Ciphertext](maxlen=depth)
        self.now: Ciphertext | None = None
        self._aged: Ciphertext | None = None

    @classmethod
    def several(cls, count: int, scheme: Scheme, depth: int, width: int) -> list["Window"]:
        factors = monomial(scheme, width), monomial(scheme, width * (depth - 1), -1)
        return [cls(scheme, depth, *factors) for _ in range(count)]

    def age(self) -> None:
        """Make room for the next. The oldest is subtracted as the very ciphertext that was added,
        so that its noise leaves with it.
        """
        if self._aged is not None or self.now is None or self._entered.maxlen == 1:
            return
        if len(self._entered) < (self._entered.maxlen or 0):
            self._aged = self._shift.product(self.now)
            return
        kept = self._aged = self._drop.product(self._entered[-1])
        self._ops.add_inplace(kept, self.now)
        self._ops.multiply_plain_inplace(kept, self._shift.plain)

    def enter(self, fresh: Ciphertext) -> Ciphertext:
        self.age()
        if self._aged is not None:
            self._ops.add_inplace(self._aged, fresh)
        self.now, self._aged = fresh if self._aged is None else self._aged, None
        self._entered.appendleft(fresh)
        return self.now
