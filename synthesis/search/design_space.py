"""The controllers that `design` searches, around ordinary LQG designs for the same plant."""

import numpy as np

from cipherloop_core.arrays import Array
from synthesis.certificate.closed_loop import resolving_angles
from synthesis.controllers.controller import Controller
from synthesis.search.family import Family
from synthesis.search.lqg import Lqg, delayed

# Grid points lie this share of the distance to the nearest pole or zero apart.
_GRID_STEP = 0.4
# A zero beyond this modulus leaves no sharp feature on either circle.
_NEAR_ZERO = 1.5
# The finest spacing, in units of 1 - radius. Poles come closer to the edge than to the circle.
_FINEST, _FINEST_ON_EDGE = 1 / 2, 1 / 8


class DesignSpace:
    """Families of every degree, on the grid and in the coprime factors of one LQG design."""

    def __init__(self, lqg: Lqg, radius: float, strictly_proper: bool, zeros: Array) -> None:
        self.zeros, self._scaled = zeros, lqg.scaled
        self.controller_poles = np.linalg.eigvals(lqg.controller().F)
        self._first_lag = int(strictly_proper)
        features = np.concatenate([lqg.poles, zeros[np.abs(zeros) < _NEAR_ZERO]])
        self._z = np.exp(1j * resolving_angles(features, 1.0, _GRID_STEP, (1 - radius) * _FINEST))
        self._edge = radius * np.exp(
            1j * resolving_angles(features, radius, _GRID_STEP, (1 - radius) * _FINEST_ON_EDGE)
        )
        self.reference = lqg.response(self._z, self._edge)
        self._edge_factors = lqg.factors(self._edge)

    def family(self, degree: int) -> Family:
        """``Dc = I + sum D_j z^-j`` and ``Nc = sum N_j z^-j`` up to `degree`, with integer D_j."""
        plant, grid = self._scaled.plant, self.reference.grid
        m, p, lags = plant.inputs, plant.outputs, range(self._first_lag, degree + 1)
        # An integrator takes up one degree of its column of Dc.
        free = np.ones((degree, m), bool)
        free[-1] = ~self._scaled.integrated

        def regressors(z: Array, M: Array, N: Array) -> Array:
            integers = delayed(M, z, range(1, degree + 1))[:, free.ravel()]
            return np.concatenate([-delayed(N, z, lags), integers, M], axis=1)

        def matrices(theta: Array) -> tuple[Array, Array, Array]:
            """F, G and J of the block observer form, whose H is ``[I 0 ...]``."""
            Nc, Dc = np.zeros((degree + 1, m, p)), np.zeros((degree + 1, m, m))
            Nc[lags.start :] = theta[:, :reals].reshape(m, -1, p).transpose(1, 0, 2)
            Dc[0] = np.eye(m)
            Dc[1:].transpose(0, 2, 1)[free] = theta[:, reals:-m].T
            Dc[1:] -= Dc[:-1] * self._scaled.integrated
            F = np.eye(degree * m, k=m)
            F[:, :m] = -Dc[1:].reshape(-1, m)
            return F, Nc[1:].reshape(-1, p) + F[:, :m] @ Nc[0], Nc[0]

        def closed(theta: Array) -> Array:
            # Either J or D is zero.
            (F, G, J), (A, B, C, D) = matrices(theta), (plant.A, plant.B, plant.C, plant.D)
            loop = np.zeros((len(A) + len(F),) * 2)
            loop[: len(A), : len(A) + m] = np.hstack([A + B @ J @ C, B])
            F[:, :m] += G @ D
            loop[len(A) :] = np.hstack([G @ C, F])
            return loop

        def controller(theta: Array) -> Controller:
            F, G, J = matrices(theta)
            gain = self._scaled.units.inputs[:, None] / self._scaled.units.outputs
            # The states take the units of the first input, so that one loop has H = [1 0 ...].
            H = gain[:, :1] / gain[0, 0] * np.eye(m, len(F))
            return Controller(F=F, G=G * gain[0], H=H, J=J * gain, dt=plant.dt)

        reals = len(lags) * p
        Phi = regressors(self._z, grid.M, grid.N)
        Nc = np.zeros((*Phi.shape[:2], p), complex)
        Nc[:, :reals] = delayed(np.eye(p)[None], self._z, lags)
        edge = regressors(self._edge, *self._edge_factors)
        return Family(grid, degree * m, reals, Phi, edge, Nc, closed, controller)
