"""The lattice search: raise the order until a controller is robust enough, and certify it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cipherloop_core.errors import CipherloopError
from cipherloop_core.linear_algebra import NUMERICAL_FAILURES
from synthesis.controllers.controller import Controller
from synthesis.search.at_one_order import Explorer, Space, length_penalty
from synthesis.search.family import Limits

# In the units of `Explorer.work`, about seconds: with a controller in hand; with none.
_WORK_TO_IMPROVE = 4.0
WORK_TO_FIND = 16.0
# The share of 1 - radius that is set aside for the error of eigenvalues computed in doubles.
_EDGE_MARGIN = 1e-4
# Exact arithmetic is costly, and a candidate seldom fails it: so only this many an order.
_MOST_CERTIFIED = 3
# What the tie-breaking factors usually add to the merit of a controller with a perfect peak.
_TIE_BREAKS = 1.03
# The stride grows by one after this many degrees: long controllers differ little from the next.
_STRIDE_EVERY = 4


@dataclass
class Outcome:
    """The best certified controller, or for a failure the nearest that the search came."""

    controller: Controller | None = None
    peak_ratio: float = math.inf
    noise_gain: float = math.inf
    order: int = 0
    nearest_radius: float = math.inf
    nearest_order: int = 0
    rejected: int = 0


def degrees_between(least: int, most: int) -> list[int]:
    """Every degree at first, then in growing strides."""
    degrees: list[int] = []
    while least < most:
        degrees.append(least)
        least += 1 + (least - degrees[0]) // _STRIDE_EVERY
    return [*degrees, most] if degrees or least == most else []


def search(
    spaces: Sequence[Space],
    degrees: Sequence[int],
    radius: float,
    limits: Limits,
    accept: Callable[[Controller], Controller | None],
    progress: Callable[[int, int], None] | None,
    budget: float = WORK_TO_FIND,
) -> Outcome:
    """`accept` judges a controller exactly, and returns None if it falls short.

    Work is counted, not timed, so that the same input gives the same controller. A lower
    `budget` is for a search that has something to fall back on.
    """
    outcome, merit = Outcome(), math.inf
    explorers = [Explorer(space, radius - _EDGE_MARGIN * (1 - radius), limits) for space in spaces]
    for done, degree in enumerate(degrees if spaces else ()):
        found, rows = [], spaces[0].reference.Phi.shape[1]
        for explorer in explorers:
            with suppress(*NUMERICAL_FAILURES), np.errstate(all="ignore"):
                found += explorer.explore(degree)
        outcome.order = degree * rows
        outcome.nearest_radius, outcome.nearest_order = min(
            explorer.nearest for explorer in explorers
        )
        for candidate in sorted(found, key=lambda c: c.merit)[:_MOST_CERTIFIED]:
            if candidate.merit < merit:
                with suppress(CipherloopError, *NUMERICAL_FAILURES):
                    if controller := accept(candidate.family.controller(candidate.theta)):
                        outcome.controller, merit = controller, candidate.merit
                        outcome.peak_ratio = candidate.response.peak / limits.peak
                        outcome.noise_gain = float(candidate.response.noise_gains.max())
                        break
                outcome.rejected += 1
        if progress:
            progress(done + 1, len(degrees))
        limit = min(budget, _WORK_TO_IMPROVE) if outcome.controller else budget
        # The next order could hardly do better even with a perfect peak.
        if (
            merit <= _TIE_BREAKS * length_penalty((degree + 1) * rows)
            or sum(explorer.work for explorer in explorers) > limit
        ):
            break
    return outcome
