"""Powers of two, for the numbers of a plan that would otherwise give the gains away.

A scale that balances two errors is a known function of the gains, and so is the range of what a
controller can want. Each is rounded before the bound is computed, so the bound covers what runs.
"""

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array


def power_below(values: ArrayLike) -> Array:
    """The largest powers of two that are not above these. Zero stays zero."""
    fraction, exponent = np.frexp(np.asarray(values, float))
    return np.asarray(np.ldexp(np.sign(fraction) / 2, exponent))


def power_above(values: ArrayLike) -> Array:
    """The smallest powers of two that are not below these. Zero stays zero."""
    below = power_below(values)
    return np.where(below < np.asarray(values), 2 * below, below)


def nearest_power(values: ArrayLike) -> Array:
    """Nearest by ratio, which is what an error that goes as ``a / s + b s`` prefers."""
    return power_below(np.sqrt(2) * np.asarray(values))
