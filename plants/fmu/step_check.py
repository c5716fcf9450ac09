"""Hold a linear model against a small step on the FMU itself."""

from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np

from cipherloop_core.arrays import Array
from plants.fmu.messages import Setup
from plants.fmu.process import MOST_PROCESSES, Fleet, FmuError
from plants.linear import Plant

# The responses agree if they are within this share of their peak.
AGREES = 0.02
# Steps are these shares of each input's size: nothing else says what is small for the model.
_SHARES = (1e-3, 1e-5, 1e-7, 1e-1)
# They last for three of the slowest time constants, or until an unstable mode has grown so much.
_LEAST_STEPS, _MOST_STEPS, _GROWTH = 10, 200, 10
# A response is judged by at least this share of what any input does to that output, and of its
# value.
_BESIDE_OTHERS, _ROUNDING = 1e-3, 1e-12
# A point that was typed with a few digits may drift by this share.
_TYPED = 1e-3


@dataclass(frozen=True)
class Mismatch:
    """The worst `share` of its peak by which a response is off, and after a step in which input.

    `drift` is how far y moved with no step, if that is more than a usual step moves it.
    """

    share: float
    input: str
    failure: str | None
    drift: float = 0


def step_mismatch(setup: Setup, linear: Plant, x: Array, u: Array, y: Array) -> Mismatch:
    """At the point of rest x, u, y. Each input is judged by the step that suits it best.

    Steps up and down are also judged by their difference, in which a square term cancels.
    """
    unit, failure, drift = _unit_responses(linear), None, 0.0
    sizes = np.maximum(np.abs(u), [each.nominal for each in setup.inputs])
    best = np.full(len(u), np.inf)
    for share in _SHARES:
        steps, seen = share * sizes, []
        for sign in (1, -1):
            try:
                outputs = _outputs(setup, x, u, sign * steps, len(unit))
            except FmuError as error:
                failure = str(error)
                continue
            seen.append(sign * (outputs[..., 1:] - outputs[..., :1]))
            moved = abs(outputs[..., 0] - y).max(axis=0)
            usual = abs(unit * _SHARES[0] * sizes).max(axis=(0, 2)) + _TYPED * abs(y)
            drift = float(moved.max(initial=0, where=moved > usual))
            for responses in (seen[-1], np.mean(seen, axis=0)):
                best = np.fmin(best, _apart(responses, unit * steps, y))
            if best.max() <= AGREES:
                return Mismatch(best.max(), setup.inputs[best.argmax()].name, None, drift)
    return Mismatch(best.max(), setup.inputs[best.argmax()].name, failure, drift)


def _unit_responses(linear: Plant) -> Array:
    """By step, output and input."""
    radii = np.abs(np.linalg.eigvals(linear.A))
    steps = float(_MOST_STEPS)
    with suppress(ZeroDivisionError), np.errstate(divide="ignore"):
        rate = float(np.log(radii.max()))
        steps = max(np.log(_GROWTH) / rate, 2) if rate > 0 else max(-3 / rate, _LEAST_STEPS)
    state, responses = np.zeros(linear.B.shape), []
    for _ in range(int(min(steps, _MOST_STEPS))):
        state = linear.A @ state + linear.B
        responses.append(linear.C @ state)
    return np.array(responses)


def _outputs(setup: Setup, x: Array, u: Array, steps: Array, count: int) -> Array:
    """By step, output and instance. The first instance's input stays, which shows any drift."""
    inputs, outputs, parts = u + np.vstack([0 * u, np.diag(steps)]), len(setup.outputs), []
    for first in range(0, len(inputs), MOST_PROCESSES):
        own, rows = inputs[first : first + MOST_PROCESSES], []
        starts = (np.tile(part, (len(own), 1)) for part in (x, u))
        with closing(Fleet(setup, len(own), *starts)) as fleet:
            fleet.read()
            for _ in range(count):
                fleet.step(own)
                rows.append(fleet.read()[:, :outputs].T)
        parts.append(np.array(rows))
    return np.concatenate(parts, axis=2)


def _apart(seen: Array, expected: Array, y: Array) -> Array:
    """For each input. A step that moves nothing by more than rounding shows nothing."""
    with np.errstate(all="ignore"):
        peaks, noise = np.maximum(abs(seen), abs(expected)).max(axis=0), _ROUNDING * abs(y)[:, None]
        least = _BESIDE_OTHERS * peaks.max(axis=1, keepdims=True) + noise + 1e-300
        shares = (abs(seen - expected).max(axis=0) / np.maximum(peaks, least)).max(axis=0)
    return np.asarray(shares if (peaks > noise).any() else shares + np.inf)
