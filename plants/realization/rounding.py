"""Undo what rounding did to coefficients: dust, split roots, and factors that should cancel.

All of this is a guess at what was meant. The route checks it against the model as it was given.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from plants.realization.entries import from_fraction, with_conjugates
from plants.realization.model import EPSILON, ZERO, Entry, Plane

# Coefficients that come from eigenvalues, as those of ss2tf do, are off by up to so many roundings.
_ROUNDINGS = 100
# However loosely the coefficients fix a response, no guess may move it by more than this share.
MOST_BLUR = 1e-2
# A coefficient of s this far below its neighbours is dust, not a time constant of 1e12 samples.
_DUST = 1e-12
# Roots that belong at the origin lie at least this many times nearer to it than the next one.
_APART = 100
# A coefficient this far above its rounding shows that the ones before it are zero, not just small.
_CLEAR = 1e5
# As shares of a root's reach: how far rounding splits a multiple root; how much joining it again,
# and cancelling a pole against a zero, may change the response.
_SPLIT, _JOINED, _COMMON = 1e-3, 1e-9, 2e-7


def blur(entry: Entry, points: Array) -> Array:
    """By what share the rounding of its coefficients may have moved the response at each point."""
    if entry.fraction is None or not entry.gain:
        return np.zeros(len(points))
    share = sum(
        np.polyval(error, np.abs(points)) / np.abs(points[:, None] - roots).prod(axis=1)
        for error, roots in zip(_errors(*entry.fraction), (entry.zeros, entry.poles), strict=True)
    )
    return np.minimum(np.nan_to_num(share), MOST_BLUR)


def without_dust(entry: Entry, plane: Plane, may_vanish: bool) -> Entry:
    """Drop the leading coefficients that are only rounding; all of them, if `may_vanish`.

    ``ss2tf`` subtracts two polynomials of the denominator's size, so its dust is tiny beside that.
    A truly small gain is too, but it is not tiny beside the rest of its own numerator.
    """
    if entry.fraction is None or not entry.gain:
        return entry
    num, den = entry.fraction
    powers = np.arange(1, den.size)
    fastest = np.max(np.abs(den[1:] / den[0]) ** (1 / powers), initial=0) if plane.continuous else 1
    scaled, usual = (
        np.abs(p) * (fastest or 1.0) ** (p.size - den.size - np.arange(p.size, dtype=float))
        for p in (num, den)
    )
    beside_den = scaled <= 2.0**-46 * usual.max()
    # A difference of nearly equal doubles has only a few significant bits.
    few_bits = np.frexp(num)[0] * 2.0**10 % 1 == 0
    if may_vanish and beside_den.all() and few_bits[0] and fastest:
        return ZERO
    share = np.where(beside_den, np.where(few_bits, 1e-3, 1e-7), 1e-13)
    count = int(np.argmin(scaled <= share * scaled.max()))
    return from_fraction(num[count:], den) if count else entry


def without_trailing_dust(entry: Entry, plane: Plane) -> Entry:
    """Zero the last coefficients of s where they are only what rounding left of integrators.

    A denominator that ends in dust was made from eigenvalues, and so was its numerator. An
    integrator that the entry does not see leaves dust there too, which is no slow zero.
    """
    if entry.fraction is None or not entry.gain or not plane.continuous:
        return entry
    errors = _errors(*entry.fraction)
    poles = _at_origin(entry.poles, errors[1], plane)
    others = np.abs(poles[poles != 0])
    if not 0 < len(others) < np.count_nonzero(entry.poles):
        return entry

    def swept(coefficients: Array, error: Array) -> Array:
        weights = others.max() ** -np.arange(coefficients.size, dtype=float)
        level = (error * weights).max() * np.prod(others / others.max())
        dust = np.abs(coefficients / coefficients[0]) * weights <= level
        count = min(int(np.argmin(dust[::-1])), len(poles) - len(others))
        return np.pad(coefficients[: coefficients.size - count], (0, count))

    num, den = map(swept, entry.fraction, errors)
    return entry if den[len(others) + 1 :].any() else from_fraction(num, den)


def without_unseen_integrators(entry: Entry, plane: Plane) -> Entry:
    """The same for a sampled entry of a matrix, whose dust shows in powers of ``z - 1``.

    Beside a true zero near 1, rounding moves those that belong there too far to tell them apart.
    """
    if entry.fraction is None or not entry.gain or plane.continuous:
        return entry
    tidy, num = with_exact_integrators(entry, plane), entry.fraction[0]
    shifted = exact.coefficients(exact.polynomial(num)(exact.Z + 1))[::-1] / num[0]
    error = _errors(*entry.fraction)[0].sum()
    count = int(np.argmin(np.abs(shifted) <= error))
    unseen = np.sum(tidy.zeros == 1) < count <= np.sum(tidy.poles == 1)
    if not unseen or abs(shifted[count]) < _CLEAR * error:
        return entry
    return replace(
        tidy, zeros=1 + from_fraction(np.pad(shifted[: count - 1 : -1], (0, count)), [1]).zeros
    )


def with_exact_integrators(entry: Entry, plane: Plane) -> Entry:
    """Put back the roots that only the rounding of coefficients moved off the origin."""
    if entry.fraction is None or not entry.gain:
        return entry
    num, den = _errors(*entry.fraction)
    return replace(
        entry, zeros=_at_origin(entry.zeros, num, plane), poles=_at_origin(entry.poles, den, plane)
    )


def reach(roots: Array, plane: Plane, slowest: float) -> Array:
    """How far each root is from the frequencies that matter, which start at the rate `slowest`."""
    return np.asarray(np.maximum(np.abs(plane.decay(roots)), slowest) * plane.unit)


def clusters(roots: Array, within: Array) -> list[Array]:
    """The indices of each group that steps no longer than `within` connect."""
    near = np.abs(roots[:, None] - roots) <= np.minimum(within[:, None], within)
    count, labels = connected_components(near) if len(roots) else (0, roots)
    return [np.flatnonzero(labels == label) for label in range(count)]


def cancelled(entry: Entry, plane: Plane, slowest: float, stable_too: bool) -> tuple[Entry, Array]:
    """The entry without the poles that are also zeros, and those poles, one of each pair."""
    zeros, poles = (list(_joined(roots, plane, slowest)) for roots in (entry.zeros, entry.poles))
    common = []
    for pole, size in zip(
        list(poles), reach(np.array(poles, complex), plane, slowest), strict=True
    ):
        gaps = [abs(z - pole) if (z.imag > 0) == (pole.imag > 0) else np.inf for z in zeros]
        wanted = stable_too or not is_stable(np.array(pole), plane)
        if wanted and min(gaps, default=np.inf) <= _COMMON * size:
            del zeros[int(np.argmin(gaps))]
            poles.remove(pole)
            common.append(pole)
    if common:
        entry = Entry(
            with_conjugates(np.array(zeros)), with_conjugates(np.array(poles)), entry.gain
        )
    return entry, np.array(common, complex)


def is_stable(poles: Array, plane: Plane) -> Array:
    return np.asarray(plane.decay(poles) > _DUST * np.minimum(plane.rate(poles), 1))


def _joined(roots: Array, plane: Plane, slowest: float) -> Array:
    """The real roots and one of each pair, with split multiple roots made whole."""
    roots, sizes = roots.copy(), reach(roots, plane, slowest)
    for group in clusters(roots, _SPLIT * sizes):
        mean = roots[group].mean()
        if np.abs(np.poly((roots[group] - mean) / sizes[group[0]])[1:]).max() <= _JOINED:
            roots[group] = mean.real if np.ptp(np.sign(roots[group].imag)) else mean
    return np.asarray(roots[roots.imag >= 0])


def _at_origin(roots: Array, errors: Array, plane: Plane) -> Array:
    roots = roots[np.argsort(plane.rate(roots), kind="stable")]
    rates = np.append(np.minimum(plane.rate(roots), 1), 1)
    for count in range(len(roots), 0, -1):
        if _APART * rates[count - 1] > rates[count]:
            continue
        # The factor that these roots make, which is a plain power if they all belong there.
        factor = np.abs(np.poly((roots[:count] - plane.origin) / (plane.unit * rates[count]))[1:])
        dust = _DUST
        if not plane.continuous:
            dust = errors.sum() * len(errors) / plane.rate(roots[count:]).prod()
            dust /= rates[count] ** count
        if factor.max() <= min(dust, _APART**-2):
            return np.concatenate([np.full(count, plane.origin), roots[count:]])
    return roots


def _errors(num: Array, den: Array) -> tuple[Array, Array]:
    """How far off each coefficient may be, once its polynomial is made monic."""
    # ss2tf subtracts two polynomials of the denominator's size, and the unused bits show it.
    grains = np.array([_lowest_bit(value) for value in num]) / EPSILON
    grains[num == 0] = grains[num != 0].min()
    beside = np.pad(np.abs(den), (len(num), 0))[-len(num) :]
    sizes = np.maximum(np.abs(num), np.minimum(grains, beside))
    return _ROUNDINGS * EPSILON * sizes / abs(num[0]), _ROUNDINGS * EPSILON * np.abs(den / den[0])


def _lowest_bit(value: float) -> float:
    top, bottom = float(value).as_integer_ratio()
    return (top & -top) / bottom
