"""How much more an encryption error can do in a loop that saturates.

Let e be the error that the linear bound covers, and T the response of the wanted input to the cut.
The two loops' wanted inputs differ by ``w = e + T c``, where c is the difference of their cuts. The
rehearsal shows where the plaintext loop is beyond a limit by more than the tolerance: there
``c = -w``. Where it is as far inside, ``c = 0``. At the few other steps ``|c| <= |w|``. That is a
linear system over the saturated steps, and its rows' 1-norms bound w. The pattern holds as long as
w stays within the tolerance, so by induction it does if the bound says so.
"""

import numpy as np
from scipy.linalg import solve_triangular

from cipherloop_core.arrays import Array
from encrypted_runtime.loop.limits import Limits
from plants import Plant
from synthesis import Controller

# The system is solved densely, so it is tried only up to so many steps, and so many saturated ones.
LONGEST_PROOF = 20_000
_MOST_SATURATED, _MOST_NUMBERS = 2000, 2e7


def amplification(response: Array, wanted: Array, limits: Limits, tolerance: float) -> float:
    """The largest ``|w| / |e|``; infinite if it cannot be worked out.

    `wanted` has a row a step. `response` is T: (steps after the cut, wanted input, cut input).
    """
    steps, m = wanted.shape
    beyond = np.maximum(limits.low.T - wanted, wanted - limits.high.T).ravel()
    near = np.flatnonzero(beyond >= -tolerance)
    if len(near) > _MOST_SATURATED or len(near) * wanted.size > _MOST_NUMBERS:
        return np.inf
    padded, rows = np.vstack([response, np.zeros((steps, m, m))]), np.arange(wanted.size)[:, None]
    T = padded[np.maximum(rows // m - near // m, 0), rows % m, near % m]
    sure, unsure = beyond[near] > tolerance, beyond[near] <= tolerance
    if sure.any():
        inner = np.eye(sure.sum()) + T[near[sure]][:, sure]
        closed = solve_triangular(inner, T[:, sure].T, trans="T", lower=True, check_finite=False).T
    else:
        closed = T[:, sure]
    direct = 1 + np.abs(closed).sum(axis=1)
    open_ = np.abs(T[:, unsure] - closed @ T[near[sure]][:, unsure])
    at_unsure = np.zeros(unsure.sum())
    for i, row in enumerate(near[unsure]):
        at_unsure[i] = direct[row] + open_[row] @ at_unsure
    return float(np.nan_to_num(direct + open_ @ at_unsure, nan=np.inf).max())


def cut_response(plant: Plant, c: Controller, takes_cut: bool, steps: int) -> Array:
    """T, for a plant with no feedthrough under a controller that is `Conditions.running`."""
    m = plant.inputs
    P, Q = (part[:, -m:] if takes_cut else np.zeros((len(part), m)) for part in (c.P, c.Q))
    x, z, cut, response = plant.B, np.zeros_like(P), np.eye(m), np.zeros((steps, m, m))
    for u in response[1:]:
        y = plant.C @ x
        u[:] = c.H @ z + c.J @ y + Q @ cut
        x, z, cut = plant.A @ x + plant.B @ u, c.F @ z + c.G @ y + P @ cut, 0 * cut
    return response
