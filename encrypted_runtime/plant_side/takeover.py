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


class Moment(NamedTuple):
    """One step's measurements, references and applied inputs, with a column for each loop."""

    y: Array
    r: Array
    u: Array


def past_from(
    program: Program, history: Sequence[Moment], next_results: Callable[[Past, Array], Array]
) -> Past:
    """`history` is oldest first, and its first moment stands for all earlier ones.

    `next_results` gives what follows a past for some signals. It is asked only if the results are
    states, which the inputs do not show.
    """
    ports, taps = program.ports, program.layout.taps
    if not ports.gives_input:
        y, r, u = history[-1]
        signals = np.concatenate([y, r[ports.references]])

        def resting(results: Array) -> Past:
            return Past(taps, (signals,) * (taps - 1), (results,) * max(taps - 1, 1))

        return resting(_at_rest(program, u, lambda v: next_results(resting(v), signals)))
    if ports.echo:
        # Such a law predicts from many steps back. It would make up at once for all that the other
        # controller did differently since then, which is a bump.
        history = history[-1:]
    moments = [history[0]] * (taps + 1 - len(history)) + list(history)[-taps - 1 :]
    channels = [
        np.concatenate([now.y, now.r[ports.references], *[before.u] * ports.echo])
        for before, now in itertools.pairwise(moments[1:])
    ]
    return Past(taps, tuple(channels), tuple(each.u for each in moments[-max(taps - 1, 1) :]))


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
