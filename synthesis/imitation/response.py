"""A candidate's loop on the two circles: its figures, its stability, and their gradient.

With ``W = (gamma - Y P)^-1``, noise reaches the input through ``W Y`` and a load through
``W gamma``. So ``dS = P W dY S``, ``d(K S) = W dY S`` and ``d(P S) = P W dY P S``; and the
sensitivity at the inputs, ``W gamma``, changes by ``W dY P S``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import adjoint, inverse
from synthesis.certificate.delay_margin import blended_margin
from synthesis.certificate.figures import FAITHFUL_RATIOS
from synthesis.imitation.original import Original

# The worst of the figures is smoothed to this norm. An RMS counts as so many points of the peak.
_POWER, _RMS_POINTS = 40, 10
# The weight of the barrier that keeps added poles off the edge: it should matter only close to it.
_BARRIER = 0.03
# Between two points of the edge the loop's polynomial may turn this far, and still be followed.
_LONGEST_TURN = 2.2


class Frame:
    """What all candidates of one degree share. Their inputs are rotated by `basis`, and
    `integrated` of them have an integrator.
    """

    def __init__(self, original: Original, basis: Array, degree: int, integrated: int = 0) -> None:
        self.original, self.basis, self.degree = original, basis, degree
        self.modes = original.modes(degree, integrated)
        unit, edge = original.circles(degree)
        self.z, self.count = np.append(unit.z, edge.z), len(unit.z)
        self.P, self.K = np.vstack([unit.P, edge.P]) @ basis, basis.T @ np.vstack([unit.K, edge.K])
        self.powers = self.z[:, None] ** -np.arange(degree + 1)
        self.angles = np.angle(unit.z)
        self.widths = np.diff([0, *(self.angles[1:] + self.angles[:-1]) / 2, np.pi]) / np.pi
        # Dividing by this leaves of det(gamma - Y P) the polynomial of the added poles.
        own = (1 - original.controller_poles / edge.z[:, None]).prod(axis=1)
        self.fixed = own * np.linalg.det(np.eye(len(basis)) - edge.K @ edge.P)
        self.usual = Response(self, np.eye(len(basis)) + 0 * self.K @ self.P, self.K)

    def at(self, coefficients: Array) -> Array:
        """A polynomial's values on both circles."""
        values = self.powers[:, : len(coefficients)] @ coefficients.reshape(len(coefficients), -1)
        return np.asarray(values.reshape(-1, *coefficients.shape[1:]))

    def response(self, gamma: Array, Y: Array) -> "Response":
        return Response(self, self.at(gamma), self.at(Y))


