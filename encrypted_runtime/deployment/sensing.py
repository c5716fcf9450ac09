"""A separate sensor at work: it joins each of the actuator's sessions, and sends its samples."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from queue import Empty

from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.deployment.news import News
from encrypted_runtime.deployment.samples import MOST_WAITING, Sample, samples_of
from encrypted_runtime.deployment.stream_folders import SensorSide
from encrypted_runtime.link.errors import LinkError, SilenceError
from encrypted_runtime.link.gathering import NO_STEP, WINDOW, State, packed, unpacked
from encrypted_runtime.link.messages import Kind
from encrypted_runtime.link.party import PULSE_S, Party, SessionEnded
from encrypted_runtime.link.reliable import ReliableLink
from encrypted_runtime.stream.clock import ActuatorClock, Stamp
from encrypted_runtime.stream.handshake import HandshakeError
from encrypted_runtime.stream.sensor import Sensor

_ASK_EVERY_S, _AFTER_A_FORGERY_S = 0.02, 1.0
_FAR_BEHIND = 3


class Sensing:
    """`_waiting` holds samples of steps in a row that are yet to be sent. `_bad` is the step of the
    latest line, if that was of no use.
    """

    def __init__(
        self,
        side: SensorSide,
        link: ReliableLink,
        lines: Iterator[bytes],
        tell: Callable[[str], None],
    ) -> None:
        self._side, self._party, self._timeout_s = side, Party(link), link.timeout_s
        self._lines, self._news, self._has_ended = samples_of(lines, side), News(tell), False
        self._waiting, self._bad, self._next = deque[Sample](), NO_STEP, NO_STEP
        # The last sample that was sent; and whether the server counts on the next ones.
        self._last: Sample | None = None
        self._is_bound, self._unsent = False, 0

    def run(self) -> None:
        """Until the lines have ended, and the actuator has had them all."""
        with closing(self._party), suppress(EOFError):
            while True:
                try:
                    self._take_part()
                except SilenceError as error:
                    self._news.waiting(str(error))
                except (SessionEnded, MalformedError) as error:
                    self._news.fault(f"the session has ended: {error}")
                except HandshakeError:
                    self._news.fault("an offer was not the actuator's own, and was not taken")
                    time.sleep(_AFTER_A_FORGERY_S)
                self._party.leave(State.FAULTY)
                self._is_bound = False
        if self._unsent > 0:
            self._news.warn(f"{self._unsent:,} line(s) were bad, or too old when a session began")

    def _take_part(self) -> None:
        party = self._party
        while len(told := self._asking(b"hello")) != 3:
            self._wait(keep_from=None)
        (epoch, fresh_from), sensor = unpacked(told, 2), Sensor(self._side.share, *told[1:])
        # A rig that waits for each input sends nothing more until that of its last line has come.
        if self._last and self._last.step >= fresh_from and not self._waiting:
            self._waiting.append(self._last)
            self._unsent += 1
        self._last = None
        party.begin(epoch % 2**32)
        party.ask(b"join", sensor.answer, sensor.first_block, long=True)
        while True:
            fresh = self._fresh()
            oldest, self._is_bound = fresh.step if fresh else NO_STEP, bool(fresh)
            if told := self._asking(b"ready", packed(oldest, self._bad)):
                break
            self._wait(keep_from=oldest)
        self._send(sensor, unpacked(told, 1)[0], b"".join(told[1:]))

    def _asking(self, verb: bytes, *parts: bytes) -> list[bytes]:
        if verb == b"hello":
            # While the server is away, nothing else reads the lines.
            self._wait(keep_from=None, wait_s=0)
        notice, told = self._party.ask(verb, *parts, long=verb == b"hello" and self._news.is_linked)
        self._news.is_linked = True
        if not told:
            self._news.waiting(str(notice))
        return list(told)

    def _wait(self, keep_from: int | None, wait_s: float = _ASK_EVERY_S) -> None:
        """The server may yet start from the step that it was last told, so that one is kept."""
        time.sleep(wait_s)
        self._read_all()
        fresh = self._fresh()
        keep_from = (fresh.step if fresh else NO_STEP) if keep_from is None else keep_from
        while self._waiting and self._waiting[0].step < keep_from:
            self._waiting.popleft()
        if self._has_ended and not fresh:
            raise EOFError
        if self._has_ended and fresh and time.monotonic() - fresh.read_at > self._timeout_s:
            raise LinkError(
                f"the lines have ended, and no session took them within {self._timeout_s:g} s. "
                "Start the server, the actuator and the other sensors first."
            )

    def _fresh(self) -> Sample | None:
        """The first sample that is worth sending. Old ones would only wind the controller up."""
        if not self._waiting or self._is_on_the_beat():
            return self._waiting[-1] if self._waiting else None
        since = time.monotonic() - self._timeout_s
        return next((each for each in self._waiting if each.read_at > since), self._waiting[-1])

    def _is_on_the_beat(self) -> bool:
        """Whether the rig goes on in real time. A simulator waits, or sends its lines at once."""
        w = self._waiting
        gaps = [w[-1].read_at - w[-count].read_at for count in (2, 3) if count <= len(w)]
        # One line that is read late brings the next close behind it.
        return any(gap > count * self._side.period_s / 2 for count, gap in enumerate(gaps, 1))

    def _read_all(self) -> None:
        while len(self._waiting) < MOST_WAITING and self._read(0):
            pass

    def _read(self, wait_s: float) -> bool:
        """Whether there was a line."""
        try:
            item = self._lines.get(timeout=wait_s)
        except Empty:
            return False
        if isinstance(item, Exception):
            raise item
        if item is None:
            self._has_ended = True
            return False
        expected, self._next, self._unsent = self._next, item.step + 1, self._unsent + 1
        self._bad = item.step if item.fault else NO_STEP
        if item.fault:
            self._news.fault(f"step {item.step}: {item.fault}", every_s=1.0)
        if breaks := item.fault or item.step != expected:
            self._waiting.clear()
            self._last = None
        self._waiting.extend([] if item.fault else [item])
        if breaks and self._is_bound:
            gap = f"step {item.step} came in place of {expected}. Send each step once, in order"
            raise SessionEnded("the controller cannot skip a bad line" if item.fault else gap)
        return True

    def _send(self, sensor: Sensor, first_step: int, beacon: bytes) -> None:
        party, waiting, clock = self._party, self._waiting, ActuatorClock(sensor.session_key)
        clock.hear(beacon, party.now())
        self._is_bound, owed_at = True, party.now()
        # The lines that came while the server kept it waiting show whether the rig has moved on.
        self._read_all()
        if not waiting or waiting[0].step > first_step:
            raise SessionEnded(f"this sensor does not have step {first_step}")
        self._news.going(f"in a session from step {first_step}")
        if first_step - waiting[-1].step > _FAR_BEHIND and self._is_on_the_beat():
            self._news.warn(
                f"this sensor's lines are at step {waiting[-1].step}, and another's at "
                f"{first_step}. Begin each line with the rig's step number and a colon"
            )
        while waiting or party.unchecked or not self._has_ended:
            if party.unchecked >= WINDOW or (self._has_ended and not waiting):
                self._listen(sensor, clock, PULSE_S)
            elif not (waiting or self._read(PULSE_S / 2)):
                self._listen(sensor, clock, 0)
            elif waiting[0].step < first_step:
                waiting.popleft()
                self._listen(sensor, clock, 0)
            else:
                party.push(self._records(sensor, clock, waiting[0]))
                self._last, self._unsent = waiting.popleft(), self._unsent - 1
                sensor.prepare()
                self._listen(sensor, clock, 0)
            # The actuator has a timeout too, and is left to say what it waits for.
            owed_at = party.told_at if party.unchecked < WINDOW else owed_at
            if party.now() - owed_at > 2 * self._timeout_s + 1:
                raise SessionEnded("the server or the actuator has fallen silent")
        raise EOFError

    def _records(self, sensor: Sensor, clock: ActuatorClock, sample: Sample) -> list[bytes]:
        """A session's first records set its state: as before step 0, or at rest at this sample."""
        share, key, records = self._side.share, sensor.session_key, list[bytes]()
        starts = share.shape.channels[share.index] - len(sample.integers)
        stamp = Stamp(sample.step, sample.read_on, clock.at_least(sample.read_at))

        def add(integers: list[int], stamp: Stamp) -> None:
            sealed = stamp.sealed(key, sensor.position)
            records.append(sensor.seal(integers) + sealed)

        if not sensor.position:
            before = [each * bool(sample.step) for each in sample.integers] + [0] * starts
            until = sample.read_on + self._side.period_s if self._is_on_the_beat() else time.time()
            add(before, Stamp(sample.step, sample.read_on, until))
            for _ in range(share.shape.taps - 1):
                add(before, stamp)
        add(sample.integers + [int(not sample.step)] * starts, stamp)
        return records

    def _listen(self, sensor: Sensor, clock: ActuatorClock, wait_s: float) -> None:
        party = self._party
        if party.pulse_is_due(sensor.position):
            party.pulse(sensor.position)
        if (message := party.receive(wait_s)) and message.kind == Kind.TELL:
            told = party.take_pulse(message)[1]
            party.settle(*unpacked(told, 4)[:3])
            clock.hear(b"".join(told[1:]), party.now())
