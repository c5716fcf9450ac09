"""A function's slopes on one side of a point, when nothing is known of its units.

No one difference step suits every scale, so the function is sampled on a ladder of steps, from far
below any scale to far above. A slope is the limit for small steps: the first value on which several
neighbouring rungs agree. But the very smallest steps may be lost in rounding, as ``h`` is in
``(1 + h) - 1``, and then they agree on a wrong value. Rounding gives itself away, as it makes the
function a staircase: further up, a tiny step still shows the old slope while a wide one does not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cipherloop_core.arrays import Array

# Each step is this many times the last. No simple fraction, so that rounding errors do not repeat.
_RATIO = 1 + math.e
# The least step: this share of the value, which keeps five digits of the step; or at 0 this much.
_LEAST_SHARE, _LEAST_STEP = 1e-11, 1e-30
# The ladder goes up to this multiple of the value or of 1. It is then lengthened, by so many rungs
# at a time and up to the last figure, only while a slope is still improving.
_USUAL_REACH, _MORE_RUNGS, _MOST_REACH = 1e3, 8, 1e30
# Rungs agree if they differ by under the first share; under the second, nothing is left to gain.
_AGREED, _EXACT = 1e-3, 1e-12
# A stretch of agreeing rungs ends where they differ so many times more than at its best.
_WORSE = 1e3
# A difference counts if it is so many times the estimated error.
_SURE = 10
# A power law is so many ratios of neighbouring chords that are equal to within this share.
_POWER_RUNGS, _POWER_SHARE = 4, 0.01
# A staircase is probed at these rungs past a stretch's end, with this share of the step at its end.
_PROBED_RUNGS, _PROBE_SHARE = (4, 5, 6), 1e-3
# On a stair the probe departs from the old slope by under this share of what the chord does.
_FLAT = 0.01
# Past a staircase, rounding fades within so many rungs. Agreement further up is an asymptote's.
_FADING_RUNGS = 13


@dataclass(frozen=True, eq=False)
class Side:
    """For each of the function's values: its slope, that slope's error, and whether it jumps.

    A slope is infinite as a square root's is at 0, and NaN if no steps agree on one. The function
    is not `defined` on a side where it gives NaN from the first steps on. `stairs` are the
    steps in which rounding moves the values, where that showed.
    """

    slopes: Array
    errors: Array
    jumps: Array
    stairs: Array
    defined: bool


def one_side(function: Callable[[Array], Array], point: Array, index: int, sign: int) -> Side:
    """The slopes along entry `index` of `point`: above it if `sign` is 1, and below it if -1."""
    with np.errstate(all="ignore"):
        ladder = _Ladder(function, point, index, sign)
        stretches = ladder.read()
        while any(map(ladder.is_too_short, stretches)) and ladder.lengthen():
            stretches = ladder.read()
        return ladder.side(stretches)


def steeper_side(above: Side, below: Side, carried: Array) -> Side:
    """The side on which the variable does more, such as the inside of a limit.

    `carried` is the part of the slopes that does nothing.
    """
    if not (above.defined and below.defined):
        return above if above.defined else below
    # A next state that is clipped has the slope 0, and a variable cannot do less than that.
    up, down = (
        np.where(side.slopes == 0, 0, np.abs(side.slopes - carried) + _EXACT * carried)
        for side in (above, below)
    )
    rows = differing(above, below)
    with np.errstate(invalid="ignore"):
        lead = np.nansum((up - down)[rows] / (up + down)[rows])
    return above if lead > -_AGREED else below


def differing(above: Side, below: Side) -> Array:
    """Which of the function's values have a kink."""
    with np.errstate(invalid="ignore"):
        gap, size = np.abs(above.slopes - below.slopes), np.abs(above.slopes)
        return np.asarray(gap > _SURE**2 * (above.errors + below.errors + _EXACT * size))


@dataclass(frozen=True)
class _Stretch:
    """Rungs that agree on `slope`: from `start` to before `end`, and best at `best`."""

    slope: float
    error: float
    start: int
    best: int
    end: int
    stair: float = 0


