"""What a converted controller needs besides ``y``, to give its original's ``u`` at every step."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from flint import arb_mat, ctx

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from synthesis.controllers.controller import Controller
from synthesis.controllers.joint import JointSystem

# An integer F is often unstable, and its powers are taken up to its order.
_BITS = 4 * exact.PRECISION_BITS


def matching_state(c: Controller, signals: Iterator[arb_mat]) -> Array:
    """The state from which `c`, fed the ``y`` of these ``[u; y]``, gives their ``u``.

    Each column of the signals gives a column. The first ``order / inputs`` steps fix the state.
    """
    with ctx.workprec(_BITS):
        return _state(c, signals, None)


def matching_input(c: Controller, signals: Iterator[arb_mat]) -> tuple[Array, Array]:
    """What an outside input must add to ``u`` and to the next state, for that impulse response."""
    with ctx.workprec(_BITS):
        u, y = _split(next(signals), len(c.H))
        direct = np.array((u - _balls(c.J) * y).tolist(), float)
        return direct, _state(c, signals, _balls(c.G) * y)


def matching_anti_windup(c: Controller, original: JointSystem) -> Controller:
    """With the L that makes its loop the original's, whatever the actuator cuts off."""
    return replace(c, L=matching_input(c, original.impulse(original.cut))[1]) if c.order else c


def _state(c: Controller, signals: Iterator[arb_mat], forced: arb_mat | None) -> Array:
    m, (F, G, H, J) = len(c.H), map(_balls, (c.F, c.G, c.H, c.J))
    row, rows, missing = H, [], []
    for both in itertools.islice(signals, c.order // m):
        u, y = _split(both, m)
        forced = arb_mat(c.order, y.ncols()) if forced is None else forced
        rows += row.tolist()
        missing += (u - H * forced - J * y).tolist()
        forced, row = (F * forced + G * y).mid(), (row * F).mid()
    try:
        return np.array(arb_mat(rows).solve(arb_mat(missing), algorithm="approx").tolist(), float)
    except (ValueError, ZeroDivisionError):
        raise InputError(
            "the controller is not one that convert() made. Convert it again."
        ) from None


def _split(signals: arb_mat, inputs: int) -> tuple[arb_mat, arb_mat]:
    rows = signals.tolist()
    return arb_mat(rows[:inputs]), arb_mat(rows[inputs:])


def _balls(array: Array) -> arb_mat:
    return arb_mat(exact.matrix(array))
