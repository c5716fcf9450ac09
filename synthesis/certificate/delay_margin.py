"""The delay margin, for whole samples and for parts of one.

A delay of N samples and a part f of one turns the T of `margins` into ``z^-N T_f``, so a pole
reaches the unit circle only where ``T_f = z^N S``. Along the curves in the plane of f and the angle
on which ``|T_f| = |S|``, that takes ``N = phase(T_f / S) / angle``. The least ``f + N`` on them is
never above the margin, whether that N is whole or not.

What a part of a sample does depends on the plant between samples. Two readings are taken, and the
worse counts: the input is *blended* from its last two values; or it is *held*, and arrives late at
a continuous plant. That is the one given, or else the slowest that has the same samples.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.linalg import logm

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import resolvent
from plants import Plant
from plants.realization.sampling import Delayed, quick_taps
from plants.units import natural_units
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.margins import at_each_input

# Parts of a sample to start from: even ones, and small ones for fragile loops and feedthrough.
_PARTS = np.union1d(np.linspace(0, 1, 17), [1e-6, 1e-4, 1e-2])
# The cells with the least delays are split so often into so many each way.
_ROUNDS, _CELLS, _SPLIT = 4, 3, 4
# S and T_f that are both this small count as meeting, at every phase.
_VANISHED = 1e-9
_BISECTIONS = 24
# Taken off the result for what interpolating in the last cells may be off by.
_SAFETY = 0.998
# A pole under this modulus is a delay, which no continuous plant of that order has.
_FASTEST_POLE = 1e-8
# Under this angle holding and blending agree, and integrators would cost doubles their digits.
_SLOWEST_HELD = 1e-4


def delay_margin_s(loop: ClosedLoop, angles: Array) -> float:
    """At the worst input. `angles` must resolve the gain crossovers."""
    held = _HeldInput.of(loop.plant)
    least = math.inf
    for j in range(loop.plant.inputs):
        least = min(least, _first_loss(partial(_blended, loop, j), angles[1:]))
        if held:
            least = min(least, _first_loss(partial(held.responses, loop, j), angles[1:]))
    return _SAFETY * least * loop.plant.dt


def blended_margin(S: Array, angles: Array) -> float:
    """A quick estimate in samples, from one input's S on a fixed grid."""
    return float(_least_in_each_cell(S, (S - 1) * _blend(_PARTS, angles), _PARTS, angles).min())


def _blended(loop: ClosedLoop, j: int, parts: Array, angles: Array) -> tuple[Array, Array]:
    """S for each angle, and T_f for each part and angle."""
    S, T = at_each_input(loop, angles)
    return S[:, j], T[:, j] * _blend(parts, angles)


def _blend(parts: Array, angles: Array) -> Array:
    return np.asarray(1 + parts[:, None] * (np.exp(-1j * angles) - 1))


class _HeldInput:
    def __init__(self, system: Delayed, period_s: float) -> None:
        self._late = cache(
            lambda part: quick_taps(replace(system, before=system.before + part), period_s)
        )
        self._seen: dict[float, Array] = {}

    @classmethod
    def of(cls, plant: Plant) -> "_HeldInput | None":
        if plant.unsampled:
            return cls(plant.unsampled, plant.dt)
        poles, (n, m) = np.linalg.eigvals(plant.A), plant.B.shape
        if np.any((np.abs(poles) < _FASTEST_POLE) | ((poles.real < 0) & (poles.imag == 0))):
            return None
        units = natural_units(plant)
        scaled = units.applied(plant)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rates = logm(np.block([[scaled.A, scaled.B], [np.zeros((m, n)), np.eye(m)]])).real
        B, C = rates[:n, n:] / units.inputs, scaled.C * units.outputs[:, None]
        matrices = (rates[:n, :n], B, C, plant.D)
        return cls(Delayed(matrices, np.arange(m), np.zeros(m), np.zeros(plant.outputs)), 1.0)

    def responses(
        self, loop: ClosedLoop, j: int, parts: Array, angles: Array
    ) -> tuple[Array, Array]:
        """As `_blended`, whose exact T_f is corrected by the little that holding changes."""
        S, T = _blended(loop, j, parts, angles)
        fast = angles > _SLOWEST_HELD
        angles = angles[fast]
        to_command = loop.response("noise", "input")(angles)[:, j]
        from_state = np.einsum("ki,kni->kn", to_command, self._outputs(angles))
        through = np.zeros((len(parts), len(angles)), complex)
        for row, part in zip(through, parts, strict=True):
            taps = self._late(float(part))
            for lag in np.flatnonzero(taps.B[:, :, j].any(axis=1) | taps.D[:, :, j].any(axis=1)):
                direct = from_state @ taps.B[lag, :, j] + to_command @ taps.D[lag, :, j]
                row += direct * np.exp(-1j * lag * angles)
        T[:, fast] += np.nan_to_num(through - through[0] * _blend(parts, angles))
        return S, T

    def _outputs(self, angles: Array) -> Array:
        """``(C (z - A)^-1)'`` at each angle. Most were asked for before."""
        taps, new = self._late(0.0), [a for a in angles.tolist() if a not in self._seen]
        values = resolvent(taps.A.T, taps.C.T, np.exp(1j * np.array(new)))
        self._seen.update(zip(new, values, strict=True))
        return np.array([self._seen[angle] for angle in angles.tolist()])


