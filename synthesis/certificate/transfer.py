"""A system's transfer matrix in exact polynomials, and its values on the unit circle."""

from functools import cached_property, lru_cache

import numpy as np
from flint import acb_mat, fmpq_poly

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError

# Doubles are trusted where a polynomial's terms cancel by less than this: ten digits remain.
_MOST_CANCELLATION = 1e5
# Nonzero entries, times order squared, times bits, times passes: a minute of exact arithmetic.
_MOST_WORK = 2.5e12


class Transfer:
    """``numerators / denominator``. The denominator is A's characteristic polynomial."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        self.shape = D.shape
        _require_affordable(A, 1 + min(D.shape))
        self.denominator = exact.characteristic(A)
        A, B, C, D = map(exact.matrix, (A, B, C, D))
        self.numerators = exact.numerators(A, B, C, D, self.denominator)

    def delayed(self, steps: int) -> "Transfer":
        """With every input that many steps late, and a state for each input and step."""
        later, inputs = Transfer.__new__(Transfer), self.shape[1]
        later.shape = self.shape
        later.denominator = self.denominator.left_shift(steps * inputs)
        shift = steps * (inputs - 1)
        later.numerators = [[entry.left_shift(shift) for entry in row] for row in self.numerators]
        return later

    def at(self, angles: Array) -> Array:
        """The frequency response, shaped (angle, output, input), to ten digits in each entry."""
        z = np.exp(1j * angles)
        values = np.zeros((len(angles), len(self._entries)), complex)
        for k, (fraction, doubles) in enumerate(zip(self._entries, self._doubles, strict=True)):
            if not fraction[0]:
                continue
            with np.errstate(all="ignore"):
                above, below = (np.polyval(p, z) for p in doubles)
                values[:, k] = above / below
                left = np.minimum(
                    *(
                        np.abs(v) / np.abs(p).sum()
                        for v, p in zip((above, below), doubles, strict=True)
                    )
                )
            doubtful = ~(left * _MOST_CANCELLATION > 1)
            if doubtful.any():
                balls = exact.balls_on_circle(fraction, angles[doubtful])
                values[doubtful, k] = [complex(a / b) for a, b in zip(*balls, strict=True)]
        return values.reshape(len(angles), *self.shape)

    def balls_at(self, angles: Array) -> list[acb_mat]:
        """The same at the working precision."""
        rows = exact.balls_on_circle([p for fraction in self._entries for p in fraction], angles)
        return [
            acb_mat(*self.shape, [a / b for a, b in zip(values[::2], values[1::2], strict=True)])
            for values in zip(*rows, strict=True)
        ]

    @cached_property
    def _entries(self) -> list[tuple[fmpq_poly, fmpq_poly]]:
        """Each in lowest terms, which is far shorter where inputs have states of their own."""
        pairs = ((n, n.gcd(self.denominator)) for row in self.numerators for n in row)
        return [(numerator // common, self.denominator // common) for numerator, common in pairs]

    @cached_property
    def _doubles(self) -> list[list[Array]]:
        return [list(map(exact.coefficients, fraction)) for fraction in self._entries]


def _require_affordable(A: Array, passes: int) -> None:
    exponents = np.frexp(A[A != 0].astype(float))[1]
    bits = 53 + int(np.ptp(exponents)) if exponents.size else 0
    if exponents.size * len(A) ** 2 * bits * passes > _MOST_WORK:
        raise InfeasibleError(
            f"an exact proof for {len(A)} states, with {exponents.size:,} couplings over "
            f"{(bits - 53) * 0.3:.0f} decades, would take minutes and gigabytes. Reduce the model, "
            "or give it in modal form."
        )


def transfer(A: Array, B: Array, C: Array, D: Array) -> Transfer:
    """The latest few are kept: a search closes many loops around one plant."""
    return _kept(*((part.shape, part.astype(float).tobytes()) for part in (A, B, C, D)))


@lru_cache(16)
def _kept(*parts: tuple[tuple[int, ...], bytes]) -> Transfer:
    return Transfer(*(np.frombuffer(data).reshape(shape) for shape, data in parts))


def loop_polynomial(plant: Transfer, feedback: Transfer) -> fmpq_poly:
    """``Dp Dc det(I - K P)``: its roots are the closed loop's poles, hidden modes included.

    This is Bareiss's elimination on ``Dp Dc I - Nc Np``, with one more factor ``Dp Dc`` divided out
    at each stage, so no polynomial grows beyond the loop's order.
    """
    left, right = (feedback, plant) if plant.shape[1] <= plant.shape[0] else (plant, feedback)
    pivot, columns = (
        plant.denominator * feedback.denominator,
        list(zip(*right.numerators, strict=True)),
    )
    rows = [
        [
            pivot * int(i == j) - sum(map(fmpq_poly.__mul__, row, column))
            for j, column in enumerate(columns)
        ]
        for i, row in enumerate(left.numerators)
    ]
    while rows:
        top = rows.pop(next(i for i, row in enumerate(rows) if row[0]))
        rows = [
            [(top[0] * a - row[0] * b) // pivot for a, b in zip(row[1:], top[1:], strict=True)]
            for row in rows
        ]
        pivot = top[0]
    return pivot / pivot.leading_coefficient()
