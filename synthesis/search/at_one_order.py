"""The search at one order, around one reference design."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import NUMERICAL_FAILURES
from synthesis.search.family import Family, Limits, Response, decay_rate
from synthesis.search.fit import Fit

# Peaks relative to the baseline's: as good as any, and worth a much longer controller to avoid.
GOOD_ENOUGH = 1.1
_TOO_PEAKY = 1.4
# Beyond this, gains no longer fit the 47 bits that they are encrypted with.
MOST_FRAGILITY = 1e10

# Exponents of the merit. Twice the order has to buy a peak that is a quarter lower, or above
# `_TOO_PEAKY` 5% lower. The last three are so small that they only break ties.
_ORDER_POWER = 0.3
_PEAK_POWER = 0.7
_TOO_PEAKY_POWER = 3
_SHAPE_POWER = 0.03
_NOISE_POWER = 0.01
_FRAGILITY_POWER = 0.002
# A sensitivity that is under this share of its allowed shape earns nothing more.
_BEST_SHAPE = 0.5
# Passing the limit on noise costs more than any order does, and more the further it goes.
_TOO_NOISY, TOO_NOISY_POWER = 4.0, 0.3

# How often the reference moves at one order, and the gain in merit that earns another visit.
_ROUNDS = 3
_PROGRESS = 0.97
# Weights of the sensitivity against the poles' places: one fit for each aim.
_FIT_WEIGHTS = (0.01, 2.0)
# Lattice points tried for each fit. Each costs an eigenvalue problem, so long ones get fewer.
_POINTS, _POINTS_IF_LONG, _LONG_ORDER = 12, 3, 32
# How many candidates go on to the costly steps, and how many near misses become references.
_SHORTLIST, _MISSES = 3, 2
# Limits on those steps, which usually end earlier, and what they cost together in fits.
_POLISH_STEPS, _PULL_STEPS, _REFINEMENT_FITS = 25, 15, 6

_GUESSES = 6
# Only a zero this near the edge, in log modulus, is worth a pole of its own; nor does that pole
# sit further inside it.
_NEAR_EDGE = 0.3
# Each guess draws its chance of using a zero, or a controller's pole. The ranges pass 0 and 1, so
# that some guesses use none of them and some all.
_ZERO_CHANCE, _POLE_CHANCE = (-0.2, 0.7), (-0.3, 1.3)
# A numerator imitates a pole only if it spans this many of its time constants.
_TIME_CONSTANTS = 2

# Seconds for one fit: fixed; a regressor entry; a squared loop order; a cubed unknown.
_FIT_COSTS_S = (0.002, 4e-7, 3.5e-6, 1e-9)


class Space(Protocol):
    reference: Response
    zeros: Array
    controller_poles: Array

    def family(self, degree: int, /) -> Family: ...


@dataclass(frozen=True, eq=False)
class Candidate:
    """A controller whose poles, in doubles, meet the radius. Lower `merit` is better."""

    merit: float
    family: Family
    theta: Array
    response: Response
    quiet: bool


def length_penalty(order: int) -> float:
    return float(order**_ORDER_POWER)


class Explorer:
    """The lattice is only a good guide near its reference, so the reference moves: to the best
    controller so far, to near misses with their stray poles reflected, and to seeded guesses.
    """

    def __init__(self, space: Space, radius: float, limits: Limits) -> None:
        self.space, self._radius, self._limits = space, radius, limits
        self._best: list[Response] = []
        self._misses: list[Response] = []
        self._random = np.random.default_rng(0)
        self.work = 0.0
        self.nearest = (math.inf, 0)

    def explore(self, degree: int) -> list[Candidate]:
        family = self.space.family(degree)
        found: dict[bytes, Candidate] = {}
        starts = [self.space.reference, *self._best]
        for _ in range(_ROUNDS):
            before = min((candidate.merit for candidate in found.values()), default=math.inf)
            for fit, theta in self._feasible(family, starts):
                with suppress(*NUMERICAL_FAILURES):
                    candidate = self._candidate(family, fit.polish(theta, _POLISH_STEPS))
                    key = _key(family, theta)
                    found[key] = min(candidate, found.get(key, candidate), key=lambda c: c.merit)
            best = min(found.values(), key=lambda c: c.merit, default=None)
            improved = best is not None and best.merit < _PROGRESS * before
            if best:
                self._best = [best.response]
                if best.quiet and best.response.peak < GOOD_ENOUGH * self._limits.peak:
                    break
            starts = [*self._best * improved, *self._misses, *self._guesses(family)]
        return [candidate for candidate in found.values() if candidate.merit < math.inf]

    def _feasible(self, family: Family, starts: list[Response]) -> list[tuple[Fit, Array]]:
        """The few most promising denominators, with numerators that meet the radius."""
        options: dict[bytes, tuple[float, Fit, Array]] = {}
        closest, count = [], _POINTS if family.order < _LONG_ORDER else _POINTS_IF_LONG
        for start in starts:
            self.work += _fit_cost(family)
            with suppress(*NUMERICAL_FAILURES):
                fit = Fit(family, start, self._radius, self.space.reference, self._limits)
                for weight in _FIT_WEIGHTS:
                    for rank, theta in enumerate(fit.candidates(weight, count)):
                        key, entry = _key(family, theta), (family.pole_radius(theta), fit, theta)
                        options[key] = min(entry, options.get(key, entry), key=lambda e: e[0])
                        closest += [entry] * (rank == 0)
        ranked = sorted(options.values(), key=lambda entry: entry[0])
        inside = [(fit, theta) for radius, fit, theta in ranked if radius < self._radius]
        outside = (
            ranked[len(inside) :][:_SHORTLIST]
            + sorted(
                (entry for entry in closest if entry[0] >= self._radius), key=lambda entry: entry[0]
            )[:_SHORTLIST]
        )
        misses = []
        for _, fit, theta in {id(entry[2]): entry for entry in outside}.values():
            with suppress(*NUMERICAL_FAILURES):
                theta = fit.pull_inside(theta, _PULL_STEPS)
                radius = family.pole_radius(theta)
                if radius < self._radius:
                    inside.append((fit, theta))
                elif radius < math.inf:
                    misses.append((radius, theta))
                    self.nearest = min(self.nearest, (radius, family.order))
        misses.sort(key=lambda entry: entry[0])
        self._misses = [
            family.mirrored(theta, self._radius)
            for _, theta in misses[:_MISSES]
            if family.rows == 1
        ]
        self.work += _REFINEMENT_FITS * _fit_cost(family)
        return sorted(inside, key=lambda pair: self._candidate(family, pair[1]).merit)[:_SHORTLIST]

    def _guesses(self, family: Family) -> list[Response]:
        """Single-loop references far from the usual one, of two kinds, mixed at random.

        At a zero of the plant the integer denominator alone sets the value of ``Phi``, and a
        closed-loop pole close by can absorb almost any value there. And a long numerator can
        imitate the controller's own poles, which the denominator then need not have.
        """
        zeros, radius, random = self.space.zeros, self._radius, self._random
        zeros = zeros[
            (zeros.imag >= 0) & (np.abs(np.log(np.abs(zeros) / radius + 1e-9)) < _NEAR_EDGE)
        ]
        own = self.space.controller_poles[self.space.controller_poles.imag >= 0]
        moduli = np.abs(own) + 1e-9
        reach = radius * np.exp(-_TIME_CONSTANTS / family.order)
        own = own / moduli * np.minimum(np.minimum(moduli, radius**2 / moduli), reach)
        guesses = []
        for _ in range(_GUESSES if family.rows == 1 else 0):
            added = []
            for zero in np.repeat(zeros, 2)[
                random.random(2 * zeros.size) < random.uniform(*_ZERO_CHANCE)
            ]:
                depth = np.exp(
                    random.uniform(*np.log([_NEAR_EDGE * decay_rate(radius), _NEAR_EDGE]))
                )
                modulus, angle = min(abs(zero), radius) * (1 - depth), np.angle(zero)
                if min(angle, np.pi - angle) < depth:
                    added.append(modulus * np.sign(zero.real))
                else:
                    added.append(modulus * np.exp(1j * (angle + depth * random.uniform(-1, 1))))
            imitated = own[random.random(own.size) < random.uniform(*_POLE_CHANCE)]
            if added or imitated.size:
                guesses.append(self.space.reference.with_poles(*map(_paired, (added, imitated))))
        return guesses

    def _candidate(self, family: Family, theta: Array) -> Candidate:
        """The peak counts most, then the order; shape, noise and modulus bits break ties.

        With ``p`` the peak over the baseline's, and the exponents above, the merit is
        ``max(p / 1.1, 1)^a max(p / 1.4, 1)^b order^c shape^d (1 + noise)^e (1 + fragility)^f``.
        """
        response, usual = family.response(theta), self.space.reference
        ratio = response.peak / self._limits.peak
        merit = (
            max(ratio / GOOD_ENOUGH, 1) ** _PEAK_POWER
            * max(ratio / _TOO_PEAKY, 1) ** _TOO_PEAKY_POWER
        )
        merit *= length_penalty(family.order)
        merit *= max(response.excess / self._limits.peak, _BEST_SHAPE) ** _SHAPE_POWER
        merit *= (1 + response.noise_power / (usual.noise_power + 1e-12)) ** _NOISE_POWER
        merit *= (1 + response.fragility) ** _FRAGILITY_POWER
        loudness = float(response.noise_gains.max()) / self._limits.noise
        merit *= _TOO_NOISY * loudness**TOO_NOISY_POWER if loudness > 1 else 1
        usable = response.fragility < MOST_FRAGILITY and merit < math.inf
        return Candidate(merit if usable else math.inf, family, theta, response, loudness <= 1)


def _paired(upper: ArrayLike) -> Array:
    values = np.asarray(upper, complex)
    return np.concatenate([values, values[values.imag != 0].conj()])


def _key(family: Family, theta: Array) -> bytes:
    return (theta[:, family.reals :] + 0.0).tobytes()


def _fit_cost(family: Family) -> float:
    """Roughly the seconds that one fit takes."""
    points, columns, rows = family.Phi.shape
    size = len(family.loop(np.ones((rows, columns)))) + 4
    return float(np.dot(_FIT_COSTS_S, [1, points * columns * rows, size**2, (columns * rows) ** 3]))
