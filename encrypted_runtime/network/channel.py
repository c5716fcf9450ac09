"""When each step's input arrives, and so which one the actuator applies.

A deadline after each sample, the actuator applies the newest input that has reached it. That
instant counts as the sample's own. An input's *lateness* is the number of deadlines that it misses,
and the *age* at a step is how many steps old the newest input is.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.schema import Schema, hints
from cipherloop_core.option_tables import table_of
from cipherloop_core.sizes import MAX_DELAY_PERIODS
from encrypted_runtime.network.options import Network
from encrypted_runtime.network.trace import as_trace

_DRAWN_AT_ONCE = 1024
# Forgives the rounding of seconds / period.
_EARLY = 1e-9


class _NetworkKeys(Schema):
    HINTS: ClassVar[dict[str, str]] = {
        **hints("'delay_s', in seconds", "delay delay_ms latency latency_s rtt round_trip"),
        **hints("'jitter_s', in seconds", "jitter jitter_ms"),
        **hints("'loss', as a share", "packet_loss drop drop_rate dropout loss_percent"),
        **hints("'bandwidth_mbps', in megabits a second", "bandwidth bandwidth_bps bit_rate"),
    }


NetworkTable = table_of("network", _NetworkKeys, Network.declarations())


def as_network(keys: Mapping[str, Any]) -> Network:
    with located("network"):
        table = NetworkTable.parse(dict(keys) if isinstance(keys, Mapping) else keys)
        return Network(**dict(table))


def checked_deadline(deadline_s: float | None, period_s: float, what: str = "the period") -> float:
    if deadline_s is not None and deadline_s > period_s * (1 + _EARLY):
        raise InputError(
            f"the deadline is {deadline_s:g} s, and {what} only {period_s:g} s. Give the wait "
            "after each sample in seconds, up to one period."
        )
    return deadline_s or period_s / 2


@dataclass(frozen=True, eq=False)
class Channel:
    """A `trace` repeats for ever. The delay and the loss then come on top of it.

    With `zero`, the actuator gives zero at a step that brings no new input. `sending_s` is the time
    that a step's messages occupy the link, out and back. If the sensor `waits`, it cannot send a
    step before it has the result of the last one.
    """

    period_s: float
    deadline_s: float
    delay_s: float = 0.0
    jitter_s: float = 0.0
    loss: float = 0.0
    trace: Array | None = None
    zero: bool = False
    sending_s: tuple[float, float] = (0.0, 0.0)
    waits: bool = False
    seed: int = 0

    @classmethod
    def of(cls, network: Network, period_s: float, seed: int = 0) -> "Channel":
        n, trace = network, None if network.trace is None else as_trace(network.trace)
        times = checked_deadline(n.deadline_s, period_s), n.delay_s, n.jitter_s
        self = cls(period_s, *times, n.loss, trace, n.on_missing == "zero", seed=seed)
        if self.lateness(self.longest_s) > MAX_DELAY_PERIODS:
            unit = "" if trace is None else ", or head a trace in milliseconds with delay_ms"
            raise InputError(
                f"the longest delay, {self.longest_s:g} s, is {self.longest_s / period_s:,.0f} "
                f"periods, above the limit of {MAX_DELAY_PERIODS}. Give delays in seconds{unit}; "
                "or sample more slowly."
            )
        return self

    def lateness(self, delays_s: ArrayLike) -> Array:
        periods = (np.asarray(delays_s) - self.deadline_s) / self.period_s
        return np.asarray(np.maximum(np.ceil(periods - _EARLY), 0))

    def acting_s(self, delay_s: float) -> float:
        """From a sample to when an input with this delay reaches a real plant."""
        late = float(self.lateness(delay_s))
        return self.deadline_s + late * self.period_s if late else delay_s

    @property
    def usual_s(self) -> float:
        """The median time from sending a step to the arrival of its input."""
        return self._measured_s[1] + self.delay_s + sum(self.sending_s)

    @property
    def longest_s(self) -> float:
        return self._measured_s[2] + self.delay_s + self.jitter_s + sum(self.sending_s)

    @property
    def lost_share(self) -> float:
        return self.loss + (1 - self.loss) * self._measured_s[3]

    @property
    def lag(self) -> int | None:
        """The age at every step, if it never changes."""
        shortest_s = self._measured_s[0] + self.delay_s - self.jitter_s + sum(self.sending_s)
        least, most = self.lateness([shortest_s, self.longest_s])
        steady = least == most <= MAX_DELAY_PERIODS and not (self.lost_share or self.queues)
        return int(most) if steady else None

    @property
    def queues(self) -> bool:
        """Whether a step can be late because of the one before."""
        retried = self.lost_share and 2 * self.longest_s > self.deadline_s
        slow = self.longest_s > self.period_s * (1 + _EARLY)
        return max(self.sending_s) > self.period_s or (self.waits and bool(retried or slow))

    @property
    def pace_s(self) -> float:
        """The mean time for a step in a queue. Above the period, the queue only grows."""
        if not self.waits:
            return max(self.sending_s)
        # A lost step takes a second trip.
        mean_s = self._measured_s[4] + self.delay_s + sum(self.sending_s)
        return mean_s * (1 + self.lost_share)

    def steady(self, lag: int) -> "Channel":
        """One on which every input is that many steps late."""
        return Channel(self.period_s, self.deadline_s, lag * self.period_s)

    def delays(self) -> Iterator[Array]:
        """From each sample to its input's arrival, a stretch of steps at a time. NaN is a loss."""
        random, behind_s = np.random.default_rng([self.seed, 2]), 0.0
        for start in itertools.count(0, _DRAWN_AT_ONCE):
            steps = start + np.arange(_DRAWN_AT_ONCE)
            spread, fate = random.random((2, _DRAWN_AT_ONCE))
            trips = self.delay_s + self.jitter_s * (2 * spread - 1) + sum(self.sending_s)
            trips += 0 if self.trace is None else self.trace[steps % len(self.trace)]
            lost = np.isnan(trips) | (fate < self.loss)
            if self.waits and self.queues:
                trips, behind_s = self._in_turn(
                    np.nan_to_num(trips, nan=self.usual_s), lost, behind_s
                )
            else:
                trips += steps * max(max(self.sending_s) - self.period_s, 0)
            yield np.where(lost, np.nan, trips)

    def ages(self) -> Iterator[int]:
        stretches = (self.lateness(delays).tolist() for delays in self.delays())
        return _ages(itertools.chain.from_iterable(stretches))

    def _in_turn(self, trips: Array, lost: Array, behind_s: float) -> tuple[Array, float]:
        """A lost step is asked for again once it is overdue and the next sample is there."""
        totals = []
        for trip_s, again in zip(trips.tolist(), lost.tolist(), strict=True):
            total_s = behind_s + trip_s
            totals.append(total_s := max(total_s, self.period_s) + trip_s if again else total_s)
            behind_s = max(total_s - self.period_s, 0)
        return np.array(totals), behind_s

    @cached_property
    def _measured_s(self) -> tuple[float, ...]:
        """The trace's least, median and greatest delay, its share of losses, and its mean."""
        if self.trace is None:
            return (0.0,) * 5
        arrived = self.trace[~np.isnan(self.trace)]
        spread = np.quantile(arrived, [0, 0.5, 1]) if arrived.size else np.zeros(3)
        lost = 1 - arrived.size / self.trace.size
        return (*spread.tolist(), lost, float(arrived.sum()) / max(arrived.size, 1))


