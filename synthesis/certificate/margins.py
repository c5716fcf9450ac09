"""Gain, phase and delay margins, with the loop broken at one plant input at a time."""

import math

import numpy as np

from cipherloop_core.arrays import Array
from synthesis.certificate.closed_loop import ClosedLoop, Response


def margins(loop: ClosedLoop, period_s: float) -> tuple[float, float, float, float]:
    """Lower and upper gain factors, phase in degrees and delay in seconds, at the worst input."""
    response = loop.response("load", "input")
    grid = response(loop.angles)
    factors, phases, delays = [0.0, math.inf], [math.inf], [math.inf]
    for i in range(grid.shape[1]):
        # With S = 1 / (1 + L), a factor k on the gain meets the circle where S = k / (k - 1).
        S = grid[:, i, i]
        crossed = _crossings(response, i, loop.angles[1:-1], S[1:-1], 1j, 0.0)[1]
        real = np.concatenate([crossed, S[[0, -1]]]).real
        factors += [s / (s - 1) for s in real.tolist() if s < 0 or s > 1 + 1e-12]
        # And |L| = 1 where the real part of S is a half.
        for angle, s in zip(*_crossings(response, i, loop.angles, S, 1, 0.5), strict=True):
            lag = float(np.angle(1 - 1 / s))
            phases.append(math.degrees(abs(lag)))
            delays.append(lag % math.tau / angle * period_s)
    down, up = max(k for k in factors if k <= 1), min(k for k in factors if k > 1)
    return down, up, min(phases), float(min(delays))


def _crossings(
    response: Response, i: int, angles: Array, S: Array, axis: complex, level: float
) -> tuple[Array, Array]:
    """The angles, and S there, at which its component along `axis` passes `level`."""
    above = (S / axis).real > level
    at = np.flatnonzero(above[:-1] != above[1:])
    low, high, values = angles[at], angles[at + 1], S[at]
    for _ in range(16 if at.size else 0):
        middle = (low + high) / 2
        values = response(middle)[:, i, i]
        same = ((values / axis).real > level) == above[at]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return (low + high) / 2, values
