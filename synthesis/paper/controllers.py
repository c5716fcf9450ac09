"""Controllers from the paper's algorithms: the starting points, and the cases around them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_poly

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from plants import Plant
from plants.realization.forms import balanced
from synthesis.controllers.fractions import ControllerFraction, describe_roots, shared_roots
from synthesis.controllers.regulator import regulator
from synthesis.paper.algorithms import (
    PaperTrace,
    Settings,
    algorithm_1,
    algorithm_2,
    magnitude_ratio,
)

_RANDOM_STARTS, _LONG_STARTS = 40, (8, 16, 32, 64)


@dataclass(frozen=True)
class PaperRequest:
    """`kept` is an integer factor that the controller's denominator must have."""

    pole_radius: float | None
    max_order: int
    kept: fmpq_poly
    initial_poles: Array | None = None
    biproper: bool = False
    fir: bool = False

    def settings(self, starts: list[Array]) -> Iterator[Settings]:
        """The paper's own step rule, then one that keeps the added poles inside the radius."""
        for radius in dict.fromkeys([1.0, self.pole_radius or 1.0]):
            yield Settings(starts, radius, self.max_order - self.kept.degree(), self.fir)


def as_poles(values: Sequence[complex]) -> Array:
    """Check that `values` are the roots of a real, stable polynomial."""
    try:
        poles = np.array(values, dtype=complex).ravel()
    except (TypeError, ValueError):
        raise InputError("the initial poles are not numbers. Give a list of them.") from None
    if not np.all(np.abs(poles) < 1):
        outside = describe_roots(poles[~(np.abs(poles) < 1)])
        raise InputError(f"initial pole(s) {outside} are not stable. Give moduli below 1.")
    if not np.array_equal(np.sort_complex(poles), np.sort_complex(poles.conj())):
        raise InputError(
            f"the initial poles {describe_roots(poles)} are not in conjugate pairs. "
            "Give a-bj for each a+bj."
        )
    return poles


def design(
    plant: Plant, Dp: fmpq_poly, Np: fmpq_poly, request: PaperRequest
) -> Iterator[tuple[ControllerFraction, PaperTrace]]:
    """Algorithm 1. The reference is left unconnected."""
    lead = fmpq_poly([1])
    if request.biproper:
        if plant.D.any():
            raise InputError(
                "a biproper controller on a plant with feedthrough makes an algebraic loop. "
                "Drop --biproper."
            )
        # Remark 1 takes any factor of degree 1 that is coprime to Dp.
        factors = (fmpq_poly([fmpq(1, k), 1]) for k in range(2, Dp.degree() + 3))
        lead = next(factor for factor in factors if not shared_roots([factor, Dp]).size)
    Dp, Np = Dp * request.kept, Np * lead
    count, radius = 2 * Dp.degree(), request.pole_radius or 1.0
    if request.initial_poles is None:
        starts = [*_regulator_poles(plant, count, radius), *_random_poles([count], radius)]
    else:
        starts = [_checked(request.initial_poles, Np, count, count)]
    for settings in request.settings(starts):
        for found in algorithm_1(Dp, Np, settings):
            fraction = ControllerFraction(
                found.alpha * request.kept, -found.beta * lead, (fmpq_poly(),)
            )
            yield fraction, found.trace


def convert(
    Dp: fmpq_poly, Np: fmpq_poly, original: ControllerFraction, request: PaperRequest
) -> Iterator[tuple[ControllerFraction, PaperTrace]]:
    """Algorithm 2."""
    Dc, n = original.denominator // request.kept, Dp.degree()
    least = max(n - Dc.degree(), 0)
    if request.initial_poles is None:
        counts = range(least, least + n + 3)
        starts = [*map(np.zeros, counts), *_random_poles(counts, request.pole_radius or 1.0)]
    else:
        starts = [_checked(request.initial_poles, Np, least, None)]
    weight = magnitude_ratio(Dp * request.kept, Dp * original.denominator - Np * original.feedback)
    longer = _long_starts(Dc, Np, least) if request.initial_poles is None else ()
    for settings in (*request.settings(starts), *request.settings(list(longer))):
        for found in algorithm_2(Dc, Np, n, settings, weight):
            beta, gamma = found.beta * request.kept, found.gamma * request.kept
            yield converted(Dp, original, found.alpha, beta, gamma), found.trace


