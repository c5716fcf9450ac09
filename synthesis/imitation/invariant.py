"""The part of a state matrix that has certain of its poles, even if others equal them."""

import numpy as np
from scipy.linalg import lapack, matrix_balance, schur
from scipy.optimize import linear_sum_assignment

from cipherloop_core.arrays import Array


def leading(F: Array, poles: Array) -> tuple[Array, Array, Array, int]:
    """A real Schur form ``U T U'`` of F in the units `scale`, with `poles` in its first states.

    Repeated poles come out differently from each routine. So each of `poles` takes the nearest
    place on the diagonal that is still free, and half of a complex pair brings the other.
    """
    F, (scale, _) = matrix_balance(F.astype(float), permute=False, separate=True)
    T, U = schur(F)
    turns = np.sqrt(np.abs(np.diag(T, 1) * np.diag(T, -1)))
    found = np.diag(T) + 1j * (np.append(turns, 0) - np.append(0, turns))
    chosen = np.zeros(len(F), np.int32)
    chosen[linear_sum_assignment(np.abs(poles[:, None] - found))[1]] = 1
    T, U, _, _, count, _, _, failed = lapack.dtrsen(chosen, T, U, job="N")
    if failed:
        raise np.linalg.LinAlgError("the poles are too close to others to be set apart")
    return T, U, scale, count
