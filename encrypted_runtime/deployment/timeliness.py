"""Whether the samples behind an input are of one instant, and have not been used before."""

from collections import deque
from collections.abc import Sequence

from encrypted_runtime.link.party import SessionEnded
from encrypted_runtime.network.channel import seconds_text
from encrypted_runtime.stream.clock import Stamp

# Samples of one step may be a period and this much apart, for the sensors' clocks and their load.
_APART_S = 0.02
# One line may be read late. So many in a row mean that a sensor counts its steps wrongly.
_IN_A_ROW = 8


class Timeliness:
    """It outlives the sessions. Each method takes one stamp of each sensor, or ends the session."""

    def __init__(self, period_s: float) -> None:
        self._period_s, self._applied = period_s, set[tuple[int, int, float]]()
        self._apart = deque[list[float]](maxlen=_IN_A_ROW)

    def begin(self, stamps: Sequence[Stamp]) -> None:
        self._apart.clear()
        # A sensor offers its last sample to a new session if the server says that it is owed.
        if self._applied & _named(stamps):
            raise SessionEnded(f"the server asked for step {stamps[0].step} again", stamps[0].step)
        if not max(s.read_on for s in stamps) - min(s.bound_s for s in stamps) <= _APART_S:
            raise _out_of_step(stamps)

    def follow(self, stamps: Sequence[Stamp]) -> None:
        self._applied, times, apart = _named(stamps), [s.read_on for s in stamps], self._apart
        if max(times) - min(times) <= self._period_s + _APART_S:
            return apart.clear()
        apart.append(times)
        # When a simulator sends its lines all at once, the times of reading say nothing.
        spans = (last - first for first, last in zip(apart[0], times, strict=True))
        if len(apart) == _IN_A_ROW and min(spans) > (_IN_A_ROW - 1) * self._period_s / 2:
            raise _out_of_step(stamps)


def _named(stamps: Sequence[Stamp]) -> set[tuple[int, int, float]]:
    return {(sensor, stamp.step, stamp.read_on) for sensor, stamp in enumerate(stamps)}


def _out_of_step(stamps: Sequence[Stamp]) -> SessionEnded:
    times, step = [stamp.read_on for stamp in stamps], stamps[0].step
    return SessionEnded(
        f"the sensors took their samples of step {step} {seconds_text(max(times) - min(times))} "
        "apart. Give samples of one instant the same tag, and synchronise the clocks of the "
        "sensors' computers",
        step,
    )
