"""The past from which a controller takes over a running plant with no bump.

A controller's state is its recent signals and results. Filled with what the plant really did, the
controller goes on as if it had been in charge, and that needs no gain.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from cipherloop_core.arrays import Array
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.past import Past

# A trial may take the results this share beyond their range, for which every plan has room.
_TRIAL_SHARE = 0.1


class Moment(NamedTuple):
    """One step's measurements, references and applied inputs, with a column for each loop."""

    y: Array
    r: Array
    u: Array


def past_from(
    program: Program, history: Sequence[Moment], next_results: Callable[[Past, Array], Array]
) -> Past:
    """`history` is oldest first, and its first moment stands for all earlier ones.

    `next_results` gives what follows a past for some signals. It is asked only where the history
    itself will not do: for results that are states, and for a law that looks far back.
    """
    ports, taps, (y, r, u) = program.ports, program.layout.taps, history[-1]
    signals = np.concatenate([y, r[ports.references], *[u] * ports.echo])
    if not ports.gives_input:

        def resting(results: Array) -> Past:
            return Past(taps, (signals,) * (taps - 1), (results,) * max(taps - 1, 1))

        return resting(_at_rest(program, u, lambda v: next_results(resting(v), signals)))
    if not (ports.echo and taps > 2):
        return _lived(program, history)

    # A re-encrypting law predicts from many steps back. From a history that it would not have made
    # itself, it would make up the whole difference at once, which is a bump.
    def ramp(slope: Array) -> Past:
        return _lived(program, [Moment(y, r, u - back * slope) for back in range(taps, -1, -1)])

    return ramp(_slope(program, u, lambda slope: next_results(ramp(slope), signals)))


def _lived(program: Program, history: Sequence[Moment]) -> Past:
    ports, taps = program.ports, program.layout.taps
    moments = [history[0]] * (taps + 1 - len(history)) + list(history)[-taps - 1 :]
    channels = [
        np.concatenate([now.y, now.r[ports.references], *[before.u] * ports.echo])
        for before, now in itertools.pairwise(moments[1:])
    ]
    return Past(taps, tuple(channels), tuple(each.u for each in moments[-max(taps - 1, 1) :]))


def _slope(program: Program, u: Array, following: Callable[[Array], Array]) -> Array:
    """The change in a step at which inputs that have led up to `u` would go on."""
    level = following(0 * u)
    if np.abs(level - u).max() <= program.tolerance:
        return 0 * u
    sizes = np.diag(program.ranges[-len(u) :] * _TRIAL_SHARE / program.layout.taps)
    lags = [(level - following(0 * u + size[:, None]))[:, 0] / size.max() for size in sizes]
    return np.asarray(np.linalg.lstsq(np.eye(len(u)) + np.transpose(lags), level - u)[0])


def _at_rest(program: Program, u: Array, following: Callable[[Array], Array]) -> Array:
    """The states that give `u`, and that change least if they have long been constant."""
    rows, output, size = program.layout.rows, program.ports.output, program.ranges[-1] / 2
    zero = np.zeros((rows, u.shape[1]))
    drift = following(zero)
    # The sum of the feedback, which is integer.
    kept = [(following(zero + size * unit[:, None]) - drift)[:, 0] / size for unit in np.eye(rows)]
    leak, free = np.eye(rows) - np.rint(kept).T, null_space(output)
    giving = np.linalg.lstsq(output, u)[0]
    return np.asarray(giving + free @ np.linalg.lstsq(leak @ free, drift - leak @ giving, 1e-9)[0])
