"""A family of controllers on a frequency grid, and what the search measures on it.

With the plant as ``N M^-1`` and the controller as ``Dc^-1 Nc``, the closed-loop poles are the zeros
of ``Phi = Dc M - Nc N``, the sensitivity is ``I + N Phi^-1 Nc`` and noise reaches the input through
``M Phi^-1 Nc``. Both ``Phi`` and ``Nc`` are linear in the coefficients ``theta``, which have a row
for each plant input. Its columns are the real unknowns, the integer ones, then an identity matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import inverse
from synthesis.controllers.controller import Controller
from synthesis.search.ends import End, gains, singular_values

# Distances from the edge scale with 1 - radius only while that is small.
_FASTEST_RATE = 0.1
# A reflected pole decays at least this many times as fast as the edge, so that it stays inside.
_REFLECTED_SPEED = 1.3


@dataclass(frozen=True, eq=False)
class Grid:
    """Points on the unit circle and on the *edge*, the circle of the pole radius.

    The plant's factors and the shape that the sensitivity is allowed are sampled on the first.
    """

    unit: Array
    edge: Array
    M: Array
    N: Array
    allowed: Array
    # M itself; but where an integrator lies before the plant, what gives the input behind it.
    drive: Array
    ends: tuple[End, ...]


@dataclass(frozen=True)
class Limits:
    """The baseline's peak sensitivity, and the noise gain that a controller should stay under."""

    peak: float
    noise: float = np.inf


@dataclass(frozen=True, eq=False)
class Response:
    """``Phi`` on both circles, and ``Y = Phi^-1 Nc``. It need not come from any family."""

    grid: Grid
    Phi: Array
    Phi_edge: Array
    Y: Array

    def with_poles(self, poles: Array, instead_of: Array) -> "Response":
        """A single loop with other closed-loop poles and the same sensitivity."""
        unit, edge = (
            ((1 - poles / z).prod(axis=1) / (1 - instead_of / z).prod(axis=1))[:, None, None]
            for z in (self.grid.unit[:, None], self.grid.edge[:, None])
        )
        return Response(self.grid, self.Phi * unit, self.Phi_edge * edge, self.Y)

    @cached_property
    def sensitivities(self) -> list[Array]:
        return [end.sensitivity(self.Y) for end in self.grid.ends]

    @cached_property
    def noise(self) -> Array:
        return self.grid.drive @ self.Y

    @cached_property
    def gains(self) -> Array:
        """The sizes of the sensitivities at both ends, with a row for each frequency."""
        return np.hstack([gains(S) for S in self.sensitivities])

    @cached_property
    def peak(self) -> float:
        return float(self.gains.max())

    @cached_property
    def noise_power(self) -> float:
        return mean_square(self.noise)

    @cached_property
    def noise_gains(self) -> Array:
        return singular_values(self.noise)

    @cached_property
    def excess(self) -> float:
        """The peak of the sensitivity over what is allowed."""
        return float((self.gains.max(axis=1) / self.grid.allowed).max())

    @cached_property
    def fragility(self) -> float:
        """How much the loop magnifies a relative error in one gain: ``max|Nc| max|N Phi^-1|``.

        Signals and gains each need that many more bits, so it also predicts the modulus.
        """
        return float(sizes(self.Phi @ self.Y).max() * sizes(self.grid.N @ inverse(self.Phi)).max())


@dataclass(frozen=True, eq=False)
class Family:
    """Regressors, shaped (frequency, column of theta, column of the result).

    The eigenvalues of `loop`, which is affine in the real unknowns, are the poles that move.
    """

    grid: Grid
    order: int
    reals: int
    Phi: Array
    Phi_edge: Array
    Nc: Array
    loop: Callable[[Array], Array]
    controller: Callable[[Array], Controller]

    @property
    def rows(self) -> int:
        return self.Phi.shape[2]

    def pole_radius(self, theta: Array) -> float:
        """An estimate in doubles. The certificate has the last word."""
        matrix = self.loop(theta)
        if not np.isfinite(matrix).all():
            return np.inf
        return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))

    def mirrored(self, theta: Array, radius: float) -> Response:
        """A single loop's response, with the poles beyond `radius` reflected to inside it."""
        response, poles = self.response(theta), np.linalg.eigvals(self.loop(theta))
        stray = poles[np.abs(poles) > radius]
        moved = (
            stray / np.abs(stray) * np.minimum(radius**2 / np.abs(stray), radius**_REFLECTED_SPEED)
        )
        return response.with_poles(moved, instead_of=stray)

    def response(self, theta: Array) -> Response:
        Phi = apply(theta, self.Phi)
        return Response(
            self.grid, Phi, apply(theta, self.Phi_edge), inverse(Phi) @ apply(theta, self.Nc)
        )


def decay_rate(radius: float) -> float:
    """``min(1 - radius, 0.1)``: the unit in which distances from the edge are chosen."""
    return min(1 - radius, _FASTEST_RATE)


def apply(theta: Array, regressors: Array) -> Array:
    return np.tensordot(theta, regressors, (1, 1)).transpose(1, 0, 2)


def mean_square(matrices: Array) -> float:
    return float(np.vdot(matrices, matrices).real) / len(matrices)


def sizes(matrices: Array) -> Array:
    return np.linalg.norm(matrices, axis=(1, 2))
