"""Statistics of durations, in memory that does not grow with the run."""

import math
import time
from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

_BINS_PER_E, _RECENT = 200, 31


@dataclass(frozen=True, kw_only=True)
class Timing:
    """Durations in milliseconds, to within half a percent."""

    median: float
    p99: float
    max: float


class Stopwatch:
    def __init__(self) -> None:
        self._counts, self.recent = defaultdict[int, int](int), deque[float](maxlen=_RECENT)

    def add(self, seconds: float) -> None:
        self._counts[round(_BINS_PER_E * math.log(max(seconds, 0) + 1e-9))] += 1
        self.recent.append(seconds)

    def timing(self) -> Timing:
        if not self._counts:
            return Timing(median=0.0, p99=0.0, max=0.0)
        bins, counts = np.array(sorted(self._counts.copy().items())).T
        at = np.searchsorted(np.cumsum(counts), np.array([0.5, 0.99, 1]) * counts.sum())
        median, p99, longest = (1e3 * np.exp(bins[at] / _BINS_PER_E)).tolist()
        return Timing(median=median, p99=p99, max=longest)


class Pacer:
    """Starts each step on the sampling period's beat, and counts the periods that get no input."""

    def __init__(self, period_s: float) -> None:
        self._period_s, self._beat = period_s, time.perf_counter()
        self.missed = 0

    def wait(self) -> None:
        time.sleep(max(self._beat - time.perf_counter(), 0))

    def step_done(self) -> None:
        self._beat += self._period_s
        if (now := time.perf_counter()) > self._beat:
            # The beat moves with it: steps are not rushed to catch up.
            self.missed += math.ceil((now - self._beat) / self._period_s)
            self._beat = now
