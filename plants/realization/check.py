"""The frequency response of a model as it was given, and how far a realisation is from it."""

import math
from dataclasses import dataclass

import numpy as np
from flint import acb, arb, ctx
from scipy.linalg import eig

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import equilibrate, resolvent
from plants.realization.forms import balanced
from plants.realization.model import EPSILON, Entries, Entry, Matrices, Plane
from plants.realization.sampling import IMPLICITNESS

# The band starts a decade under the slowest root, but within these radians a sample: rounding a
# pole near z = 1 by 1e-16 still leaves seven digits at the lower one.
_LOWEST, _HIGHEST_START = 1e-9, 1e-3
# It ends short of pi, where sampling puts zeros.
_HIGHEST = 3.0
_POINTS_A_DECADE = 5
# A resonance is read beside its peak, at least this share of its frequency away.
_BESIDE = 1e-3
# An entry that is zero may come out as this share of what its row and column suggest.
_ZERO = 1e-9
# Equal poles are set apart by so many bits, far more than a double can tell.
_APART_BITS = 120


@dataclass(frozen=True, eq=False)
class Mismatch:
    """The worst relative difference, the entry that has it, and its angle in radians a sample."""

    share: float
    output: int = 0
    input: int = 0
    angle: float = 0.0


def slowest_rate(roots: Array, plane: Plane) -> float:
    """Where the band that matters starts, in radians a sample."""
    rates = plane.rate(roots)
    return float(np.clip(rates[rates > 0].min(initial=1) / 10, _LOWEST, _HIGHEST_START))


def band(poles: Array, slowest: float, plane: Plane) -> Array:
    """Angles from `slowest` on, with one more beside each resonance."""
    count = math.ceil(_POINTS_A_DECADE * math.log10(_HIGHEST / slowest))
    upper = poles[poles.imag > 0]
    angles = upper.imag / plane.unit if plane.continuous else np.angle(upper)
    angles = angles + np.maximum(np.abs(plane.decay(upper)), _BESIDE * angles)
    angles = angles[(slowest < angles) & (angles < _HIGHEST)]
    return np.unique(np.concatenate([np.geomspace(slowest, _HIGHEST, count), angles]))


def resolved_poles(A: Array) -> Array:
    """The eigenvalues, with 0 for those that the rounding of A's entries could have moved there."""
    poles, left, right = eig(A, left=True)
    error = (np.abs(left) * (np.abs(A) @ np.abs(right))).sum(axis=0) * EPSILON
    error /= np.abs((left.conj() * right).sum(axis=0))
    # A repeated eigenvalue has no such estimate, but is moved by only a root of the rounding.
    lost = ~(error < _BESIDE * np.abs(poles)) & (np.abs(poles) < _BESIDE * np.abs(poles).max())
    return np.where(lost, 0, poles)


def given_response(entries: Entries, delays: Array, plane: Plane, rule: str, z: Array) -> Array:
    """The sampled response by formulas that use no realisation: (point, output, input)."""
    response = np.zeros((len(z), *delays.shape), complex)
    for (i, j), delay in np.ndenumerate(delays):
        entry, lag = entries[i][j], math.ceil(delay)
        if not plane.continuous:
            response[:, i, j] = entry(z)
        elif rule == "zoh":
            response[:, i, j] = _under_hold(entry, lag - delay, plane.period_s, z)
        else:
            share = IMPLICITNESS[rule]
            response[:, i, j] = entry((z - 1) / (plane.period_s * (share * z + 1 - share)))
        response[:, i, j] *= z**-lag
    return response


def response(matrices: Matrices, z: Array) -> Array:
    A, B, C, D = balanced(*matrices)
    return np.asarray(C @ resolvent(A, B, z) + D)


def change(matrices: Matrices, by: Matrices, points: Array, worst: bool = False) -> Array:
    """What adding `by` to the matrices adds to the response, to first order; or at `worst`."""
    (A, B, C, _), (dA, dB, dC, dD) = matrices, by
    right, left = resolvent(A, B, points), resolvent(A.T, C.T, points).transpose(0, 2, 1)
    if worst:
        right, left, dA, dB, dC, dD = map(np.abs, (right, left, dA, dB, dC, dD))
    return np.asarray(left @ (dA @ right + dB) + dC @ right + dD)


def mismatch(wanted: Array, error: Array, excused: Array | float, angles: Array) -> Mismatch:
    """The worst `error` beyond what is `excused`, as a share of that entry at that frequency."""
    sizes = np.abs(wanted)
    usual = np.outer(*equilibrate(sizes.max(axis=0)))
    beyond = np.maximum(np.abs(error) - excused - _ZERO * usual * ~sizes.any(axis=0), 0)
    shares = np.nan_to_num(np.where(beyond == 0, 0, beyond / sizes), nan=np.inf)
    at, i, j = np.unravel_index(shares.argmax(), shares.shape)
    return Mismatch(float(shares.max()), int(i), int(j), float(angles[at]))


def _under_hold(entry: Entry, early: float, period_s: float, z: Array) -> list[complex]:
    """The modified z-transform, with the output read `early` samples ahead.

    A step gives ``G(0) + sum c exp(p t)``, with c the residue of ``G(s) / s`` at the pole p. So the
    sampled response is ``G(0) + sum c exp(p early T) (z - 1) / (z - exp(p T))``.
    """
    with ctx.workprec(2 * _APART_BITS * (len(entry.poles) + 3)):
        T = arb(period_s)
        nudge = arb(2) ** -_APART_BITS / T
        poles = [acb(pole) + nudge * k for k, pole in enumerate(entry.poles.tolist(), 1)]
        zeros = [acb(zero) for zero in entry.zeros.tolist()]

        def value(s: acb, factors: list[acb]) -> acb:
            above = math.prod((s - zero for zero in zeros), start=acb(entry.gain))
            return above / math.prod((s - pole for pole in factors), start=acb(1))

        terms = [
            (value(p, poles[:k] + poles[k + 1 :]) / p * (p * T * early).exp(), (p * T).exp())
            for k, p in enumerate(poles)
        ]
        steady = value(acb(0), poles)
        return [
            complex(steady + (x - 1) * sum((c / (x - pole) for c, pole in terms), acb(0)))
            for x in map(acb, z.tolist())
        ]
