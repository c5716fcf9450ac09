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
# A law that needs a tilt above this multiple of its miss hardly feels one, and is left as it is.
_MOST_TILT = 10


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
    ports, taps, u = program.ports, program.layout.taps, history[-1].u
    moments = [history[0]] * (taps + 2 - len(history)) + list(history)[-taps - 2 :]

    def past(steps: list[Moment], results: Array | None = None) -> Past:
        signals = [
            np.concatenate([now.y, now.r[ports.references], *[before.u] * ports.echo])
            for before, now in itertools.pairwise(steps[-taps - 1 :])
        ]
        kept = [each.u if results is None else results for each in steps[-max(taps - 1, 1) :]]
        return Past(taps, tuple(signals[1:]), tuple(kept))

    def last(steps: list[Moment], results: Array | None = None) -> Array:
        """What the law gives for the last step, from those before it."""
        (before, now), earlier = steps[-2:], past(steps[:-1], results)
        signals = np.concatenate([now.y, now.r[ports.references], *[before.u] * ports.echo])
        return next_results(earlier, signals)

    def tilted(slope: Array) -> list[Moment]:
        return [m._replace(u=m.u - (len(moments) - i) * slope) for i, m in enumerate(moments, 1)]

    if not ports.gives_input:
        return past(moments, _at_rest(program, u, lambda results: last(moments, results)))
    if ports.echo and taps > 2:
        # A re-encrypting law predicts from many steps back. From inputs that it would not have
        # given itself, it would make up the whole difference at once, which is a bump.
        return past(tilted(_slope(program, u, lambda slope: last(tilted(slope)))))
    return past(moments)


def _slope(program: Program, u: Array, giving: Callable[[Array], Array]) -> Array:
    """The tilt of the earlier inputs at which the law gives `u`, if a slight one does."""
    # Every trial is always made, so that their number tells a server nothing.
    level = giving(0 * u)
    miss = np.abs(level - u).max()
    sizes = np.diag(program.ranges[-len(u) :] * _TRIAL_SHARE / program.layout.taps)
    lags = [(level - giving(0 * u + size[:, None]))[:, 0] / size.max() for size in sizes]
    slope = np.linalg.lstsq(np.transpose(lags), level - u)[0]
    return np.asarray(slope * (program.tolerance < miss >= np.abs(slope).max() / _MOST_TILT))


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
