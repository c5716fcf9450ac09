"""A separate sensor's or actuator's end of its link to the server."""

import itertools
from collections import deque
from collections.abc import Sequence

from encrypted_runtime.link.gathering import WINDOW, Notice, State, packed
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.reliable import SILENCE_S, ReliableLink

# How long a short question waits for its answer, and one that moves a block.
_SHORT_S, _LONG_S = 2.0, 120.0
# A pulse is sent this often, or sooner after so many records; and again if it is not answered.
PULSE_S, _PULSE_RECORDS, _PULSE_AGAIN_S = 0.05, WINDOW // 8, 1.0


class SessionEnded(Exception):
    """The text is the reason, and `step` the rig's step at which it happened, if that is known."""

    def __init__(self, reason: object, step: int | None = None) -> None:
        super().__init__(str(reason))
        self.step = step


class Party:
    """It keeps each record until the actuator has checked it, and sends only those very bytes
    again.

    `checked` is how many the actuator has, and `told_at` when the server last answered a pulse.
    """

    def __init__(self, link: ReliableLink) -> None:
        self._link, self._transport, self._asked = link, link.transport, 0
        self.now = link.transport.now
        self.begin(0)

    def begin(self, epoch: int) -> None:
        self.epoch, self._records, self.checked, self._sent = epoch, deque[bytes](), 0, 0
        self._pulse: int | None = None
        self._pulsed_at, self._pulsed_position, self.told_at = 0.0, 0, self.now()

    @property
    def unchecked(self) -> int:
        return len(self._records)

    def ask(self, verb: bytes, *parts: bytes, long: bool = False) -> tuple[Notice, Sequence[bytes]]:
        """It waits, and may raise `LinkError` or `SessionEnded`."""
        deadline = self._link.deadline(_LONG_S if long else _SHORT_S)
        answer = self._link.request(self._question(verb, parts), deadline)
        self.told_at = self.now()
        return self._told(answer) if self.epoch else (Notice.unpack(answer.parts), answer.parts[1:])

    def push(self, records: Sequence[bytes]) -> None:
        self._records.extend(records)
        if self._sent < self.checked + len(self._records):
            unsent = [*itertools.islice(self._records, self._sent - self.checked, None)]
            if self._transport.send(Message(Kind.RECORDS, self.epoch, self._sent, unsent).pack()):
                self._sent += len(unsent)

    def pulse_is_due(self, position: int) -> bool:
        waited_s = self.now() - self._pulsed_at
        if self._pulse is not None:
            return waited_s > _PULSE_AGAIN_S
        return waited_s > PULSE_S or position - self._pulsed_position >= _PULSE_RECORDS

    def pulse(self, position: int, lacks: bool = False, beacons: Sequence[bytes] = ()) -> None:
        """It never waits. The actuator says how far it is, and whether it `lacks` replies."""
        self._transport.tend(self.told_at, SILENCE_S)
        self.push(())
        question = self._question(b"pulse", [packed(self._sent, position, lacks), *beacons])
        self._pulse = question.step if self._transport.send(question.pack()) else None
        self._pulsed_at, self._pulsed_position = self.now(), position

    def receive(self, wait_s: float) -> Message | None:
        """The next message of this session, if one comes."""
        data = self._transport.receive(wait_s) if wait_s or self._transport.has_mail() else None
        message = None if data is None else self._link.unpacked(data)
        if message and message.kind == Kind.REFUSED:
            raise self._link.refusal(message)
        return message if message and message.epoch == self.epoch else None

    def take_pulse(self, message: Message) -> tuple[Notice, Sequence[bytes]]:
        self._pulse, self.told_at = None, self.now()
        return self._told(message)

    def settle(self, sent: int, received: int, checked: int) -> None:
        """Answers come in order, so what was `sent` before a pulse and not `received` is lost."""
        self.forget(checked)
        if received < sent:
            self._sent = min(max(received, self.checked), self._sent)
            self.push(())

    def forget(self, checked: int) -> None:
        for _ in range(min(checked, self._sent) - self.checked):
            self._records.popleft()
            self.checked += 1

    def leave(self, state: State) -> None:
        if self.epoch:
            self._transport.send(self._farewell(state).pack())
        self.begin(0)

    def close(self) -> None:
        self._link.close(self._farewell(State.STOPPED))

    def _farewell(self, state: State) -> Message:
        return Message(Kind.BYE, self.epoch, 0, [Notice(state).pack()])

    def _question(self, verb: bytes, parts: Sequence[bytes]) -> Message:
        self._asked += 1
        return Message(Kind.ASK, self.epoch, self._asked, [verb, *parts])

    @staticmethod
    def _told(answer: Message) -> tuple[Notice, Sequence[bytes]]:
        if (notice := Notice.unpack(answer.parts)).is_over:
            raise SessionEnded(notice)
        return notice, answer.parts[1:]
