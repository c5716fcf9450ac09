"""Units for a plant's inputs, outputs and states that follow from the plant itself.

In them a plant is the same, up to rounding, whether its pressure was given in Pa or in bar.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import equilibrate, resolvent
from plants.linear import Plant

# Sizes are read at these radians a sample: the three decades that hold most bandwidths; or, for a
# loop whose slowest decay is known, these multiples of it, between which its crossover lies.
_ANY_BAND, _LOOP_BAND = (1.3e-3, 1.3), (1.5, 15)
# They are read this far off the unit circle, so that no resonance or integrator decides alone.
_OFF_CIRCLE, _POINTS = 0.1, 7
# A coupling this far below the terms that it is the sum of is rounding.
_DUST = 1e-12


@dataclass(frozen=True, eq=False)
class Units:
    """Each signal in the user's units is this many times the same in natural ones."""

    inputs: Array
    outputs: Array
    states: Array

    def applied(self, plant: Plant) -> Plant:
        x, y = self.states[:, None], self.outputs[:, None]
        A, C = plant.A * (self.states / x), plant.C * self.states / y
        return Plant(A, plant.B * self.inputs / x, C, plant.D * self.inputs / y, plant.dt)


@lru_cache(8)
def natural_units(plant: Plant, decay: float | None = None) -> Units:
    """The entries of the transfer matrix get as equal in size as they can; each state is as easily
    reached as seen; and B and C have norm 1. `decay` is one less the loop's pole radius.
    """
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    band = _ANY_BAND if decay is None else np.minimum(decay * np.array(_LOOP_BAND), 3)
    points = np.exp((_OFF_CIRCLE + 1j) * np.geomspace(band[0], band[1], _POINTS))
    with np.errstate(all="ignore"):
        reached, seen = resolvent(A, B, points), resolvent(A.T, C.T, points)
        gains = np.abs(C @ reached + D)
        terms = np.abs(seen.transpose(0, 2, 1)) @ np.abs(A) @ np.abs(reached)
        coupled = (gains > _DUST * (terms + np.abs(C) @ np.abs(reached))).any(axis=0)
        outputs, columns = equilibrate(np.where(coupled, _typical(gains), 0))
        into = _typical(np.linalg.norm(reached / columns, axis=2))
        out = _typical(np.linalg.norm(seen / outputs, axis=2))
        # A state that is only reached, or only seen, gets that size alone to be 1.
        states = np.where(into * out > 0, np.sqrt(into / out), np.where(out > 0, 1 / out, into))
        states = _usable(states)
        inputs = 1 / columns / np.linalg.norm(B / columns / states[:, None])
        outputs = outputs * np.linalg.norm(C * states / outputs[:, None])
    return Units(_usable(inputs), _usable(outputs), states)


def _typical(sizes: Array) -> Array:
    """The geometric mean over the points."""
    return np.asarray(np.exp(np.log(sizes).mean(axis=0)))


def _usable(scales: Array) -> Array:
    return np.where((scales > 1e-100) & (scales < 1e100), scales, 1.0)
