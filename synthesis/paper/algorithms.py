"""Algorithms 1 and 2 of Lee, Lee and Kim, "Stabilization by Controllers Having Integer
Coefficients" (arXiv:2505.00481), in the paper's symbols. Its feedback is positive.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from flint import fmpq_poly
from numpy.typing import ArrayLike

from cipherloop_core import exact
from cipherloop_core.arrays import Array, as_vector, frozen
from cipherloop_core.errors import InputError
from cipherloop_core.exact import Z
from synthesis.paper.iteration import Iteration, Path, Point, mapping, monic, point

_ANGLES = np.concatenate([np.geomspace(1e-4, 0.1, 60), np.linspace(0.11, np.pi, 140)])
_EXACT_ATTEMPTS = 4


@dataclass(frozen=True, eq=False)
class PaperTrace:
    """The steps of Algorithm 1 or 2. Polynomials and vectors list the highest power first.

    Attributes
    ----------
    initial_poles
        Roots of the initial gamma (Algorithm 1) or alpha (Algorithm 2).
    x
        The iterates ``x_0 ... x_T``, a row each. The last is the integer target.
    u
        The inputs ``u_0 ... u_(T-1)``, a row each.
    iteration_bound
        Proposition 3's upper bound on T.
    alpha, beta, gamma
        The solution of Problem 1 or 2.
    """

    initial_poles: Array
    x: Array
    u: Array
    iteration_bound: int
    alpha: Array
    beta: Array
    gamma: Array


@dataclass(frozen=True)
class Solution:
    alpha: fmpq_poly
    beta: fmpq_poly
    gamma: fmpq_poly
    trace: PaperTrace


@dataclass(frozen=True)
class Settings:
    """Choices that the paper leaves open.

    `starts` holds candidates for the roots of the initial polynomial. `radius` confines the roots
    that the iteration adds, `most_degree` caps the integer polynomial, and `fir` asks for the
    origin as the target.
    """

    starts: Iterable[Array]
    radius: float
    most_degree: int
    fir: bool = False


def bezout_map(p: ArrayLike, q: ArrayLike, Np: ArrayLike) -> tuple[Array, Array]:
    """The mapping of the paper's Definition 1, computed exactly and then rounded.

    Returns ``(r, s)`` with ``p r + s Np = q`` and ``deg s < deg p``. All polynomials list the
    highest power first; `p` and `Np` must be coprime.
    """
    polynomials = [exact.polynomial(as_vector(*pair)) for pair in (("p", p), ("q", q), ("Np", Np))]
    if not polynomials[0] or polynomials[0].gcd(polynomials[2]) != 1:
        raise InputError("p is zero or shares a factor with Np. Give coprime polynomials.")
    r, s = mapping(*polynomials)
    return exact.coefficients(r), exact.coefficients(s)


def algorithm_1(Dp: fmpq_poly, Np: fmpq_poly, settings: Settings) -> Iterator[Solution]:
    """Solutions of ``alpha Dp + beta Np = gamma``, alpha integer and gamma stable, best first."""
    n = Dp.degree()
    shift, core = _split_origin(Np)
    starts = [
        _Start(poles, gamma, mapping(Dp, gamma, core)[0], shift, magnitude_ratio(Dp, gamma))
        for poles, gamma in _initial(settings, core)
    ]
    for gamma, alpha, steps in _best_paths(Iteration(core, n), starts, settings):
        gamma *= Z**shift
        # Above the degree that the theory allows there is only the working precision's dust.
        beta = ((gamma - alpha * Dp) // Np).truncate(alpha.degree() - shift)
        yield steps.solution(alpha, beta, gamma)


def algorithm_2(
    Dc: fmpq_poly, Np: fmpq_poly, n: int, settings: Settings, weight: Array
) -> Iterator[Solution]:
    """Solutions of ``alpha Dc + beta Np = gamma``, alpha stable and gamma integer, best first.

    They are ranked by their degree and the peak of ``weight * |gamma / alpha|`` on the unit circle.
    """
    shift, core = _split_origin(Np)
    starts = []
    for poles, alpha in _initial(settings, core):
        N = (alpha * Dc).degree() - n
        p_x0 = mapping(Z**N, alpha * Dc, core)[0]
        starts.append(_Start(poles, alpha, p_x0, N + shift, weight / magnitude_ratio(alpha, Z**0)))
    for alpha, gamma, steps in _best_paths(Iteration(core, n), starts, settings):
        alpha *= Z**shift
        beta = ((gamma - alpha * Dc) // Np).truncate(gamma.degree() - n - shift)
        yield steps.solution(alpha, beta, gamma)


def magnitude_ratio(numerator: fmpq_poly, denominator: fmpq_poly) -> Array:
    """The `weight` for `algorithm_2` that makes its ranking the new loop's peak sensitivity."""
    above, below = np.abs(exact.on_circle([numerator, denominator], _ANGLES))
    return above / below


