"""The gain of a square matrix in the units that make it least."""

import numpy as np

from cipherloop_core.arrays import Array

# Each stage lowers a norm that is nearer to the largest singular value than the last.
_POWERS, _STEPS = (8, 32, 128), 12
# A triangular matrix would have one unit grow without end.
_FARTHEST = 1e40
# Balancing ends once no unit moves by this share.
_SETTLED = 1e-3


def balancing(matrices: Array) -> Array:
    """For each M, the diagonal of the D that gives ``D M D^-1`` the least sum of squares."""
    size = matrices.shape[1]
    squares, weights = np.abs(matrices) ** 2 * (1 - np.eye(size)), np.ones(matrices.shape[:2])
    for _ in range(_STEPS * (size - 1)):
        before = weights.copy()
        for i in range(size):
            row, column = (squares[:, i] / weights).sum(1), (squares[:, :, i] * weights).sum(1)
            ratio = np.sqrt(column + 1e-300) / np.sqrt(row + 1e-300)
            weights[:, i] = np.minimum(np.maximum(ratio, _FARTHEST**-2), _FARTHEST**2)
        if np.abs(weights / before - 1).max() < _SETTLED:
            break
    return np.sqrt(weights)


def least_gain(matrices: Array) -> Array:
    """For each matrix M, the least ``|D M D^-1|`` over diagonal D, to about a thousandth.

    That is the usual upper bound on the structured singular value. Osborne's balancing first takes
    the units out, and is exact for two signals. Then each unit moves until its row and its column
    have equal shares in the largest singular values.
    """
    size, units = matrices.shape[1], balancing(matrices)
    least = np.linalg.norm(matrices, 2, axis=(1, 2))
    M = matrices * (units[:, :, None] / units[:, None])
    for power in np.repeat(_POWERS, _STEPS) if size > 2 else ():
        U, gains, Vh = np.linalg.svd(M)
        least = np.minimum(least, gains[:, 0])
        weights = (gains / (gains[:, :1] + 1e-300))[:, None] ** power
        rows, columns = ((np.abs(v) ** 2 * weights).sum(axis=2) + 1e-30 for v in (U, Vh.mT))
        move = (columns / rows) ** (1 / (2 * power))
        M = M * (move[:, :, None] / move[:, None])
    return np.minimum(least, np.linalg.norm(M, 2, axis=(1, 2)))
