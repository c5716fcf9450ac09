"""Integer points near a real one, in a skewed metric."""

import numpy as np
from flint import fmpz_mat

from cipherloop_core.arrays import Array

# FLINT reduces integers, so the basis is rounded with this many steps in its smallest pivot.
_RESOLUTION = 2.0**24
# In a reduced basis a near point lies within two of the rounded coordinate.
_OFFSETS = np.arange(-2, 3)


def near_points(metric: Array, target: Array, count: int) -> list[Array]:
    """Up to `count` integer x that make ``|metric x - target|`` small, the nearest first.

    `metric` is upper triangular. The basis is LLL-reduced, then a beam follows Babai's rounding.
    """
    size = len(target)
    if size == 0:
        return [np.zeros(0)]
    scale = _RESOLUTION / np.abs(np.diag(metric)).min()
    rows = fmpz_mat([[int(entry) for entry in row] for row in np.rint(metric.T * scale)])
    reduced, transform = (np.array(m.tolist(), float) for m in rows.lll(transform=True))
    rotation, triangle = np.linalg.qr(reduced.T / scale)
    points, rest, cost = np.zeros((1, size)), (rotation.T @ target)[None], np.zeros(1)
    for i in reversed(range(size)):
        centre = rest[:, i] / triangle[i, i]
        choices = np.rint(centre)[:, None] + _OFFSETS
        costs = cost[:, None] + ((choices - centre[:, None]) * triangle[i, i]) ** 2
        kept = np.argsort(costs, axis=None, kind="stable")[:count]
        parents, chosen = kept // choices.shape[1], choices.ravel()[kept]
        points, cost = points[parents], costs.ravel()[kept]
        points[:, i] = chosen
        rest = rest[parents] - np.outer(chosen, triangle[:, i])
    return list(points @ transform)
