"""Numerical tools whose results do not depend on the units of a matrix's rows and columns."""

import numpy as np

from cipherloop_core.arrays import Array

# What NumPy, SciPy and FLINT raise when a matrix is singular or a number is no longer finite.
NUMERICAL_FAILURES = (np.linalg.LinAlgError, ValueError, ArithmeticError, RuntimeError)


def equilibrate(sizes: Array) -> tuple[Array, Array]:
    """Row and column factors whose products fit the nonzero `sizes`, by least squares in logs."""
    height, width = sizes.shape
    i, j = np.nonzero(np.isfinite(sizes) & (sizes > 0))
    system = np.hstack([np.eye(height)[i], np.eye(width)[j]])
    factors = np.exp(np.linalg.lstsq(system, np.log(sizes[i, j]), rcond=1e-9)[0])
    return factors[:height], factors[height:]


def resolvent(A: Array, B: Array, points: Array) -> Array:
    """``(z I - A)^-1 B`` at each point z, accurate entry by entry.

    One step of refinement makes up for pivots that a bad scaling misled.
    """
    result = np.empty((len(points), *B.shape), complex)
    step = max(2**20 // (A.size + 1), 1)
    for start in range(0, len(points), step):
        shifted = points[start : start + step, None, None] * np.eye(len(A)) - A
        solution = np.linalg.solve(shifted, B[None])
        result[start : start + step] = solution + np.linalg.solve(shifted, B - shifted @ solution)
    return result


def inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[1] == 1 else np.linalg.inv(matrices)


def adjoint(matrices: Array) -> Array:
    return matrices.conj().transpose(0, 2, 1)
