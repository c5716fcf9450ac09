"""Ordinary designs with no integer constraint: starting points and baselines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, schur

from cipherloop_core.arrays import Array
from plants import Plant
from plants.units import Units, natural_units
from synthesis.controllers.controller import Controller
from synthesis.controllers.regulator import regulator
from synthesis.search.ends import ends_of, gains
from synthesis.search.family import Grid, Response, decay_rate

# Above these orders a Riccati equation is slow: few weights are tried, then only one.
_LARGE, _HUGE = 32, 96
# Weights on the output, relative to the plant's gain: the first two suit most plants.
_OUTPUT_WEIGHTS, _FURTHER_WEIGHTS = (1, 100), (0.1, 1e4)
# Where the plant's gain is read, in decay rates: two frequencies, as one may meet a zero.
_PROBES = np.array([0.1 + 1.3j, 0.1 + 3.1j])
# Enough to rank designs, as the poles' own angles are added.
_COARSE_ANGLES = np.geomspace(1e-5, np.pi, 120)


@dataclass(frozen=True, eq=False)
class Scaled:
    """The plant in its natural `units`, and the integrators that were asked for."""

    plant: Plant
    units: Units
    integrated: Array

    @classmethod
    def of(cls, plant: Plant, integral: bool, radius: float) -> "Scaled":
        decay = 1 - radius
        if plant.D.size > 1:
            # Signals are weighed near the crossover, which is never below an unstable pole.
            decay = max(decay, 1 - 1 / max(np.abs(np.linalg.eigvals(plant.A)).max(), 1))
        units = natural_units(plant, decay)
        scaled = units.applied(plant)
        A, B, C, D = scaled.A, scaled.B, scaled.C, scaled.D
        integrated = np.zeros(plant.inputs, bool)
        if integral:
            # With more inputs than outputs, an integrator on each could not all be observed.
            slow = C @ np.linalg.solve((1 + 1e-6j) * np.eye(len(A)) - A, B) + D
            integrated[qr(slow, pivoting=True)[2][: plant.outputs]] = True
        return cls(scaled, units, integrated)

    @cached_property
    def augmented(self) -> tuple[Array, Array, Array, Array]:
        """With ``z / (z - 1)`` before each integrated input."""
        p, pick = self.plant, np.eye(self.plant.inputs)[self.integrated]
        A = np.block([[p.A, p.B @ pick.T], [np.zeros((len(pick), p.order)), np.eye(len(pick))]])
        return A, np.vstack([p.B, pick]), np.hstack([p.C, p.D @ pick.T]), p.D


@dataclass(frozen=True, eq=False)
class Lqg:
    """State feedback ``u = K x`` and an observer with dynamics ``A + L C``, for a scaled plant."""

    scaled: Scaled
    K: Array
    L: Array

    @cached_property
    def poles(self) -> Array:
        A, B, C, _ = self.scaled.augmented
        return np.concatenate(
            [np.linalg.eigvals(A + B @ self.K), np.linalg.eigvals(A + self.L @ C)]
        )

    @cached_property
    def peak(self) -> float:
        """Peak sensitivity at either end, estimated at the poles' angles and on a coarse grid."""
        angles = np.concatenate([np.abs(np.angle(self.poles)), _COARSE_ANGLES])
        grid, Y = self._on_grid(np.exp(1j * angles), np.zeros(0))
        return float(max(gains(end.sensitivity(Y)).max() for end in grid.ends))

    def factors(self, z: Array) -> tuple[Array, Array]:
        """``M = I + K X`` and ``N = (C + D K) X + D``, with ``X = (z I - A - B K)^-1 B``."""
        return self._factors(z)[:2]

    def response(self, z: Array, edge: Array) -> Response:
        A, _, C, _ = self.scaled.augmented
        observer, (grid, Y) = A + self.L @ C, self._on_grid(z, edge)
        Phi, Phi_edge = (self._denominator(observer, points, abs(edge[0])) for points in (z, edge))
        return Response(grid, Phi, Phi_edge, Y)

    def controller(self) -> Controller:
        """For the plant in its own units."""
        scaled, (A, B, C, D) = self.scaled, self.scaled.augmented
        pick = np.eye(len(self.K))[scaled.integrated]
        F = A + B @ self.K + self.L @ (C + D @ self.K)
        return Controller(
            F=np.block([[F, np.zeros((len(F), len(pick)))], [pick @ self.K, np.eye(len(pick))]]),
            G=np.vstack([-self.L, np.zeros((len(pick), len(C)))]) / scaled.units.outputs,
            H=scaled.units.inputs[:, None] * np.hstack([self.K, pick.T]),
            dt=scaled.plant.dt,
            name="LQG",
        )

    def _factors(self, z: Array) -> tuple[Array, Array, Array]:
        """M, N and the `Grid.drive`."""
        A, B, C, D = self.scaled.augmented
        state, identity = _resolvent(A + B @ self.K, B, z), np.eye(len(self.K))
        M, integrals = identity + self.K @ state, state[:, self.scaled.plant.order :]
        return M, (C + D @ self.K) @ state + D, M + identity[:, self.scaled.integrated] @ integrals

    def _on_grid(self, z: Array, edge: Array) -> tuple[Grid, Array]:
        """The grid of these points, and this design's ``Phi^-1 Nc`` on it."""
        A, _, C, _ = self.scaled.augmented
        (M, N, drive), Y = self._factors(z), -self.K @ _resolvent(A + self.L @ C, self.L, z)
        return Grid(z, edge, M, N, np.ones(len(z)), drive, ends_of(N, drive, Y)), Y

    def _denominator(self, observer: Array, z: Array, radius: float) -> Array:
        """The ``Phi`` that this design has when written as a fraction of polynomials."""
        m = len(self.K)
        if m == 1:
            return np.prod(1 - np.linalg.eigvals(observer) / z[:, None], axis=1)[:, None, None]
        degree, rows = -(-len(observer) // m), [self.K]
        for _ in range(degree):
            rows.insert(0, rows[0] @ observer)
        top = -rows[0] @ np.linalg.pinv(np.vstack(rows[1:]), 1e-10)
        if (
            np.abs(np.linalg.eigvals(np.vstack([-top, np.eye((degree - 1) * m, degree * m)]))).max()
            >= radius
        ):
            top = np.zeros_like(top)
        return np.eye(m) + top @ delayed(np.eye(m)[None], z, range(1, degree + 1))


def lqg_designs(scaled: Scaled, radius: float, few: bool = False) -> list[Lqg]:
    """Designs over a range of weights with their poles inside `radius`, the most robust first."""
    A, B, C, _ = scaled.augmented
    slowest, few = decay_rate(radius), few or len(A) > _LARGE
    # Weights are relative to the plant's gain at the bandwidth that the radius asks for.
    probes = np.exp(slowest * _PROBES)
    gain = max(np.linalg.norm(C @ _resolvent(A, B, probes), 2, axis=(1, 2)).min(), 1e-30)

    def feedbacks(A: Array, B: Array, C: Array) -> list[Array]:
        seen, states = (C.T @ C + 1e-9 * np.eye(len(A))) / gain**2, np.eye(len(A))
        costs = [*(weight * seen for weight in _OUTPUT_WEIGHTS), states]
        if not few:
            costs += [*(weight * seen for weight in _FURTHER_WEIGHTS), slowest**2 * states]
        costs = costs[:1] if len(A) > _HUGE else costs
        return [K for Q in costs if (K := regulator(A, B, Q, radius)) is not None]

    observers = feedbacks(A.T, C.T, B.T)
    designs = [Lqg(scaled, K, L.T) for K in feedbacks(A, B, C) for L in observers]
    return sorted(designs, key=lambda design: round(np.log(design.peak), 4))


def _resolvent(A: Array, B: Array, z: Array) -> Array:
    """``(z I - A)^-1 B`` at each z."""
    if len(A) <= _LARGE:
        return np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B[None])
    # One Schur form, then back-substitution for all frequencies at once.
    T, U = schur(A, output="complex")
    X = np.repeat((U.conj().T @ B)[:, None], len(z), axis=1)
    for i in reversed(range(len(A))):
        X[i] = (X[i] + np.tensordot(T[i, i + 1 :], X[i + 1 :], 1)) / (z - T[i, i])[:, None]
    return np.tensordot(U, X, 1).transpose(1, 0, 2)


def delayed(values: Array, z: Array, lags: range) -> Array:
    """``z^-lag values`` for each lag, stacked by rows."""
    shifts = z[:, None] ** -np.array(lags)
    return (shifts[:, :, None, None] * values[:, None]).reshape(len(z), -1, values.shape[2])
