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


@dataclass(frozen=True)
class Mismatch:
    """The worst `share` of its peak by which a response is off, and after a step in which input."""

    share: float
    input: str
    failure: str | None


def step_mismatch(setup: Setup, linear: Plant, x: Array, u: Array, y: Array) -> Mismatch:
    """At the point of rest x, u, y. Each input is judged by the step that suits it best.

    Steps up and down are also judged by their difference, in which a square term cancels.
    """
    unit, failure = _unit_responses(linear), None
    sizes = np.maximum(np.abs(u), [each.nominal for each in setup.inputs])
    best = np.full(len(u), np.inf)
    for share in _SHARES:
        steps, seen = share * sizes, []
        for sign in (1, -1):
            try:
                seen.append(sign * _responses(setup, x, u, sign * steps, len(unit)))
            except FmuError as error:
                failure = str(error)
                continue
            for responses in (seen[-1], np.mean(seen, axis=0)):
                best = np.fmin(best, _apart(responses, unit * steps, y))
            if best.max() <= AGREES:
                return Mismatch(best.max(), setup.inputs[best.argmax()].name, None)
    return Mismatch(best.max(), setup.inputs[best.argmax()].name, failure)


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


def _responses(setup: Setup, x: Array, u: Array, steps: Array, count: int) -> Array:
    """Beside an instance whose input stays, which takes out any drift."""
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
    seen = np.concatenate(parts, axis=2)
    return np.asarray(seen[..., 1:] - seen[..., :1])


def _apart(seen: Array, expected: Array, y: Array) -> Array:
    """For each input. A step that moves nothing by more than rounding shows nothing."""
    with np.errstate(all="ignore"):
        peaks, noise = np.maximum(abs(seen), abs(expected)).max(axis=0), _ROUNDING * abs(y)[:, None]
        least = _BESIDE_OTHERS * peaks.max(axis=1, keepdims=True) + noise + 1e-300
        shares = (abs(seen - expected).max(axis=0) / np.maximum(peaks, least)).max(axis=0)
    return np.asarray(shares if (peaks > noise).any() else shares + np.inf)