def _first_loss(responses: Callable[[Array, Array], tuple[Array, Array]], angles: Array) -> float:
    parts, inner = _PARTS, np.arange(1, _SPLIT) / _SPLIT
    for _ in range(_ROUNDS + 1):
        S, T = responses(parts, angles)
        # Between two parts T_f may dip under |S| and rise again, so its least value gets a row.
        step = np.diff(T, axis=0)
        share = np.clip(-(T[:-1] * step.conj()).real / (np.abs(step) ** 2 + 1e-300), 0, 1)
        rows = np.arange(2 * len(parts) - 1) // 2
        T = T[rows]
        T[1::2] += share * step
        delays = _least_in_each_cell(S, T, parts[rows], angles)
        best = np.argsort(delays, axis=None)[:_CELLS]
        if delays.flat[best[0]] == math.inf:
            break
        i, k = np.unravel_index(best, delays.shape)
        parts = np.union1d(parts, parts[rows[i], None] + np.diff(parts)[rows[i], None] * inner)
        angles = np.union1d(angles, angles[k, None] + np.diff(angles)[k, None] * inner)
    return float(delays.min())


def _least_in_each_cell(S: Array, T: Array, parts: Array, angles: Array) -> Array:
    """``f + N`` where the curves cross a cell's four edges; f alone if N passes 0 inside it."""
    grids = np.array(np.broadcast_arrays(S, T, parts[:, None], angles))
    down, across = (
        _on_edges(grids[:, :-1], grids[:, 1:]),
        _on_edges(grids[..., :-1], grids[..., 1:]),
    )
    edges = [down[..., :-1], across[:, 1:], down[..., 1:], across[:, :-1]]
    phases, delays, turns = np.stack(edges, axis=1)
    winding = turns[0] + turns[1] - turns[2] - turns[3]
    high, low = np.fmax.reduce(phases), np.fmin.reduce(phases)
    # A curve can also be too small to meet any edge, but then S - T_f winds around the cell.
    through_zero = (low <= 0) & (high >= 0) & (high - low < math.pi) | (np.abs(winding) > math.pi)
    return np.where(through_zero, parts[:-1, None], delays.min(axis=0))


def _on_edges(first: Array, second: Array) -> Array:
    """From (S, T_f, f, angle) at each edge's ends: the phase and ``f + N`` where a curve crosses
    it, and the turn of ``S - T_f`` along it.
    """

    def outside(point: Array) -> Array:
        return np.asarray(np.abs(point[1]) > np.abs(point[0]) + _VANISHED)

    turn = np.angle((second[0] - second[1]) * (first[0] - first[1]).conj())
    phase, delay = np.full(turn.shape, np.nan), np.full(turn.shape, np.inf)
    crosses = outside(first) != outside(second)
    low, high = first[:, crosses], second[:, crosses]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        same = outside(middle) == outside(low)
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    s, t, part, angle = low
    # At pi the phase is 0 or pi but for rounding.
    lag = np.angle(t * s.conj()).round(9) * (np.abs(s) > _VANISHED)
    phase[crosses], delay[crosses] = lag, part.real + lag % math.tau / angle.real
    return np.array([phase, delay, turn])
