"""The stream scheme's sensor and actuator in one process, behind a link's setups and steps.

A setup brings the server to a given past: the sensor sends that past's signals as further steps,
and the actuator puts that past's results in the place of theirs. So a reset, a takeover or a lost
message costs a few words, and only a server that has lost the session needs a new one.
"""

import secrets
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.stream_setup import MOST_RECORDS, StreamSetup
from encrypted_runtime.planning.fixed_point import integer_law, result_limits, shape_of
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.ranges import ImplausibleError, beyond_range
from encrypted_runtime.plant_side.refusals import REFUSED, Refusals
from encrypted_runtime.plant_side.roles import Roles
from encrypted_runtime.plant_side.sensor import Sensor
from encrypted_runtime.stream import sensor as stream
from encrypted_runtime.stream.actuator import Actuator, BeyondRangeError, RefusalError
from encrypted_runtime.stream.shape import Shape
from encrypted_runtime.stream.shares import ActuatorShare, SensorShare, deal

# What a step's message adds to its one part.
_FRAMING = len(Message(Kind.STEP, 0, 0, [b""]).pack())


@dataclass(eq=False)
class _Session:
    """`unchecked` holds the records whose replies the actuator has yet to see."""

    sensor: stream.Sensor
    actuator: Actuator
    label: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    unchecked: deque[bytes] = field(default_factory=deque)


class StreamPair:
    """It is the sealer, the receiver and the handover of its `roles`, and outlives them.

    `served` is how the server gets its share: whole, or by a provision's name.
    """

    resends_steps = False

    def __init__(
        self,
        program: Program,
        references: int,
        shares: tuple[SensorShare, ActuatorShare],
        served: Sequence[bytes],
        refusals: Refusals,
    ) -> None:
        self._program, self._references, self._shares = program, references, shares
        self._served, self._refusals, self._shape = served, refusals, shares[0].shape
        self._scales, self._scale = program.scales.channels.tolist(), program.scales.result
        self._has_start = self._shape.channels[0] > len(self._scales)
        self._session: _Session | None = None
        self.restarts, self._owes_refusal = 0, False

    @classmethod
    def dealt(cls, program: Program, references: int) -> "StreamPair":
        """For a plant side that holds the gains."""
        assert program.recurrence
        shape = shape_of(program.parameters, program.recurrence)
        server, (sensor,), actuator = deal(shape, *integer_law(program))
        return cls(program, references, (sensor, actuator), server.pack(), Refusals())

    def roles(self, past: Past) -> Roles:
        length = max(self._shape.taps - 1, 1)
        self.recent = deque(past.results, length)
        # A double cannot hold a result's every bit.
        rounded = ([round(v * self._scale) for v in each[:, 0].tolist()] for each in past.results)
        self._exact = deque(rounded, length)
        return Roles(Sensor(self._program, self, self._references, past), self, self)

    def setup(self, past: Past) -> tuple[Kind, Sequence[Any]]:
        lags, session = self._shape.taps - 1, self._session
        if self._refusals.are_spent:
            return Kind.SETUP, StreamSetup(b"none", 0, b"", (), ()).pack()
        if session is None or len(session.unchecked) + lags > MOST_RECORDS:
            self.restarts += session is not None
            actuator = Actuator(self._shares[1], result_limits(self._program))
            sensor = stream.Sensor(self._shares[0], actuator.offer, *actuator.invitations)
            session = _Session(sensor, actuator)
        self._session, self._step = session, past.steps - lags
        earlier: list[list[int] | None] = [None] * len(session.unchecked)
        for age in range(lags, 0, -1):
            known = age <= len(past.signals)
            self._seal(past.signals[-age] if known else np.zeros(len(self._scales)), session)
            earlier.append(self._exact[-age] if known else [0] * self._shape.rows)
        self._instead, begun = earlier, session.actuator.is_open
        start = (b"", ()) if begun else (session.sensor.first_block, self._served)
        records = list(session.unchecked)
        return Kind.SETUP, StreamSetup(
            session.label, session.actuator.position, *start, records
        ).pack()

    def take_ready(self, parts: Sequence[bytes]) -> None:
        """A refusal is kept for the next step, so that it comes like any other."""
        if not (session := self._session):
            return
        self._session, actuator = None, session.actuator
        if len(parts) < 2 and actuator.is_open:
            self.restarts += 1
            return
        with suppress(RefusalError):
            if len(parts) == 2 + len(self._instead):
                if not actuator.is_open:
                    actuator.begin([session.sensor.answer], parts[1])
                for reply, instead in zip(parts[2:], self._instead, strict=True):
                    actuator.pass_over(reply, instead)
                    session.unchecked.popleft()
                self._session = session
                return
        self._refusals.add()
        self._owes_refusal = True

    def prepare(self) -> None:
        # Here and below, a session that is interrupted is not used again.
        if session := self._session:
            self._session = None
            session.sensor.prepare()
            session.actuator.prepare()
            self._session = session

    def meanwhile(self) -> None:
        """A block's work would hold the step up."""

    def seal(self, signals: Array) -> list[Any]:
        self._raise_what_is_owed()
        if session := self._session:
            return [self._seal(signals, session)]
        self._refusals.require_room()
        # A server that has lost the session answers this with "forgotten".
        return []

    def sent(self, parts: Sequence[Any]) -> None:
        pass

    def replies(self, parts: Sequence[Any]) -> Sequence[Any]:
        return parts

    def expect(self, signals: Array) -> None:
        pass

    def decrypt(self, replies: Sequence[bytes]) -> Array:
        return self._opened(replies, applied=True)

    def peek(self, replies: Sequence[bytes]) -> Array:
        return self._opened(replies, applied=False)

    def accept(self, results: Array) -> None:
        self.recent.append(results)
        self._exact.append(self._latest)

    def traffic(self, request: Message, answer: Message) -> tuple[int, int]:
        return step_bytes(self._shape, peak=False)

    def _seal(self, signals: Array, session: _Session) -> bytes:
        values = [*map(round, map(float.__mul__, signals.ravel().tolist(), self._scales))]
        if self._has_start:
            values.append(int(self._step == 0))
        self._session, self._step = None, self._step + 1
        session.unchecked.append(record := session.sensor.seal(values))
        self._session = session
        return record

    def _opened(self, replies: Sequence[bytes], applied: bool) -> Array:
        self._raise_what_is_owed()
        session, self._session = self._session, None
        if not session or len(replies) != 1:
            raise self._refusal()
        try:
            take = session.actuator.accept if applied else session.actuator.pass_over
            self._latest = take(replies[0])
        except RefusalError:
            pass
        except BeyondRangeError as error:
            raise beyond_range(self._program, error.args[0]) from None
        else:
            session.unchecked.popleft()
            self._session = session
            return np.array([[v / self._scale] for v in self._latest])
        raise self._refusal()

    def _refusal(self) -> ImplausibleError:
        self._refusals.add()
        return ImplausibleError(REFUSED)

    def _raise_what_is_owed(self) -> None:
        """A setup's refusal is counted already. It is told even if a later setup went well."""
        if self._owes_refusal:
            self._owes_refusal, self._session = False, None
            raise ImplausibleError(REFUSED)


def step_bytes(shape: Shape, peak: bool) -> tuple[int, int]:
    """Out and back, with a block's bytes: at their `peak`, or spread over all steps."""
    out, back = (
        _FRAMING + words.size + (way.size if peak else round(way.total / shape.block_steps))
        for words, way in ((shape.record(0), shape.up(0)), (shape.reply(), shape.down()))
    )
    return out, back
