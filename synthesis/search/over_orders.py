"""The lattice search: raise the order until a controller is robust enough, and certify it."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from cipherloop_core.errors import CipherloopError
from synthesis.controllers.controller import Controller
from synthesis.search.at_one_order import NUMERICAL_FAILURES, Explorer, Space, length_penalty

# In the units of `Explorer.work`, about seconds: with an easier search to fall back on; with a
# controller in hand; with none. The deadline leaves the paper's method time within a minute.
_BRIEF_WORK = 2.5
_WORK_TO_IMPROVE = 8.0
_WORK_TO_FIND = 20.0
_DEADLINE_S = 35.0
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
    order: int = 0
    nearest_radius: float = math.inf
    nearest_order: int = 0
    rejected: int = 0
    deadline: float = field(default_factory=lambda: time.monotonic() + _DEADLINE_S)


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
    baseline_peak: float,
    accept: Callable[[Controller], Controller | None],
    earlier: Outcome | None,
    progress: Callable[[int, int], None] | None,
    briefly: bool = False,
) -> Outcome:
    """`accept` judges a controller exactly, and returns None if it falls short.

    Work is counted, not timed, so that the same input gives the same controller. The clock, which
    runs on from an `earlier` failure, only ends a search that has found nothing. `briefly` is for
    a search that has an easier one to fall back on.
    """
    outcome, merit = Outcome(deadline=earlier.deadline) if earlier else Outcome(), math.inf
    explorers = [
        Explorer(space, radius - _EDGE_MARGIN * (1 - radius), baseline_peak) for space in spaces
    ]
    for done, degree in enumerate(degrees if spaces else ()):
        found, rows = [], spaces[0].reference.Phi.shape[1]
        for explorer in explorers:
            if outcome.controller is None and time.monotonic() > outcome.deadline:
                return outcome
            with suppress(*NUMERICAL_FAILURES), np.errstate(all="ignore"):
                found += explorer.explore(degree)
        outcome.order = degree * rows
        outcome.nearest_radius, outcome.nearest_order = min(
            explorer.nearest for explorer in explorers
        )
        for candidate in sorted(found, key=lambda c: c.merit)[:_MOST_CERTIFIED]:
            if candidate.merit < merit:
                with suppress(CipherloopError):
                    if controller := accept(candidate.family.controller(candidate.theta)):
                        outcome.controller, merit = controller, candidate.merit
                        outcome.peak_ratio = candidate.response.peak / baseline_peak
                        break
                outcome.rejected += 1
        if progress:
            progress(done + 1, len(degrees))
        budget = (
            _BRIEF_WORK if briefly else _WORK_TO_IMPROVE if outcome.controller else _WORK_TO_FIND
        )
        # The next order could hardly do better even with a perfect peak.
        if (
            merit <= _TIE_BREAKS * length_penalty((degree + 1) * rows)
            or sum(explorer.work for explorer in explorers) > budget
        ):
            break
    return outcome