def converted(
    Dp: fmpq_poly, original: ControllerFraction, alpha: fmpq_poly, beta: fmpq_poly, gamma: fmpq_poly
) -> ControllerFraction:
    """The new controller that a solution of Problem 2 gives."""
    feedforward = tuple(alpha * numerator for numerator in original.feedforward)
    return ControllerFraction(gamma, beta * Dp + alpha * original.feedback, feedforward)


def _checked(poles: Array, Np: fmpq_poly, least: int, most: int | None) -> Array:
    if not least <= poles.size <= (most or poles.size):
        wanted = f"{least}" if most else f"at least {least}"
        raise InputError(f"{poles.size} initial poles were given. This plant needs {wanted}.")
    shared = shared_roots([exact.from_roots(poles[poles != 0]), Np])
    if shared.size:
        raise InputError(
            f"the initial pole(s) at {describe_roots(shared)} are zeros of the plant. Move them."
        )
    return poles


def _regulator_poles(plant: Plant, count: int, radius: float) -> Iterator[Array]:
    """Poles of LQG designs from gentle to fast, padded or cut to `count`."""
    A, B, C, _ = balanced(plant.A, plant.B, plant.C, plant.D)
    B, C = B / np.linalg.norm(B), C / np.linalg.norm(C)
    loops = []
    for weight in np.geomspace(1e-6, 1e4, 6):
        K = regulator(A, B, weight * C.T @ C, 0.999 * radius)
        if K is not None:
            loops.append(np.linalg.eigvals(A + B @ K))
    for i, first in enumerate(loops):
        for second in loops[i:]:
            poles = np.concatenate([first, second])
            slowest = np.sort(np.abs(poles))[::-1]
            poles = poles[np.abs(poles) > (slowest[count] if count < poles.size else -1)]
            yield np.concatenate([poles, np.zeros(count - poles.size)])


def _long_starts(Dc: fmpq_poly, Np: fmpq_poly, least: int) -> Iterator[Array]:
    """For a controller with a pole beside a stable zero of the plant, where short starts fail.

    ``alpha Dc`` is then tiny at that zero, and the iteration lifts it only with roots that crowd
    the circle. These are the smallest polynomials in 1/z that make it 1 at each stable zero.
    """
    zeros = np.roots(exact.coefficients(Np))
    zeros = zeros[(np.abs(zeros) < 1) & (zeros != 0)]
    with np.errstate(all="ignore"):
        lift = zeros ** Dc.degree() / np.polyval(exact.coefficients(Dc), zeros) - 1
    for count in (least + more for more in _LONG_STARTS if zeros.size and np.isfinite(lift).all()):
        # Each row is scaled by its largest entry.
        powers = zeros[:, None] ** np.arange(count - 1, -1, -1)
        tail = np.linalg.lstsq(powers, lift * zeros**count)[0].real
        if np.abs(poles := np.roots([1, *tail])).max() < 1:
            yield poles


def _random_poles(counts: Sequence[int], radius: float) -> Iterator[Array]:
    random = np.random.default_rng(0)
    for i in range(_RANDOM_STARTS):
        count = counts[i % len(counts)]
        moduli = radius * random.uniform(0.2, 0.97, count // 2)
        pairs = moduli * np.exp(1j * np.pi * random.uniform(0.05, 1, count // 2) ** 2)
        yield np.concatenate([pairs, pairs.conj(), radius * random.uniform(-0.9, 0.9, count % 2)])
