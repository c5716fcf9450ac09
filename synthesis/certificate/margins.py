"""Gain and phase margins, with the loop broken at one plant input at a time.

With ``S`` from a load to that input and ``T = S - 1`` to its command, a factor k on the command
puts a pole on the unit circle where ``S = k T``.
"""

import math
from dataclasses import dataclass

import numpy as np

from cipherloop_core.arrays import Array
from synthesis.certificate.closed_loop import ClosedLoop

# The grid resolves the closed loop's poles. Integrators also make features far below all of them.
_LOWEST_ANGLE, _LOW_POINTS = 1e-9, 30
# Intervals that may hold a crossing are split so often into so many: 11 digits after interpolating.
_ROUNDS, _PARTS = 5, 8
# A factor beyond these comes from a pole or zero on the circle, which rounding has moved.
_LEAST_FACTOR, _MOST_FACTOR = 1e-9, 1e9
# A difference this far below its terms has no sign.
_NOISE = 1e-12


@dataclass(frozen=True)
class Margins:
    """At the worst input. `angles` is the grid, with points beside each gain crossover."""

    gain_down: float
    gain_up: float
    phase_deg: float
    angles: Array


def margins(loop: ClosedLoop) -> Margins:
    angles = np.union1d(loop.angles, np.geomspace(_LOWEST_ANGLE, loop.angles[1], _LOW_POINTS))
    S, T = at_each_input(loop, angles)
    kept = angles
    for done in range(_ROUNDS):
        off_axis, off_circle = (_may_cross(distance) for distance in _distances(S, T))
        at = np.flatnonzero(off_axis | off_circle)
        if not at.size:
            break
        inner = angles[at, None] + np.diff(angles)[at, None] * np.arange(1, _PARTS) / _PARTS
        kept = np.union1d(kept, inner[off_circle[at]]) if done < 2 else kept
        angles, first = np.unique(np.append(angles, inner), return_index=True)
        more = at_each_input(loop, inner.ravel())
        S, T = (np.concatenate(parts)[first] for parts in zip((S, T), more, strict=True))
    off_axis, off_circle = _distances(S, T)
    real_S, real_T = (np.append(_at_crossings(off_axis, v), v[[0, -1]]).real for v in (S, T))
    possible = (np.abs(real_S) < _MOST_FACTOR * np.abs(real_T)) & (real_S * real_T > 0)
    factors = real_S[possible] / real_T[possible]
    lags = np.angle(_at_crossings(off_circle, T) / _at_crossings(off_circle, S))
    return Margins(
        float(factors[(factors > _LEAST_FACTOR) & (factors <= 1)].max(initial=0)),
        float(factors[factors > 1].min(initial=math.inf)),
        math.degrees(np.abs(lags).min(initial=math.inf)),
        kept,
    )


def at_each_input(loop: ClosedLoop, angles: Array) -> tuple[Array, Array]:
    """S and T, with a row for each angle and a column for each input."""
    S, T = loop.response("load", "input")(angles), loop.response("load", "command")(angles)
    return np.diagonal(S, axis1=1, axis2=2), np.diagonal(T, axis1=1, axis2=2)


def _distances(S: Array, T: Array) -> tuple[Array, Array]:
    """Signed distances from where ``S / T`` is real, and from where it has modulus 1."""
    smaller = np.where(np.abs(S) < np.abs(T), S, T)
    off_axis = np.where(np.abs(smaller.imag) > _NOISE * np.abs(smaller), smaller.imag, 0)
    off_axis[[0, -1]] = 0
    return off_axis, np.where(np.abs(S.real - 0.5) > _NOISE, S.real - 0.5, 0)


def _may_cross(distance: Array) -> Array:
    """The intervals where a distance changes sign, or turns back so near zero that it may have."""
    sizes, steps = np.abs(distance), np.diff(distance, axis=0)
    turns = (steps[:-1] * distance[1:-1] < 0) & (steps[1:] * distance[1:-1] > 0)
    near = np.pad(turns & (sizes[1:-1] < np.abs(steps[:-1] - steps[1:])), ((1, 1), (0, 0)))
    changes = np.sign(distance[:-1]) * np.sign(distance[1:]) < 0
    return np.asarray((changes | near[:-1] | near[1:]).any(axis=1))


def _at_crossings(distance: Array, values: Array) -> Array:
    """`values` where the distance passes zero, interpolated."""
    before, after = distance[:-1], distance[1:]
    at = (np.sign(before) != np.sign(after)) & (np.abs(before - after) > 0)
    share = before[at] / (before - after)[at]
    return np.asarray(values[:-1][at] * (1 - share) + values[1:][at] * share)
