"""A controller that answers by a deadline, with the newest input that its link has brought."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from queue import Empty
from time import perf_counter

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError
from cipherloop_core.sizes import MAX_DELAY_PERIODS
from encrypted_runtime.link.pipeline import Pipeline
from encrypted_runtime.plant_side.courier import Courier, Restart, Sample
from encrypted_runtime.plant_side.stepper import CLOSED, MID_STEP, EncryptedStepper
from encrypted_runtime.plant_side.takeover import Moment

# At the end, the inputs that are still under way are given so much longer than usual.
_LAST_WAIT_S = 1.0
# A recorded delay keeps this share of a period away from a deadline, so that a replay rounds alike.
_CLEAR = 1e-3
# The beat is judged from so many gaps between samples, and may be off the period by this factor.
_BEATS, _OFF_BEAT = 9, 1.5


@dataclass(frozen=True, eq=False)
class Pace:
    """The inputs are columns of deviations: `first` until one arrives, `safe` after a fault unless
    that `holds` the last, and `missing` at a step that brings no new one, if it is given.

    A folder that release 0.2.0 provisioned does not tell the period.
    """

    period_s: float | None
    deadline_s: float
    first: Array
    safe: Array
    holds: bool
    missing: Array | None


class PacedStepper:
    """Wraps a stepper whose session is a `Pipeline`, and takes it over.

    `age` is that of the newest input, and `fault` says why the safe input is given, while it is.
    `skipped` counts the samples that the controller never saw, as happens once it has `lost_link`.
    It `has_input` once one has arrived since it began.
    """

    def __init__(self, stepper: EncryptedStepper, pace: Pace) -> None:
        assert isinstance(stepper.session, Pipeline)
        self._stepper, self._pace, self._record = stepper, pace, stepper.record
        self._timeout_s, self._suspicion = stepper.session.timeout_s, stepper.session.suspicion
        self._open, self._restarts = stepper.session.is_ready, 0
        self._courier = Courier(stepper, stepper.session)
        # The number and time of each sample under way; and since when an input has been owed.
        self._under_way, self._owed_at = deque[tuple[int, float]](), math.inf
        self._number, self._newest, self._held, self._behind_s = -1, -1, pace.first, 0.0
        self.in_step, self._closed, self.skipped, self.lost_link = False, False, 0, False
        self.fault: str | None = None
        self.has_input, self._patient, self._given = False, True, pace.first
        # Whether `_held` is a stand-in for an input; and if so, whether it is the safe one.
        self._stands_in, self._is_safe = True, True
        # When the held input's sample was taken; and the last sample whose input is not to be used.
        self._held_at, self._void = math.inf, -1
        self._gaps, self._sampled_at = deque[float](maxlen=_BEATS), math.nan

    @property
    def age(self) -> int:
        return self._number - self._newest

    @property
    def beat_s(self) -> float | None:
        """The usual time between the latest samples."""
        return sorted(self._gaps)[len(self._gaps) // 2] if len(self._gaps) > 2 else None

    @property
    def status(self) -> str:
        if self._is_safe:
            return "safe"
        return "held" if self.age else "ok"

    def advance(self, y: Array, r: Array) -> Array:
        start, pace, known = perf_counter(), self._pace, self._newest
        if self._closed or self.in_step:
            raise InfeasibleError(CLOSED if self._closed else MID_STEP)
        self._stepper.sensor.read(y, r)
        self._number, self._owed_at = self._number + 1, min(self._owed_at, start)
        self._gaps.extend([start - self._sampled_at] * bool(self._number))
        self._sampled_at = start
        try:
            self._read_news(start)
            oldest_s = start - self._under_way[0][1] if self._under_way else 0
            if len(self._under_way) >= MAX_DELAY_PERIODS or oldest_s > self._timeout_s:
                self.lost_link = True
                self._restart(None)
        finally:
            self._send(y, r, start)
        self._read_news(start + pace.deadline_s * self._patient)
        # After a pause in the samples nothing is owed, but what is held may be long out of date.
        owed_at = min(self._owed_at, self._held_at + (pace.period_s or 0))
        if perf_counter() - owed_at > self._timeout_s and self.age:
            self.lost_link = True
            self._fall_back(
                f"no input has come within the timeout of {self._timeout_s:g} s: "
                + self._suspicion()
            )
        stale = self._newest == known and not self._stands_in
        self._given = pace.missing if stale and pace.missing is not None else self._held
        return self._given

    @contextmanager
    def hurried(self, most_s: float) -> Iterator[None]:
        """Inside the block it does not wait at all."""
        self._patient = False
        try:
            yield
        finally:
            self._patient = True

    def overrule(self, u: Array) -> None:
        """The plant was given this instead. It stays, until a later sample's input arrives."""
        self._stand_in(u, safe=True)
        self._void = self._number

    def take_over(self, history: Sequence[Moment]) -> None:
        if self._closed:
            raise InfeasibleError(CLOSED)
        self._stepper.require_within_ranges(history)
        self._begin_anew(history, history[-1].u)

    def expected_input(self, r: Array) -> Array:
        raise AssertionError("a plant with feedthrough is refused before it gets here")

    def prepare(self) -> None:
        """The courier does that by itself."""

    def resume(self) -> None:
        if self.in_step and not self._closed:
            self._restart(None)

    def reset(self, wait: bool) -> None:
        if not self._closed:
            self._begin_anew((), self._given if self._pace.holds else self._pace.safe)

    def close(self) -> None:
        if not self._closed:
            self._closed, self._number = True, self._number + 1
            wait_s = _LAST_WAIT_S + max(self._stepper.latency.recent.copy(), default=0)
            with suppress(InfeasibleError):
                self._read_news(perf_counter() + wait_s * bool(self._under_way))
            self.lost_link |= bool(self._under_way)
            self._drop_all()
            self._courier.stop()

    def _send(self, y: Array, r: Array, start: float) -> None:
        if self._open:
            self._under_way.append((self._number, start))
            self._courier.orders.put(Sample(y.copy(), r.copy(), start))
        else:
            # Old samples would only wind the controller up, so none wait for a server that is away.
            self._skip(1)

    def _read_news(self, until: float) -> None:
        """All that is there, and then what comes until that time or the latest sample's input."""
        while self._newest < self._number:
            wait_s = max(until - perf_counter(), 0) * bool(self._under_way or not self._closed)
            if not wait_s and self._courier.news.empty():
                return
            try:
                news = self._courier.news.get(timeout=wait_s)
            except Empty:
                return
            # Even from before a restart, as a server must not get a refusal that goes uncounted.
            if isinstance(news.content, Exception):
                self._drop_all()
                self.in_step = True
                self._fall_back(str(news.content))
                raise news.content
            if news.restart != self._restarts:
                continue
            if news.content is None:
                self._open = True
                continue
            self._newest, taken_at = self._under_way.popleft()
            if self._newest > self._void:
                self._held, self._held_at, self.fault = news.content, taken_at, None
                self.has_input, self._stands_in, self._is_safe = True, False, False
            self._owed_at = self._under_way[0][1] if self._under_way else math.inf
            self._note_delay(news.at - taken_at)

    def _note_delay(self, delay_s: float) -> None:
        """Samples are never quite on the beat, so it is nudged to the step at which it counted."""
        period_s, beat_s = self._pace.period_s, self.beat_s
        if period_s and (beat_s is None or on_the_beat(beat_s, period_s)):
            due_s, clear_s = self._pace.deadline_s + self.age * period_s, _CLEAR * period_s
            latest_s = math.inf if self._closed else due_s - clear_s
            delay_s = min(max(delay_s, due_s - period_s + clear_s if self.age else 0.0), latest_s)
            # A replay waits for the way back by itself.
            waited_s = self._behind_s * self._stepper.waits
            delay_s, self._behind_s = max(delay_s - waited_s, 0), max(delay_s - period_s, 0)
        self._record(delay_s)

    def _fall_back(self, reason: str) -> None:
        self._stand_in(self._given if self._pace.holds else self._pace.safe, safe=True)
        self.fault = reason.rstrip(".")

    def _stand_in(self, u: Array, safe: bool) -> None:
        self._held, self._given, self._held_at = u, u, math.inf
        self._stands_in, self._is_safe = True, safe

    def _begin_anew(self, history: Sequence[Moment], first: Array) -> None:
        was_open = self._open
        self._restart(history)
        self._open, self._owed_at, self.fault = was_open, math.inf, None
        self._newest, self.has_input = self._number, False
        self._stand_in(first, safe=not history)

    def _restart(self, history: Sequence[Moment] | None) -> None:
        self._drop_all()
        self._restarts, self.in_step = self._restarts + 1, False
        self._courier.orders.put(Restart(self._restarts, history))

    def _drop_all(self) -> None:
        self._skip(len(self._under_way))
        self._under_way.clear()
        self._open = False

    def _skip(self, count: int) -> None:
        self.skipped, self._behind_s = self.skipped + count, 0.0
        for _ in range(count):
            self._record(math.nan)


def on_the_beat(beat_s: float, period_s: float) -> bool:
    return period_s / _OFF_BEAT < beat_s < period_s * _OFF_BEAT