class _Ladder:
    def __init__(
        self, function: Callable[[Array], Array], point: Array, index: int, sign: int
    ) -> None:
        self._function, self._point, self._index = function, point, index
        value = abs(float(point[index]))
        self._first, self._size = sign * max(_LEAST_SHARE * value, _LEAST_STEP), max(value, 1)
        self._places, self._values = list[float](), list[Array]()
        self._probes = dict[tuple[int, float], Array]()
        self._climb(math.ceil(math.log(_USUAL_REACH * self._size / abs(self._first), _RATIO)))

    def lengthen(self) -> bool:
        if abs(self._places[-1]) > _MOST_REACH * self._size or np.isnan(self._values[-1]).all():
            return False
        self._climb(_MORE_RUNGS)
        return True

    def read(self) -> list[_Stretch]:
        return [self._limit(row) for row in range(self._chords.shape[1])]

    def is_too_short(self, stretch: _Stretch) -> bool:
        """Whether more rungs could improve the slope, or are needed to probe it."""
        if stretch.end < len(self._errors):
            return stretch.end + max(_PROBED_RUNGS) >= len(self._chords)
        return not stretch.error <= _EXACT * abs(stretch.slope)

    def side(self, stretches: list[_Stretch]) -> Side:
        slopes, errors, stairs = np.array([(s.slope, s.error, s.stair) for s in stretches]).T
        at_point = self._function(self._point)
        noise = errors * np.abs([self._step(s.best) for s in stretches]) + _EXACT * np.abs(at_point)
        smooth = np.abs(self._values[_POWER_RUNGS] - self._values[0]) + noise
        jumps = np.abs(self._values[0] - at_point) > _WORSE * smooth
        return Side(slopes, errors, jumps, stairs, not np.isnan(self._values[_POWER_RUNGS]).all())

    def _step(self, rung: int) -> float:
        return self._first * _RATIO**rung

    def _at(self, place: float) -> Array:
        point = self._point.copy()
        point[self._index] = place
        return self._function(point)

    def _climb(self, rungs: int) -> None:
        for rung in range(len(self._places), len(self._places) + rungs):
            self._places.append(self._point[self._index] + self._step(rung))
            self._values.append(self._at(self._places[-1]))
        # Between neighbouring rungs and not from the point, so that a jump spoils only one chord.
        chords = self._chords = np.diff(self._values, axis=0) / np.diff(self._places)[:, None]
        # Richardson's extrapolation takes out the curvature.
        self._estimates = chords[:-1] + (chords[:-1] - chords[1:]) / (_RATIO - 1)
        changes = np.abs(np.diff(self._estimates, axis=0))
        self._errors = np.maximum(changes[:-1], changes[1:])
        self._agreed = self._errors <= _AGREED * np.abs(chords[: len(self._errors)])
        self._growth = growth = chords[1:] / chords[:-1]
        windows = np.lib.stride_tricks.sliding_window_view(growth, _POWER_RUNGS, axis=0)
        least, most = windows.min(axis=2), windows.max(axis=2)
        # Chords that fall as one over the step are noise of a fixed size.
        sloped = (least > 1 + _SURE * _POWER_SHARE) | (most < 1 - _SURE * _POWER_SHARE)
        steady = (most < (1 + _POWER_SHARE) * least) & (least * _RATIO > 1 + _POWER_SHARE)
        self._powers = np.zeros_like(self._agreed)
        self._powers[: len(steady)] = steady & sloped

    def _limit(self, row: int) -> _Stretch:
        stretch = self._stretch(row, 0)
        while math.isfinite(stretch.slope) and self._is_staircase(row, stretch):
            following = self._stretch(row, stretch.end)
            if following.start > stretch.end + _FADING_RUNGS:
                return _Stretch(math.nan, math.nan, 0, 0, 0)
            width = self._step(stretch.end + _PROBED_RUNGS[1])
            stretch = replace(following, stair=abs((following.slope - stretch.slope) * width))
        return stretch

    def _stretch(self, row: int, first: int) -> _Stretch:
        """The first one from that rung on. With none, it starts and ends at the ladder's top."""
        top = len(self._errors)
        found = np.flatnonzero(self._agreed[first:, row] | self._powers[first:, row])
        if not found.size:
            return _Stretch(math.nan, math.nan, top, 0, top)
        start = best = first + int(found[0])
        if self._powers[start, row]:
            end = start + int(self._powers[start:, row].argmin()) + 1
            chord = float(self._chords[start, row])
            if self._growth[start, row] < 1:
                return _Stretch(math.copysign(math.inf, chord), 0, start, start, start)
            return _Stretch(0, 0, start, start, end)
        slopes, errors = self._estimates[:, row].tolist(), self._errors[:, row].tolist()
        for end in range(start, top + 1):
            least = max(errors[best], _EXACT * abs(slopes[best]) / _WORSE)
            if end == top or not errors[end] <= _WORSE * least:
                break
            best = end if errors[end] < errors[best] else best
        slope = slopes[best] if abs(slopes[best]) > _SURE * errors[best] else 0.0
        return _Stretch(slope, errors[best], start, best, end)

    def _is_staircase(self, row: int, stretch: _Stretch) -> bool:
        if stretch.end + max(_PROBED_RUNGS) >= len(self._chords):
            return False
        step = _PROBE_SHARE * self._step(stretch.end)
        noise = _SURE * stretch.error * abs(self._step(stretch.best + 1) / step)
        least = _SURE * stretch.error + _EXACT * abs(stretch.slope)
        stairs = 0
        for rung in (stretch.end + offset for offset in _PROBED_RUNGS):
            wide = abs(self._chords[rung, row] - stretch.slope)
            if wide > least:
                stairs += abs(self._probe(rung, step)[row] - stretch.slope) <= _FLAT * wide + noise
        # A probe may fall on the edge of a stair.
        return stairs > len(_PROBED_RUNGS) / 2

    def _probe(self, rung: int, step: float) -> Array:
        if (rung, step) not in self._probes:
            place = self._places[rung] + step
            rise = self._at(place) - self._values[rung]
            self._probes[rung, step] = rise / (place - self._places[rung])
        return self._probes[rung, step]