@dataclass(frozen=True)
class _Start:
    """The initial stable polynomial, ``p_x0``, and the power of z that multiplies ``p_x``."""

    poles: Array
    stable: fmpq_poly
    p_x0: fmpq_poly
    N: int
    weight: Array


@dataclass(frozen=True)
class _Steps:
    iteration: Iteration
    start: _Start
    path: Path
    radius: float

    def solution(self, alpha: fmpq_poly, beta: fmpq_poly, gamma: fmpq_poly) -> Solution:
        def rows(points: list[Point]) -> Array:
            values = [exact.to_float(entry) for x in points for entry in x]
            return frozen(np.array(values).reshape(len(points), self.iteration.n))

        trace = PaperTrace(
            frozen(self.start.poles.astype(complex)),
            rows(self.path.states),
            rows(self.path.inputs),
            self.iteration.step_bound(self.path, self.radius),
            *(frozen(exact.coefficients(entry)) for entry in (alpha, beta, gamma)),
        )
        return Solution(alpha, beta, gamma, trace)


def _initial(settings: Settings, Np: fmpq_poly) -> list[tuple[Array, fmpq_poly]]:
    pairs = ((poles, exact.from_roots(poles)) for poles in settings.starts)
    return [(poles, initial) for poles, initial in pairs if initial.gcd(Np) == 1]


def _best_paths(
    iteration: Iteration, starts: list[_Start], settings: Settings
) -> Iterator[tuple[fmpq_poly, fmpq_poly, _Steps]]:
    """The final stable and integer polynomials of the most promising starts and targets."""
    n, radius = iteration.n, settings.radius
    ranked: list[tuple[bool, float, int, _Start, Point, int]] = []
    for start in starts:
        x0 = [exact.shortened(entry) for entry in point(start.p_x0)]
        most_steps = (settings.most_degree - start.N) // n - 1
        targets = [t for t in iteration.targets(x0) if not (settings.fir and any(t))]
        for target in targets if most_steps >= 0 else ():
            cost = _cost(iteration, start, x0, target, most_steps, radius)
            # From a given start, the paper's own choice of target comes first.
            papers_choice = len(starts) == 1 and target == [entry.round() for entry in x0]
            ranked.append((not papers_choice, cost, len(ranked), start, target, most_steps))
    hopeful = (entry for entry in sorted(ranked) if len(starts) == 1 or entry[1] < np.inf)
    for *_, start, target, most_steps in itertools.islice(hopeful, _EXACT_ATTEMPTS):
        path = iteration.run(point(start.p_x0), target, most_steps, radius)
        if path:
            stable = math.prod(map(monic, path.inputs), start=start.stable)
            integer = Z ** (start.N + n * len(path.inputs)) * monic(target)
            yield stable, integer, _Steps(iteration, start, path, radius)


def _cost(
    iteration: Iteration, start: _Start, x0: Point, target: Point, most_steps: int, radius: float
) -> float:
    """Estimated order times peak sensitivity, with a mild preference for faster poles."""
    with np.errstate(all="ignore"):
        inputs = iteration.preview(x0, target, min(most_steps, 40), radius)
        if inputs is None:
            return np.inf
        gain = start.weight * _magnitude([exact.to_float(entry) for entry in target])
        for u in inputs:
            gain /= _magnitude(u)
    # A loop that tolerates less than this does not survive being written in doubles.
    if not gain.max() < 1e12:
        return np.inf
    order = start.N + iteration.n * (1 + len(inputs))
    slowness = (1 - np.abs(start.poles).max(initial=0.9)) ** -0.5
    return float(gain.max()) * order * slowness


def _magnitude(x: ArrayLike) -> Array:
    return np.abs(np.polyval(np.append(1, x), np.exp(1j * _ANGLES)))


def _split_origin(Np: fmpq_poly) -> tuple[int, fmpq_poly]:
    """``Np = z^l core`` with ``core(0) != 0``."""
    shift = next(power for power, value in enumerate(Np.coeffs()) if value)
    return shift, Np.right_shift(shift)
