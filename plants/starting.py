"""The state in which a plant rests with a given output."""

import numpy as np
from scipy.linalg import null_space

from cipherloop_core.arrays import Array
from plants.linear import Plant
from plants.simulated import Simulated
from plants.units import natural_units

# In natural units, a direction of rest that moves the outputs by less than this does not move them.
_UNSEEN = 1e-10
# With more outputs than inputs, outputs that were typed with a few digits match to this share.
_TYPED = 1e-3


def at_rest_with(plant: Plant | Simulated, y: Array) -> tuple[Array, Array] | None:
    """The state, and the constant input that holds it; None if there are none.

    All are deviations from the operating point. Of several such states, it is one near that point.
    """
    return _of_linear(plant, y) if isinstance(plant, Plant) else plant.at_rest_with(y)


def _of_linear(plant: Plant, y: Array) -> tuple[Array, Array] | None:
    units, n = natural_units(plant), plant.order
    scaled, y = units.applied(plant), y / units.outputs
    motion = np.hstack([scaled.A - np.eye(n), scaled.B])
    # A slow state moves little in a step, and must rest all the same.
    speeds = np.linalg.norm(motion, axis=1, keepdims=True)
    rests = null_space(motion / np.where(speeds > 0, speeds, 1))
    seen = np.hstack([scaled.C, scaled.D]) @ rests
    left, gains, right = np.linalg.svd(seen, full_matrices=False)
    kept = gains > _UNSEEN
    weights = right[kept].T @ (left[:, kept].T @ y / gains[kept])
    if np.linalg.norm(seen @ weights - y) > _TYPED * np.linalg.norm(y):
        return None
    point = rests @ weights
    return point[:n] * units.states, point[n:] * units.inputs
