"""Whether a loop is mean-square stable on a channel, and how much worse that could be."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.sizes import MAX_DELAY_PERIODS
from encrypted_runtime.network.channel import Channel
from encrypted_runtime.network.moments import Budget, JumpingLoop, TooLargeError
from plants import Plant
from synthesis import Controller
from synthesis.certificate.closed_loop import delayed_pole_radius

Basis: TypeAlias = Literal["exact", "numerical", "estimated", "not available"]

# Each of these takes up to about three seconds.
RADIUS_WORK, SEARCH_WORK = 8e10, 4e10
# Up to this many poles, their exact roots take well under a second.
_MOST_EXACT = 150
# A queue is sampled for so many steps. All of a trace is counted, and about so many of its steps
# are followed in their order, in stretches from all along it.
_QUEUE_STEPS, _MOST_STEPS, _STRETCH = 4000, 100_000, 2000
_STEP_WORK = 1e4
# A measured lateness counts as a loss if the chance that it is still the newest is below this.
_NEVER = 1e-12
_HIGHEST_LOSS = 0.99


@dataclass(frozen=True)
class Spare:
    """How much more was found to be stable. It is `sharp` if a little more is not."""

    amount: float
    sharp: bool


@dataclass(frozen=True, eq=False)
class NetworkedLoop:
    plant: Plant
    controller: Controller
    channel: Channel

    @property
    def falls_behind(self) -> bool:
        """Whether the inputs get ever later, so that the loop is open in the end."""
        return self.channel.pace_s > self.channel.period_s * (1 + 1e-9)

    def on(self, channel: Channel) -> "NetworkedLoop":
        return replace(self, channel=channel)

    def radius(self, exact: bool = True) -> tuple[float | None, Basis]:
        plant, lag = self.plant, self.channel.lag
        if self.falls_behind:
            return None, "not available"
        poles = plant.order + self.controller.order + (lag or 0) * plant.inputs
        if exact and lag is not None and (poles <= _MOST_EXACT or not lag):
            return delayed_pole_radius(plant, self.controller, lag), "exact"
        least, budget = 0.0, Budget(RADIUS_WORK)
        try:
            latenesses, chances, indices = _latenesses(self.channel, budget)
            loop = self._jumping(latenesses, budget)
            least = (moments := loop.moments(chances)).least
            least = least if indices is None else max(least, loop.radius_along(indices))
            return max(least, moments.radius()), "numerical" if indices is None else "estimated"
        except TooLargeError:
            # What was found until then can show that the loop is unstable, but never the opposite.
            return (least, "estimated") if least >= 1 else (None, "not available")

    def usual_lag(self) -> int:
        """A constant age near the usual one at which the loop is stable, or else 0."""
        c = self.channel
        usual = int(c.lateness(c.usual_s))
        for lag in [usual] if c.lag is not None else [usual, usual + 1, *range(usual - 1, 0, -1)]:
            radius = lag and self.on(c.steady(lag)).radius(exact=False)[0]
            if radius is not None and radius < 1:
                return lag
        return 0

    def is_stable(self, budget: Budget) -> bool:
        """Quicker than the radius. Raises `TooLargeError` once the budget is spent."""
        if self.falls_behind:
            return False
        latenesses, chances, indices = _latenesses(self.channel, budget)
        loop = self._jumping(latenesses, budget)
        return loop.moments(chances).is_stable() and (
            indices is None or loop.radius_along(indices) < 1
        )

    def spare_delay_s(self, budget: Budget) -> Spare:
        """For a loop that is stable. It is tried period by period, then in longer steps."""
        c = self.channel
        room = MAX_DELAY_PERIODS - int(c.lateness(c.longest_s))
        periods = np.unique(np.geomspace(1, max(room, 1), 24).round())[: room and None]

        def stable(more_s: float) -> bool:
            return self.on(replace(c, delay_s=c.delay_s + more_s)).is_stable(budget)

        if c.jitter_s or c.trace is not None or c.waits:
            return _furthest(stable, periods * c.period_s, lambda s: (s + c.period_s / 4) / 100)
        # With no jitter, nothing changes until the next deadline is missed.
        slack_s = c.deadline_s + float(c.lateness(c.usual_s)) * c.period_s - c.usual_s
        whole = _furthest(lambda n: stable(round(n) * c.period_s), periods, lambda _: 0.5)
        return Spare(max(slack_s, 0) + round(whole.amount) * c.period_s, whole.sharp)

    def spare_loss(self, budget: Budget, within: float = 0.01) -> Spare:
        """For a loop that is stable, to `within` that share of itself."""
        c = self.channel
        tried = c.loss + (_HIGHEST_LOSS - c.loss) * np.array([0.03, 0.25, 0.6, 1])

        def stable(more: float) -> bool:
            return self.on(replace(c, loss=c.loss + more)).is_stable(budget)

        found = _furthest(
            stable, tried[tried > c.loss] - c.loss, lambda more: within * (more + 0.01)
        )
        return replace(
            found, amount=replace(c, loss=c.loss + found.amount).lost_share - c.lost_share
        )

    def edge(self, delays_s: Array, budget: Budget) -> Iterator[float]:
        """The highest stable loss at each mean delay, or NaN; until the budget is spent."""
        with suppress(TooLargeError):
            for delay_s in delays_s:
                c = self.channel
                c = replace(
                    c, trace=None, loss=0, delay_s=delay_s, jitter_s=min(c.jitter_s, delay_s)
                )
                found = self.on(c).is_stable(budget) and self.on(c).spare_loss(budget, 0.04)
                budget.spend(0)
                yield found.amount if found else np.nan

    def _jumping(self, latenesses: Array, budget: Budget) -> JumpingLoop:
        return JumpingLoop(self.plant, self.controller, latenesses, self.channel.zero, budget)


def _furthest(
    stable: Callable[[float], bool], tried: Array, resolution: Callable[[float], float]
) -> Spare:
    """Up the `tried` values until one fails, then by halves."""
    low = 0.0
    with suppress(TooLargeError):
        for high in tried.tolist():
            if stable(high):
                low = high
                continue
            while high - low > resolution(low):
                middle = (low + high) / 2
                low, high = (middle, high) if stable(middle) else (low, middle)
            return Spare(low, True)
    return Spare(low, False)


def _latenesses(c: Channel, budget: Budget) -> tuple[Array, Array, Array | None]:
    """Those that occur, and their chances. If they depend on each other, also a run of them."""
    if c.lag is not None:
        return np.array([c.lag], float), np.ones(1), None
    if c.trace is not None or c.queues:
        return _sampled(c, budget)
    possible = np.arange(float(c.lateness(c.longest_s)) + 1)
    arrived = np.zeros(len(possible))
    if c.jitter_s:
        spare_s = c.deadline_s + possible * c.period_s - c.usual_s
        arrived = np.clip(0.5 + spare_s / (2 * c.jitter_s), 0, 1)
    arrived[-1] = 1
    chances = np.append((1 - c.loss) * np.diff(arrived, prepend=0), c.loss)
    return np.append(possible, np.inf)[chances > 0], chances[chances > 0], None


def _sampled(c: Channel, budget: Budget) -> tuple[Array, Array, Array]:
    steps = 0 if c.trace is None else len(c.trace)
    steps = max(steps, _QUEUE_STEPS) if c.queues or c.loss else steps
    budget.spend(_STEP_WORK * steps)
    delays = itertools.chain.from_iterable(stretch.tolist() for stretch in c.delays())
    late = c.lateness(np.fromiter(delays, float, steps))
    late[~(late <= MAX_DELAY_PERIODS)] = np.inf
    away = 1 - np.searchsorted(np.sort(late), np.arange(MAX_DELAY_PERIODS), "right") / steps
    # An input matters only if each later one that could overtake it is still away.
    arrivals = late + np.arange(steps)
    in_run = arrivals < np.append(np.minimum.accumulate(arrivals[:0:-1])[::-1], np.inf)
    depth = max(np.count_nonzero(np.cumprod(away) > _NEVER), late[in_run].max(initial=0))
    latenesses, indices = np.unique(np.where(late <= depth, late, np.inf), return_inverse=True)
    followed = np.arange(steps) // _STRETCH % math.ceil(steps / _MOST_STEPS) == 0
    return latenesses, np.bincount(indices) / steps, indices[followed]
