"""One session of separate sensors, as the server keeps it."""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link.gathering import NO_STEP, WINDOW, Notice, State
from encrypted_runtime.stream.clock import BEACON_BYTES, STAMP_BYTES
from encrypted_runtime.stream.evaluator import Evaluator
from encrypted_runtime.stream.handshake import ANSWER_BYTES
from encrypted_runtime.stream.shares import ServerShare


@dataclass
class Feeder:
    """A sensor, or the actuator if it feeds channels too. `oldest` is its first waiting step."""

    answer: bytes = b""
    first_block: bytes = b""
    oldest: int = NO_STEP
    bad: int = NO_STEP
    received: int = 0
    records: deque[bytes] = field(default_factory=deque)


class Gathered:
    """It holds at most a window of records and replies, from the `checked` one on."""

    def __init__(
        self, share: ServerShare, sensors: int, epoch: int, offer: Sequence[bytes]
    ) -> None:
        """`offer` is what each sensor is told, and then each one's invitation."""
        self.epoch, self.offer, self._share, self._sensors = epoch, offer, share, sensors
        self.feeders = [Feeder() for _ in share.shape.channels]
        self.evaluator: Evaluator | None = None
        self.beacons: Sequence[bytes] = ()
        self.replies, self.checked, self.first_step = deque[bytes](), 0, NO_STEP
        self.end: Notice | None = None

    @property
    def notice(self) -> Notice:
        """What the session waits for."""
        sensors = self.feeders[: self._sensors]
        if self.end:
            return self.end
        if self.first_step != NO_STEP:
            counts = [sensor.received for sensor in sensors]
            behind = 1 + counts.index(min(counts)) if len(set(counts)) > 1 else 0
            return Notice(State.GOING, behind, self._step_at(min(counts)))
        absent = [Notice(State.ABSENT, n) for n, s in enumerate(sensors, 1) if not s.answer]
        bad = [
            Notice(State.BAD_LINE, n, s.bad) for n, s in enumerate(sensors, 1) if s.bad != NO_STEP
        ]
        idle = [Notice(State.NO_LINE, n) for n, s in enumerate(sensors, 1) if s.oldest == NO_STEP]
        return [*absent, *bad, *idle, Notice(State.NO_LINE, 1)][0]

    @property
    def open_step(self) -> int:
        """The rig's first step that has no reply, if the session has started."""
        started = self.first_step != NO_STEP
        return self._step_at(self.checked + len(self.replies)) if started else NO_STEP

    def join(self, index: int, answer: bytes, first_block: bytes) -> None:
        if len(answer) != ANSWER_BYTES or len(first_block) != self._share.shape.up(index).total:
            raise MalformedError("a block has the wrong length")
        self.feeders[index].answer, self.feeders[index].first_block = answer, first_block
        if all(feeder.answer for feeder in self.feeders):
            self.evaluator = Evaluator(self._share, [f.first_block for f in self.feeders])

    def announce(self, index: int, oldest: int, bad: int) -> None:
        """It starts at the first step that every sensor still has, or is yet to get."""
        self.feeders[index].oldest, self.feeders[index].bad = max(oldest, NO_STEP), bad
        steps = [sensor.oldest for sensor in self.feeders[: self._sensors]]
        if self.first_step == NO_STEP and self.beacons and NO_STEP not in steps:
            self.first_step = max(steps)

    def confirm(self, checked: int, beacons: Sequence[bytes]) -> None:
        if not self.evaluator or [*map(len, beacons)] != [BEACON_BYTES] * self._sensors:
            raise MalformedError("a pulse is damaged")
        self.beacons = beacons
        for _ in range(min(checked - self.checked, len(self.replies))):
            self.replies.popleft()
            self.checked += 1

    def take(self, index: int, position: int, records: Sequence[bytes]) -> list[bytes]:
        """The new replies, each with the sensors' stamps. Repeats are dropped, as is all after a
        gap.
        """
        feeder, evaluator, new = self.feeders[index], self.evaluator, list[bytes]()
        if not evaluator or position > feeder.received:
            return new
        stamp = STAMP_BYTES * (index < self._sensors)
        wanted = feeder.received - position, self.checked + WINDOW - position
        for record in itertools.islice(records, *(min(n, len(records)) for n in wanted)):
            if len(record) != evaluator.record_bytes(index, feeder.received) + stamp:
                raise MalformedError("a step has the wrong length")
            feeder.records.append(record)
            feeder.received += 1
        while all(feeder.records for feeder in self.feeders):
            taken = [feeder.records.popleft() for feeder in self.feeders]
            stamped, own = taken[: self._sensors], taken[self._sensors :]
            reply = evaluator.step([*(record[:-STAMP_BYTES] for record in stamped), *own])
            new.append(b"".join([reply, *(record[-STAMP_BYTES:] for record in stamped)]))
        self.replies.extend(new)
        return new

    def _step_at(self, position: int) -> int:
        """A session's first `taps` records only set its state."""
        return min(self.first_step + max(position - self._share.shape.taps, 0), 2**62)
