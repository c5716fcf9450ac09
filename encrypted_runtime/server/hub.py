"""What the server does with each message of separate sensors and their actuator.

The link key says who a sender is, so a sensor can feed only its own channels. There is one session
at a time, and only the actuator can begin one.
"""

from collections.abc import Sequence

from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link.gathering import NO_STEP, Notice, State, packed, unpacked
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.server.dispatcher import log
from encrypted_runtime.server.gathered import Gathered
from encrypted_runtime.stream.handshake import offer_bytes
from encrypted_runtime.stream.shares import ServerShare

_Told = Sequence[bytes]
_NOT_SERVED = b"its provision is for separate sensors, and it serves only sense and actuate"


class Hub:
    """A party is known by its index: the sensors' from 0, and then the actuator's."""

    def __init__(self, share: ServerShare, sensors: int) -> None:
        self._share, self._sensors, self.refused = share, sensors, 0
        self._session: Gathered | None = None
        self._earlier: dict[int, Notice | None] = {}
        self._pushed: list[Message] = []
        self._actuator = b""

    def answers(self, party: int, peer: bytes, data: bytes) -> list[tuple[bytes, bytes]]:
        """Each message to send, after the connection that it is for."""
        try:
            message = Message.unpack(data)
        except MalformedError:
            self.refused += 1
            return []
        self._actuator = peer if party == self._sensors else self._actuator
        try:
            answer = self._answer(party, message)
        except Exception as error:  # Whatever a party sent, only its session ends.
            self.refused += 1
            log.debug("refused a message from party %d: %s", party + 1, type(error).__name__)
            notice = self._end(State.MALFORMED, party)
            answer = Message(Kind.TELL, message.epoch, message.step, [notice.pack()])
        pushed, self._pushed = [(self._actuator, each.pack()) for each in self._pushed], []
        return [*pushed, (peer, answer.pack())] if answer else pushed

    def prepare(self) -> None:
        try:
            if self._session and self._session.evaluator and not self._session.end:
                self._session.evaluator.prepare()
        except Exception:  # Likewise.
            self._end(State.LOST, self._sensors)

    def _answer(self, party: int, message: Message) -> Message | None:
        kind, epoch, session = message.kind, message.epoch, self._session
        session = session if session and session.epoch == epoch else None
        if kind == Kind.STEP:
            return Message(Kind.FORGOTTEN, epoch, message.step)
        if kind in (Kind.SETUP, Kind.RESUME):
            return Message(Kind.REFUSED, epoch, message.step, [_NOT_SERVED])
        if kind == Kind.BYE and session:
            faulty = Notice.unpack(message.parts).state == State.FAULTY
            self._end(State.FAULTY if faulty else State.STOPPED, party)
        if kind == Kind.RECORDS and session and not session.end:
            first = session.checked + len(session.replies)
            if replies := session.take(party, message.step, message.parts):
                self._pushed.append(Message(Kind.REPLIES, epoch, first, replies))
        if kind != Kind.ASK:
            return None
        verb, *parts = message.parts
        if verb == b"hello":
            told = self._greet(party)
        elif verb == b"offer" and party == self._sensors:
            told = [(session or self._begin(epoch, parts)).notice.pack()]
        elif not session or session.end:
            told = [(session.notice if session else self._fate(party, epoch)).pack()]
        else:
            data = self._within(session, party, verb, parts)
            told = [session.notice.pack(), *data]
        return Message(Kind.TELL, epoch, message.step, told)

    def _fate(self, party: int, epoch: int) -> Notice:
        """Of a session that is not the present one."""
        if not self._session:
            return Notice(State.LOST)
        replaced = Notice(State.RESTARTED if party == self._sensors else State.FAULTY)
        return self._earlier.get(epoch) or replaced

    def _greet(self, party: int) -> _Told:
        """The actuator is told where a session was still running, and a sensor of any offer."""
        session = self._session if self._session and not self._session.end else None
        if session and (party == self._sensors or session.feeders[party].answer):
            self._end(State.RESTARTED, party)
            return [Notice(State.ABSENT, 0, session.open_step).pack()]
        if not session:
            return [Notice(State.ABSENT).pack()]
        numbers, offer, *invitations = session.offer
        return [Notice(State.GOING).pack(), numbers, offer, invitations[party]]

    def _begin(self, epoch: int, parts: Sequence[bytes]) -> Gathered:
        (fresh_from,), (offer, *invitations) = unpacked(parts, 1), parts[1:]
        if [*map(len, parts[1:])] != [offer_bytes(self._share.shape), *[32] * self._sensors]:
            raise MalformedError("an offer has the wrong length")
        told = [packed(epoch, fresh_from), offer, *invitations]
        self._earlier = {self._session.epoch: self._session.end} if self._session else {}
        self._session = Gathered(self._share, self._sensors, epoch, told)
        return self._session

    def _within(self, session: Gathered, party: int, verb: bytes, parts: _Told) -> _Told:
        is_sensor, feeders = party < self._sensors, session.feeders
        beacon = session.beacons[party : party + 1]
        if verb == b"join":
            if not feeders[party].answer:
                session.join(party, *parts)
            elif feeders[party].answer != parts[0]:
                self._end(State.RESTARTED, party)
            return []
        if verb == b"collect" and not is_sensor:
            products = session.evaluator and session.evaluator.first_products
            return [products, *(f.answer for f in feeders[: self._sensors])] if products else []
        if verb == b"ready" and is_sensor:
            session.announce(party, *unpacked(parts, 2))
            return [] if session.first_step == NO_STEP else [packed(session.first_step), *beacon]
        if verb != b"pulse":
            raise MalformedError("the verb is unknown")
        sent, position, lacks = unpacked(parts, 3)
        if not is_sensor:
            if not session.beacons:
                log.info("a session of %d sensor(s) has begun", self._sensors)
            session.confirm(position, parts[1:])
            if lacks and session.replies:
                again = Message(Kind.REPLIES, session.epoch, session.checked, [*session.replies])
                self._pushed.append(again)
        received = feeders[party].received if party < len(feeders) else 0
        made = session.checked + len(session.replies)
        return [packed(sent, received, session.checked, made), *beacon]

    def _end(self, state: State, party: int) -> Notice:
        notice, session = Notice(state, (party + 1) % (self._sensors + 1)), self._session
        if session and not session.end:
            session.end = notice
            log.info("the session has ended: %s", notice)
            self._pushed.append(Message(Kind.TELL, session.epoch, 0, [notice.pack()]))
        return notice
