"""Leave out of a controller the slow modes that no signal shows.

A conversion has to keep every mode that it is given. A faint one near the unit circle, as design
tools leave behind, would then cost hundreds of states or most of a margin.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_sylvester

from cipherloop_core.arrays import Array
from cipherloop_core.errors import CipherloopError
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.figures import REFERENCE_TOLERANCE
from synthesis.certificate.proof import reference_change
from synthesis.controllers.controller import Controller
from synthesis.imitation.invariant import leading

# A faster mode costs a conversion only a few states.
_SLOW = 0.9
# Feedback moves a faint mode by less than this share of its distance from the unit circle.
_UNMOVED = 1e-4
# What leaving modes out may change, which leaves most of the tolerance to the conversion.
_CHANGE = REFERENCE_TOLERANCE / 4


def without_faint_modes(loop: ClosedLoop) -> ClosedLoop:
    """A stable loop with the same responses to references, limits and its initial state."""
    reduced = loop
    for pole in np.linalg.eigvals(loop.controller.F):
        moved = np.abs(loop.poles - pole).min()
        if pole.imag >= 0 and abs(pole) > _SLOW and moved < _UNMOVED * (1 - abs(pole)):
            with suppress(np.linalg.LinAlgError, CipherloopError):
                trial = ClosedLoop(loop.plant, _without(reduced.controller, pole))
                if (
                    trial.pole_radius < 1
                    and reference_change(*map(_probed, (loop, trial))) < _CHANGE
                ):
                    reduced = trial
    return reduced


def _without(c: Controller, pole: complex) -> Controller:
    T, U, scale, count = leading(c.F, np.unique([pole, np.conj(pole)]))
    coupling = solve_sylvester(T[:count, :count], -T[count:, count:], -T[:count, count:])
    into: Array = U[:, count:].T / scale
    out = scale[:, None] * (U[:, :count] @ coupling + U[:, count:])
    entering = {key: into @ getattr(c, key) for key in ("G", "P", "L", "initial_state")}
    return replace(c, F=T[count:, count:], H=c.H @ out, **entering)


def _probed(loop: ClosedLoop) -> ClosedLoop:
    """With noise, the anti-windup and the initial state as further references."""
    c = loop.controller
    P = np.column_stack([c.P, c.G, c.L, c.initial_state])
    Q = np.hstack([c.Q, c.J, np.zeros((len(c.H), len(c.H) + 1))])
    return ClosedLoop(loop.plant, replace(c, P=P, Q=Q))