def _ages(latenesses: Iterable[float]) -> Iterator[int]:
    """Until the first input arrives, the age is one above the step's number."""
    due, newest = dict[float, int](), -1
    for step, late in enumerate(latenesses):
        if late <= MAX_DELAY_PERIODS:
            due[step + late] = step
        newest = max(newest, due.pop(step, -1))
        yield step - newest


class DelayLine:
    """Passes a controller's inputs on at the given ages.

    It gives `first` until an input has arrived. Without a new input it gives `missing`, or if that
    is None the last one again.
    """

    def __init__(self, ages: Iterator[int], first: Array, missing: Array | None) -> None:
        self._ages, self._held, self._missing = ages, first, missing
        self._sent = deque[Array](maxlen=MAX_DELAY_PERIODS)
        self.age, self._begun = 0, False

    def arriving(self) -> Array | None:
        """Begin a step. Returns what the actuator will get, unless it is this step's own input."""
        before, self.age = self.age, next(self._ages)
        if self.age > before:
            return self._missing if self._begun and self._missing is not None else self._held
        self._begun = True
        return self._sent[-self.age] if self.age else None

    def pass_on(self, wanted: Array, arriving: Array | None) -> Array:
        """End the step."""
        self._sent.append(wanted)
        self._held = wanted if arriving is None else arriving
        return self._held


def seconds_text(time_s: float) -> str:
    return f"{1e3 * time_s:.3g} ms" if time_s < 0.9995 or math.isnan(time_s) else f"{time_s:.3g} s"
