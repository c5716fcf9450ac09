"""Lengthen each denominator's numerator until the loop is faithful, then shorten it again."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import NUMERICAL_FAILURES
from synthesis.certificate.figures import KEPT_DELAY_MARGIN
from synthesis.imitation.denominators import Denominator, real_denominator
from synthesis.imitation.numerators import Candidate, Work, continued, imitation, improved
from synthesis.imitation.original import Original
from synthesis.imitation.response import Frame

# The figures here are estimates, so they must be this share inside the certificate's limits.
_ESTIMATE = 0.99
# In natural units they may be this much worse: enough to notice a signal that units have hidden.
_HIDDEN_EXCESS = 1.3
# Each degree tried is about this many times the last.
_GROWTH = 1.4
# A denominator from elsewhere seldom gains from a numerator longer than this.
_MOST_LENGTHENED = 128
# Among those that are not faithful, twice the length has to lower the figures by a tenth.
_LENGTH_POWER = 0.15
# Descent starts from a candidate that is no worse than this, and takes at most so many steps.
_PROMISING, _STEPS = 4.0, 150
# A pole that has decayed less than this by the numerator's end has to be moved there by steps.
_TOO_SLOW = 0.3
# In about seconds: all denominators together, one attempt, and shortening a faithful result.
_WORK, _ATTEMPT_WORK, _SHORTENING_WORK = 12.0, 1.5, 2.0


@dataclass(frozen=True, eq=False)
class Found:
    """A candidate whose added poles lie within the edge. `rank` is least for the best."""

    gamma: Array
    Y: Array
    basis: Array
    faithful: bool
    keeps_delay: bool
    rank: tuple[bool, bool, float, int]

    @property
    def good(self) -> bool:
        return self.faithful and self.keeps_delay


class Imitator:
    """`found` gathers all that it finds. `passes` may put a further condition on a loop."""

    def __init__(
        self,
        original: Original,
        max_order: int,
        passes: Callable[[Candidate], bool] = lambda _: True,
        work: float = _WORK,
    ) -> None:
        self._original, self._passes, self._work = original, passes, Work(work)
        self._longest = max_order // len(original.units.inputs)
        self.found: list[Found] = []

    def search(
        self, denominators: list[Denominator], progress: Callable[[int, int], None] | None
    ) -> None:
        """Least squares alone is nearly free, so it goes first through all degrees.

        Once a denominator has a good numerator, only those with less burden are tried further.
        """
        rounds = list(itertools.product((False, True), self._degrees(1)))
        left, best = list(denominators), None
        for done, (thorough, degree) in enumerate(rounds):
            for denominator in left:
                fits = len(denominator.gamma) <= degree + 1 and self._work.left > 0
                if fits and self._attempt(denominator, degree, self._work, thorough):
                    left = [other for other in left if other.burden < denominator.burden]
                    best = denominator, degree
                    break
            if progress:
                progress(done + 1, len(rounds))
        if best:
            self._shorten(*best)

    def lengthen(self, gamma: Array, Y: Array, burden: int) -> bool:
        """Take a stable single loop from elsewhere, and improve it over longer numerators."""
        work = Work(_ATTEMPT_WORK)
        degrees = [d for d in self._degrees(len(Y) - 1) if d <= max(_MOST_LENGTHENED, len(Y) - 1)]
        for degree in degrees[::2]:
            padded = np.pad(Y, ((0, degree + 1 - len(Y)), (0, 0), (0, 0)))
            candidate = Candidate(Frame(self._original, np.eye(1), degree), gamma, padded)
            if candidate.response.inside and work.left > 0:
                with suppress(*NUMERICAL_FAILURES):
                    candidate = improved(candidate, _STEPS, work)
            if self._keep(candidate, burden):
                return True
            Y = candidate.Y
        return False

    def _shorten(self, denominator: Denominator, passed: int) -> None:
        work, failed = Work(_SHORTENING_WORK), max(len(denominator.gamma) - 2, 0)
        while passed - failed > 1:
            middle = (failed + passed) // 2
            good = self._attempt(denominator, middle, work, thorough=work.left > 0)
            failed, passed = (failed, middle) if good else (middle, passed)

    def _attempt(self, denominator: Denominator, degree: int, work: Work, thorough: bool) -> bool:
        own = Work(_ATTEMPT_WORK)
        try:
            frame = Frame(self._original, denominator.basis, degree, denominator.integrated)
            return any(
                self._keep(candidate, denominator.burden)
                for candidate in self._candidates(denominator, frame, own, thorough)
            )
        except NUMERICAL_FAILURES:
            return False
        finally:
            work.left -= _ATTEMPT_WORK - own.left

    def _candidates(
        self, denominator: Denominator, frame: Frame, work: Work, thorough: bool
    ) -> Iterator[Candidate]:
        direct = imitation(frame, denominator.gamma, work)
        if direct and direct.response.inside:
            yield direct
            if thorough and direct.response.excess < _PROMISING:
                yield improved(direct, _STEPS, work)
        if direct and thorough:
            original, others = self._original, denominator.others
            slow = others[np.abs(others) > original.edge * _TOO_SLOW ** (1 / frame.degree)]
            real = real_denominator(original, np.append(denominator.poles, slow), frame.basis)
            start = imitation(frame, real, work) if len(real) <= frame.degree + 1 else None
            if (
                start
                and start.response.inside
                and (end := continued(start, denominator.gamma, work))
            ):
                yield improved(end, _STEPS, work)

    def _keep(self, candidate: Candidate, burden: int) -> bool:
        response, frame = candidate.response, candidate.frame
        excess = max(response.excess, response.natural_excess / _HIDDEN_EXCESS)
        faithful = excess <= _ESTIMATE and self._passes(candidate)
        keeps_delay = faithful and (
            response.delay_margin * _ESTIMATE**2 >= KEPT_DELAY_MARGIN * frame.usual.delay_margin
        )
        loss = response.shortfall * frame.degree**_LENGTH_POWER
        rank = (not faithful, not keeps_delay, burden if faithful else loss, frame.degree)
        if np.isfinite(excess):
            self.found.append(
                Found(candidate.gamma, candidate.Y, frame.basis, faithful, keeps_delay, rank)
            )
        return keeps_delay

    def _degrees(self, least: int) -> Iterator[int]:
        degree = least
        while degree < self._longest:
            yield degree
            degree = max(degree + 1, round(degree * _GROWTH))
        if least <= self._longest:
            yield self._longest