@dataclass(frozen=True, eq=False)
class Response:
    """`gamma` and `Y` are values on both circles; the loop's maps are on the unit circle alone."""

    frame: Frame
    gamma: Array
    Y: Array

    @cached_property
    def W(self) -> Array:
        return inverse(self.gamma - self.Y @ self.frame.P)

    @cached_property
    def PW(self) -> Array:
        return np.asarray(self.frame.P @ self.W)

    @cached_property
    def maps(self) -> tuple[Array, Array, Array]:
        """From noise to the output, from noise to the input, and from a load to the output."""
        W, PW, gamma, Y = (
            part[: self.frame.count] for part in (self.W, self.PW, self.gamma, self.Y)
        )
        return np.eye(Y.shape[2]) + PW @ Y, W @ Y, PW @ gamma

    @cached_property
    def figures(self) -> Array:
        """What `FAITHFUL_RATIOS` limit, in the user's units. A single loop has only one peak."""
        each = [np.abs(own).max() for own in self._at_each_signal]
        return np.append(self._figures(self._given), np.nan_to_num(each, nan=np.inf))

    @cached_property
    def natural_figures(self) -> Array:
        """The first three in natural units, where no signal hides behind another."""
        return self._figures(self.maps)

    @cached_property
    def at_inputs(self) -> Array:
        """The sensitivity at the plant's own inputs."""
        frame = self.frame
        return np.asarray(frame.basis @ (self.W @ self.gamma)[: frame.count] @ frame.basis.T)

    @cached_property
    def excess(self) -> float:
        """The worst figure over what is faithful. Up to 1 passes."""
        return float(np.max(self.figures / self._allowed))

    @cached_property
    def noise_gain(self) -> float:
        return float(np.linalg.norm(self._given[1], 2, axis=(1, 2)).max())

    @property
    def shortfall(self) -> float:
        """The product of the figures that are over what is faithful."""
        return float(np.maximum(self.figures / self._allowed, 1).prod())

    @cached_property
    def natural_excess(self) -> float:
        ratios = self.natural_figures / (self.frame.usual.natural_figures + 1e-100)
        return float(np.max(ratios / FAITHFUL_RATIOS[:3]))

    @cached_property
    def delay_margin(self) -> float:
        """In samples, roughly."""
        S = self.at_inputs
        return min(blended_margin(S[:, j, j], self.frame.angles) for j in range(S.shape[1]))

    @cached_property
    def inside(self) -> bool:
        """Whether the added poles lie within the edge, by the argument principle."""
        turns = self._steps.imag
        return bool(
            np.all(np.abs(turns) < _LONGEST_TURN)
            and abs(turns.sum()) < np.pi / 2
            and self._added[0].real > 0
        )

    def cost(self) -> tuple[float, Array]:
        """``log |figures / allowed|_40 + 0.03 log sum |d log det|^2``, and its gradient in Y."""
        frame, (S, _, PS), (given, noise, load) = self.frame, self.maps, self._given
        squares, directions = np.linalg.eigh(adjoint(given) @ given)
        shares = (np.maximum(squares, 1e-30) / (self._allowed[0] * self.excess) ** 2) ** (
            _POWER / 2
        )
        others = _RMS_POINTS * (self.figures / self._allowed / self.excess)[1:3] ** _POWER
        total = shares.sum() + others.sum()
        by_S = (
            given
            @ (directions * (shares / np.maximum(squares, 1e-30))[:, None])
            @ adjoint(directions)
        )
        by_noise, by_load = (
            part * (frame.widths * share / (figure**2 + 1e-200))[:, None, None]
            for part, share, figure in zip((noise, load), others, self.figures[1:3], strict=True)
        )
        y, u = self._units
        W, PW = adjoint(self.W[: frame.count]), adjoint(self.PW[: frame.count])
        slope = (PW @ (y.T @ by_S) + W @ (u.T @ by_noise)) @ np.linalg.inv(y).T @ adjoint(S)
        slope += PW @ (y.T @ by_load @ np.linalg.inv(u).T) @ adjoint(PS)
        ends = (W @ frame.basis.T, frame.basis @ adjoint(PS)), (PW, adjoint(S))
        for own, allowed, (left, right) in zip(
            self._at_each_signal, self._allowed[3:], ends, strict=False
        ):
            each = np.abs(own / (allowed * self.excess)) ** _POWER
            total += each.sum()
            slope += (left * (each * own / (np.abs(own) ** 2 + 1e-200))[:, None]) @ right

        roughness = np.vdot(self._steps, self._steps).real + 1 / len(self._steps)
        pulls = 2 * _BARRIER / roughness * np.diff(self._steps, prepend=0, append=0)
        slope = np.vstack([slope / total, pulls[:, None, None] * adjoint(self.PW[frame.count :])])
        gradient = (frame.powers.conj().T @ slope.reshape(len(slope), -1)).real
        value = np.log(self.excess) + np.log(total) / _POWER + _BARRIER * np.log(roughness)
        return float(value), gradient.reshape(-1, *slope.shape[1:])

    @cached_property
    def _allowed(self) -> Array:
        usual = self.frame.usual.figures
        return np.asarray(usual * FAITHFUL_RATIOS[: len(usual)] + 1e-100)

    @cached_property
    def _at_each_signal(self) -> list[Array]:
        """The sensitivity at each input, and at each output, unless there is one of each."""
        ends = (self.at_inputs, self.maps[0]) if self.frame.P[0].size > 1 else ()
        return [np.diagonal(S, axis1=1, axis2=2) for S in ends]

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        units = self.frame.original.units
        return np.diag(units.outputs), units.inputs[:, None] * self.frame.basis

    @cached_property
    def _given(self) -> tuple[Array, Array, Array]:
        (y, u), (S, KS, PS) = self._units, self.maps
        return y @ S @ np.linalg.inv(y), u @ KS @ np.linalg.inv(y), y @ PS @ np.linalg.inv(u)

    def _figures(self, maps: tuple[Array, Array, Array]) -> Array:
        S = maps[0]
        if not np.isfinite(S).all():
            return np.full(3, np.inf)
        peak = np.abs(S).max() ** 2 if S.shape[1] == 1 else np.linalg.eigvalsh(adjoint(S) @ S).max()
        powers = [self.frame.widths @ (np.abs(part) ** 2).sum(axis=(1, 2)) for part in maps[1:]]
        return np.sqrt([peak, *powers])

    @cached_property
    def _added(self) -> Array:
        W = self.W[self.frame.count :]
        return np.asarray(
            1 / ((W[:, 0, 0] if W.shape[1] == 1 else np.linalg.det(W)) * self.frame.fixed)
        )

    @cached_property
    def _steps(self) -> Array:
        return np.asarray(np.log(self._added[1:] / self._added[:-1]))
