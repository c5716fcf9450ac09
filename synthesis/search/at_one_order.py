"""The search at one order, around one reference design."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from synthesis.search.family import Family, Response
from synthesis.search.fit import Fit

# Peaks relative to the baseline's: as good as any, and worth a much longer controller to avoid.
GOOD_ENOUGH = 1.2
_TOO_PEAKY = 1.4
# Beyond this, gains no longer fit the 47 bits that they are encrypted with.
MOST_FRAGILITY = 1e10
_ROUNDS = 3
_GUESSES = 6
NUMERICAL_FAILURES = (np.linalg.LinAlgError, ValueError, OverflowError, RuntimeError)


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


def length_penalty(order: int) -> float:
    return float(order**0.3)


class Explorer:
    """The lattice is only a good guide near its reference, so the reference moves: to the best
    controller so far, to near misses with their stray poles reflected, and to seeded guesses.
    """

    def __init__(self, space: Space, radius: float, baseline_peak: float) -> None:
        self.space, self._radius, self._baseline_peak = space, radius, baseline_peak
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
                    candidate = self._judged(family, fit.polish(theta, steps=25))
                    key = _key(family, theta)
                    found[key] = min(candidate, found.get(key, candidate), key=lambda c: c.merit)
            best = min(found.values(), key=lambda c: c.merit, default=None)
            improved = best is not None and best.merit < 0.97 * before
            if best:
                self._best = [best.response]
                if best.response.peak < GOOD_ENOUGH * self._baseline_peak:
                    break
            starts = [*self._best * improved, *self._misses, *self._guesses(family)]
        return [candidate for candidate in found.values() if candidate.merit < math.inf]

    def _feasible(self, family: Family, starts: list[Response]) -> list[tuple[Fit, Array]]:
        """The few most promising denominators, with numerators that meet the radius."""
        options: dict[bytes, tuple[float, Fit, Array]] = {}
        closest = []
        for start in starts:
            self.work += _fit_cost(family)
            with suppress(*NUMERICAL_FAILURES):
                fit = Fit(family, start, self._radius, self.space.reference, self._baseline_peak)
                for weight in (0.01, 2.0):
                    for rank, theta in enumerate(
                        fit.candidates(weight, 12 if family.order < 32 else 3)
                    ):
                        key, entry = _key(family, theta), (family.pole_radius(theta), fit, theta)
                        options[key] = min(entry, options.get(key, entry), key=lambda e: e[0])
                        closest += [entry] * (rank == 0)
        ranked = sorted(options.values(), key=lambda entry: entry[0])
        inside = [(fit, theta) for radius, fit, theta in ranked if radius < self._radius]
        outside = (
            ranked[len(inside) :][:3]
            + sorted(
                (entry for entry in closest if entry[0] >= self._radius), key=lambda entry: entry[0]
            )[:3]
        )
        misses = []
        for _, fit, theta in {id(entry[2]): entry for entry in outside}.values():
            with suppress(*NUMERICAL_FAILURES):
                theta = fit.pull_inside(theta, steps=15)
                radius = family.pole_radius(theta)
                if radius < self._radius:
                    inside.append((fit, theta))
                elif radius < math.inf:
                    misses.append((radius, theta))
                    self.nearest = min(self.nearest, (radius, family.order))
        misses.sort(key=lambda entry: entry[0])
        self._misses = [
            family.mirrored(theta, self._radius) for _, theta in misses[:2] if family.rows == 1
        ]
        self.work += 6 * _fit_cost(family)
        return sorted(inside, key=lambda pair: self._judged(family, pair[1]).merit)[:3]

    def _guesses(self, family: Family) -> list[Response]:
        """Single-loop references far from the usual one, of two kinds, mixed at random.

        At a zero of the plant the integer denominator alone sets the value of ``Phi``, and a
        closed-loop pole close by can absorb almost any value there. And a long numerator can
        imitate the controller's own poles, which the denominator then need not have.
        """
        zeros, radius, random = self.space.zeros, self._radius, self._random
        zeros = zeros[(zeros.imag >= 0) & (np.abs(np.log(np.abs(zeros) / radius + 1e-9)) < 0.3)]
        own = self.space.controller_poles[self.space.controller_poles.imag >= 0]
        moduli = np.abs(own) + 1e-9
        reach = radius * np.exp(-2 / family.order)
        own = own / moduli * np.minimum(np.minimum(moduli, radius**2 / moduli), reach)
        guesses = []
        for _ in range(_GUESSES if family.rows == 1 else 0):
            added = []
            for zero in np.repeat(zeros, 2)[
                random.random(2 * zeros.size) < random.uniform(-0.2, 0.7)
            ]:
                depth = np.exp(random.uniform(np.log(0.3 * min(1 - radius, 0.1)), np.log(0.3)))
                modulus, angle = min(abs(zero), radius) * (1 - depth), np.angle(zero)
                if min(angle, np.pi - angle) < depth:
                    added.append(modulus * np.sign(zero.real))
                else:
                    added.append(modulus * np.exp(1j * (angle + depth * random.uniform(-1, 1))))
            imitated = own[random.random(own.size) < random.uniform(-0.3, 1.3)]
            if added or imitated.size:
                guesses.append(self.space.reference.with_poles(*map(_paired, (added, imitated))))
        return guesses

    def _judged(self, family: Family, theta: Array) -> Candidate:
        """The peak counts most, then the order; shape, noise and modulus bits break ties."""
        response, usual = family.response(theta), self.space.reference
        ratio = response.peak / self._baseline_peak
        merit = max(ratio / GOOD_ENOUGH, 1) ** 0.7 * max(ratio / _TOO_PEAKY, 1) ** 3
        merit *= length_penalty(family.order)
        merit *= max(response.excess / self._baseline_peak, 0.5) ** 0.03
        merit *= (1 + response.noise_power / (usual.noise_power + 1e-12)) ** 0.01
        merit *= (1 + response.fragility) ** 0.002
        usable = response.fragility < MOST_FRAGILITY and merit < math.inf
        return Candidate(merit if usable else math.inf, family, theta, response)


def _paired(upper: ArrayLike) -> Array:
    values = np.asarray(upper, complex)
    return np.concatenate([values, values[values.imag != 0].conj()])


def _key(family: Family, theta: Array) -> bytes:
    return (theta[:, family.reals :] + 0.0).tobytes()


def _fit_cost(family: Family) -> float:
    """Roughly the seconds that one fit takes."""
    points, columns, rows = family.Phi.shape
    size = len(family.loop(np.ones((rows, columns)))) + 4
    return 0.002 + 4e-7 * points * columns * rows + 3.5e-6 * size**2 + 1e-9 * (columns * rows) ** 3
