"""Optimal state feedback, which by duality also gives observers."""

import warnings

import numpy as np
from scipy.linalg import solve_discrete_are

from cipherloop_core.arrays import Array


def regulator(A: Array, B: Array, Q: Array, radius: float) -> Array | None:
    """The gain K for ``u = K x`` that minimises ``x' Q x + u' u`` with poles inside `radius`."""
    A, B, R = A / radius, B / radius, np.eye(B.shape[1])
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            X = solve_discrete_are(A, B, (Q + Q.T) / 2, R)
            K = -np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)
            return K if np.abs(np.linalg.eigvals(A + B @ K)).max() < 1 else None
    except (np.linalg.LinAlgError, ValueError):
        return None
