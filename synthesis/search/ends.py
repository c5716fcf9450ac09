"""The sensitivity at each end of the plant, and the gains by which the search judges it.

A loop can be robust at its outputs and fragile at its inputs, or the other way round. So each end
counts: every signal by itself, which no unit affects, and all its signals at once.
"""

from dataclasses import dataclass

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import adjoint
from synthesis.certificate.scaling import balancing

# Errors in all signals at once seldom take their worst phases together, so that peak counts less.
_ALL_AT_ONCE = 0.8
# Units are balanced as if no coupling were weaker than this: a candidate cannot keep an exact zero.
_LEAST_COUPLING = 0.03
# Where the plant's gain is above this, at a pole on the circle, its inputs' figures have no digits.
_HIGHEST_GAIN = 1e8


@dataclass(frozen=True, eq=False)
class End:
    """The sensitivity there is ``I + left Y right``, with ``Y = Phi^-1 Nc``."""

    left: Array
    right: Array

    def sensitivity(self, Y: Array) -> Array:
        return np.asarray(np.eye(self.left.shape[1]) + self.left @ Y @ self.right)

    def balanced(self, Y: Array) -> "End":
        """In the units in which this loop's signals disturb each other about equally."""
        units = balancing(np.abs(self.sensitivity(Y)).max(axis=0)[None] + _LEAST_COUPLING)[0]
        return End(units[:, None] * self.left, self.right / units)


def ends_of(N: Array, drive: Array, Y: Array) -> tuple[End, ...]:
    """The outputs and the inputs of the plant ``N drive^-1``, which for a single loop are alike."""
    outputs = End(N, np.eye(N.shape[1]))
    if N[0].size == 1:
        return (outputs,)
    U, sizes, Vh = np.linalg.svd(drive)
    usable = (sizes[:, -1:] * _HIGHEST_GAIN > np.abs(drive).max()) / np.maximum(sizes, 1e-100)
    inputs = End(drive, N @ (adjoint(Vh) * usable[:, None]) @ adjoint(U))
    return outputs.balanced(Y), inputs.balanced(Y)


def singular_values(matrices: Array) -> Array:
    """In falling order. Only those near the largest are accurate."""
    if matrices[0].size == 1:
        return np.abs(matrices[:, 0])
    wide = matrices if matrices.shape[1] <= matrices.shape[2] else adjoint(matrices)
    return np.sqrt(np.maximum(np.linalg.eigvalsh(wide @ adjoint(wide))[:, ::-1], 0))


def gains(S: Array) -> Array:
    """At each frequency: the size at each signal, then for several their singular values."""
    own = np.abs(np.diagonal(S, axis1=1, axis2=2))
    return own if S.shape[1] == 1 else np.hstack([own, _ALL_AT_ONCE * singular_values(S)])
