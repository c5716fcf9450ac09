"""A transfer function's entry from coefficients, roots or matrices, with exact roots."""

from functools import lru_cache

import numpy as np
from flint import fmpq_poly

from cipherloop_core import exact
from cipherloop_core.arrays import Array, as_number, as_vector, require_at_most
from cipherloop_core.errors import InputError
from cipherloop_core.sizes import MAX_ORDER
from plants.realization.model import ZERO, Entries, Entry, Matrices

# Roots that another program computed are conjugate, or real, to about this share of their size.
_CONJUGATE = 1e-9


def from_fraction(num: object, den: object) -> Entry:
    """From coefficients, highest power first."""
    numerator = np.trim_zeros(as_vector("num", num), "f")
    denominator = np.trim_zeros(as_vector("den", den), "f")
    if denominator.size == 0:
        raise InputError("den is zero. Give the denominator's coefficients, highest power first.")
    require_at_most(
        "the degree of num or den", max(numerator.size, denominator.size) - 1, MAX_ORDER
    )
    with np.errstate(all="ignore"):
        scaled = as_vector("num / den[0]", numerator / denominator[0])
        as_vector("den / den[0]", denominator / denominator[0])
    zeros, poles = _roots(numerator.tobytes()), _roots(denominator.tobytes())
    return Entry(zeros, poles, float(scaled[0]) if scaled.size else 0.0, (numerator, denominator))


def from_roots(zeros: Array, poles: Array, gain: object) -> Entry:
    require_at_most("the number of zeros or poles", max(len(zeros), len(poles)), MAX_ORDER)
    return Entry(_paired("zeros", zeros), _paired("poles", poles), as_number("gain", gain))


def from_polynomials(numerator: fmpq_poly, denominator: fmpq_poly) -> Entry:
    if not numerator:
        return ZERO
    common = numerator.gcd(denominator)
    gain = numerator.leading_coefficient() / denominator.leading_coefficient()
    zeros, poles = (_exact_roots(polynomial // common) for polynomial in (numerator, denominator))
    return Entry(zeros, poles, exact.to_float(gain))


def from_matrices(matrices: Matrices) -> Entries:
    A, B, C, D = map(exact.matrix, matrices)
    denominator = A.charpoly()
    rows = exact.numerators(A, B, C, D, denominator)
    return [[from_polynomials(numerator, denominator) for numerator in row] for row in rows]


def require_proper(entry: Entry) -> None:
    if len(entry.zeros) > len(entry.poles):
        raise InputError(
            f"the transfer function is improper: num has degree {len(entry.zeros)} and den "
            f"{len(entry.poles)}, so it would need future inputs. Check that the two are not "
            "swapped, or add a filter pole to den."
        )


def with_conjugates(upper: Array) -> Array:
    """All roots, from the real ones and one of each pair."""
    upper = np.asarray(upper, complex)
    return np.concatenate([upper, upper[upper.imag != 0].conj()])


@lru_cache(64)
def _roots(coefficients: bytes) -> Array:
    """Kept, as the entries of a transfer matrix often have the same denominator."""
    return _exact_roots(exact.polynomial(np.frombuffer(coefficients)))


def _exact_roots(polynomial: fmpq_poly) -> Array:
    roots = exact.roots(polynomial) if polynomial.degree() > 0 else np.zeros(0, complex)
    if not np.isfinite(roots).all():
        raise InputError("a root of num or den is too large for doubles. Check the coefficients.")
    return with_conjugates(roots[roots.imag >= 0])


def _paired(name: str, given: Array) -> Array:
    roots = np.array([complex(as_number(name, r.real), as_number(name, r.imag)) for r in given])
    roots = np.where(np.abs(roots.imag) <= _CONJUGATE * np.abs(roots), roots.real, roots) + 0j
    lower = list(roots[roots.imag < 0].conj())
    for root in roots[roots.imag > 0]:
        gaps = np.abs(np.array(lower) - root)
        if not gaps.min(initial=np.inf) <= _CONJUGATE * abs(root):
            lower.append(root)
            break
        del lower[gaps.argmin()]
    if lower:
        raise InputError(
            f"the {name} are not in conjugate pairs. Give a-bj for each a+bj, and real {name} in "
            "a flat list: [a, b] inside a list means a+bj."
        )
    return with_conjugates(roots[roots.imag >= 0])
