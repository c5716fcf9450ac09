"""Exact rational matrices and polynomials. Every double is a rational, so nothing is rounded."""

from collections.abc import Iterable, Sequence

import numpy as np
from flint import acb, acb_poly, arb, ctx, fmpq, fmpq_mat, fmpq_poly

from cipherloop_core.arrays import Array

PRECISION_BITS = 256
Z = fmpq_poly([0, 1])


def rational(value: float) -> fmpq:
    return fmpq(*float(value).as_integer_ratio())


def matrix(array: Array) -> fmpq_mat:
    return fmpq_mat(*array.shape, [rational(v) if v else 0 for v in array.ravel().tolist()])


def column(values: Iterable[fmpq]) -> fmpq_mat:
    entries = list(values)
    return fmpq_mat(len(entries), 1, entries)


def identity(size: int) -> fmpq_mat:
    return matrix(np.eye(size))


def block(rows: Sequence[Sequence[fmpq_mat]]) -> fmpq_mat:
    entries = [
        part[i, j]
        for row in rows
        for i in range(row[0].nrows())
        for part in row
        for j in range(part.ncols())
    ]
    height, width = sum(row[0].nrows() for row in rows), sum(part.ncols() for part in rows[0])
    return fmpq_mat(height, width, entries)


def to_float(value: fmpq) -> float:
    """The nearest double."""
    try:
        return int(value.p) / int(value.q)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


def to_array(exact: fmpq_mat) -> Array:
    values = [to_float(entry) for entry in exact.entries()]
    return np.array(values, dtype=float).reshape(exact.nrows(), exact.ncols())


def shortened(value: fmpq, bits: int = PRECISION_BITS) -> fmpq:
    """Round to `bits` significant bits, to stop rationals growing through an iteration."""
    unit = fmpq(2) ** (value.p.bit_length() - value.q.bit_length() - bits)
    return (value / unit + fmpq(1, 2)).floor() * unit


def midpoint(ball: arb) -> fmpq:
    mantissa, exponent = ball.mid().man_exp()
    return mantissa * fmpq(2) ** int(exponent)


def polynomial(descending: Iterable[float]) -> fmpq_poly:
    return fmpq_poly([rational(value) for value in descending][::-1])


def coefficients(exact: fmpq_poly, degree: int | None = None) -> Array:
    """The nearest doubles, highest power first, padded to `degree` if that is given."""
    top = max(exact.degree(), 0) if degree is None else degree
    return np.array([to_float(exact[power]) for power in range(top, -1, -1)])


def from_roots(values: Iterable[complex]) -> fmpq_poly:
    """The monic real polynomial with these roots, which must come in conjugate pairs."""
    result = fmpq_poly([1])
    for root in values:
        real, imaginary = rational(root.real), rational(root.imag)
        if root.imag == 0:
            result *= Z - real
        elif root.imag > 0:
            result *= (Z - real) ** 2 + imaginary**2
    return result


def root_balls(exact: fmpq_poly, bits: int = 64) -> list[acb]:
    """Certified enclosures of the roots, each as often as its multiplicity."""
    with ctx.workprec(bits):
        return [root for root, count in exact.complex_roots() for _ in range(count)]


def roots(exact: fmpq_poly) -> Array:
    return np.array([complex(ball) for ball in root_balls(exact)], dtype=complex)


def radius_bound(balls: Iterable[acb]) -> float:
    """A double that is proved to be no less than the modulus of any of the enclosed numbers."""
    with ctx.workprec(PRECISION_BITS):
        largest = max((abs(ball).upper() for ball in balls), default=arb(0))
        nearest = float(largest)
        return nearest if arb(nearest) >= largest else float(np.nextafter(nearest, np.inf))


def on_circle(polynomials: Sequence[fmpq_poly], angles: Array) -> Array:
    """Values at ``exp(j angle)``, a row a polynomial, free of the cancellation of doubles."""
    return np.array(balls_on_circle(polynomials, angles), complex).reshape(len(polynomials), -1)


def balls_on_circle(polynomials: Sequence[fmpq_poly], angles: Array) -> list[list[acb]]:
    """The same to at least half of `PRECISION_BITS`."""
    values, first = [], PRECISION_BITS + max(exact.degree() for exact in polynomials)
    points: dict[int, list[acb]] = {}
    for exact in polynomials:
        for bits in (first, 4 * first, 16 * first):
            with ctx.workprec(bits):
                if bits not in points:
                    points[bits] = [acb(0, float(angle)).exp() for angle in angles]
                row = acb_poly(exact).evaluate(points[bits], algorithm="iter")
            if all(2 * ball.rel_accuracy_bits() > PRECISION_BITS or ball == 0 for ball in row):
                break
        values.append(row)
    return values


def characteristic(A: Array) -> fmpq_poly:
    """``det(zI - A)``. A long controller is mostly delays, which are peeled off first."""
    linked, kept, product = (A != 0) & ~np.eye(len(A), dtype=bool), np.ones(len(A), bool), Z**0
    while (alone := kept & ~(linked[:, kept].any(axis=1) & linked[kept].any(axis=0))).any():
        for pole in np.diag(A)[alone]:
            product *= Z - rational(pole)
        kept &= ~alone
    return product * matrix(A[np.ix_(kept, kept)]).charpoly()


def numerators(
    A: fmpq_mat, B: fmpq_mat, C: fmpq_mat, D: fmpq_mat, denominator: fmpq_poly
) -> list[list[fmpq_poly]]:
    """Numerators of ``C (zI - A)^-1 B + D`` over `denominator`, the characteristic polynomial."""
    if C.nrows() < B.ncols():
        A, B, C, D = (part.transpose() for part in (A, C, B, D))
        return [list(row) for row in zip(*numerators(A, B, C, D, denominator), strict=True)]
    # On integers, as rationals would be reduced after every product.
    (step, unit), (reached, scale) = A.numer_denom(), B.numer_denom()
    markov = [D]
    for _ in range(A.nrows()):
        markov.append(C * reached / scale)
        reached, scale = step * reached, scale * unit

    def entry(i: int, j: int) -> fmpq_poly:
        series = fmpq_poly([parameter[i, j] for parameter in reversed(markov)])
        return (series * denominator).right_shift(A.nrows())

    return [[entry(i, j) for j in range(D.ncols())] for i in range(D.nrows())]
