"""Requests to a server, over a network that may lose, delay, repeat and reorder messages."""

import math
from collections.abc import Callable
from typing import Protocol

from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link.errors import SAME_RELEASE, LinkError, SilenceError
from encrypted_runtime.link.messages import Kind, Message, VersionError

_ANSWERS = {
    Kind.SETUP: (Kind.READY,),
    Kind.RESUME: (Kind.READY,),
    Kind.STEP: (Kind.RESULT, Kind.FORGOTTEN),
    Kind.ASK: (Kind.TELL,),
}
_LEAST_WAIT_S, _MOST_WAIT_S, _SEND_WAIT_S = 0.02, 1.0, 0.05
# A connection on which nothing moves for this long may be half open, and is made anew. The new one
# gets so many times as long.
SILENCE_S, _MORE_PATIENCE, _MOST_PATIENCE_S = 3.0, 4, 60.0
FIRST_FENCE = 2**63


class Transport(Protocol):
    """All input, output and time that the link needs, so that it can be tested with none."""

    address: str

    def now(self) -> float: ...

    def send(self, data: bytes, wait_s: float = 0.0) -> bool:
        """Whether it went. If not, this has waited up to `wait_s` for a way to open."""

    def receive(self, wait_s: float) -> bytes | None: ...

    def has_mail(self) -> bool: ...

    def tend(self, since: float, patience_s: float) -> bool:
        """Raise if the server refuses. Reconnect, and say so, if nothing has moved for so long."""

    def is_receiving(self) -> bool:
        """Whether a byte has just come."""

    def why_silent(self, since: float) -> str:
        """The cause and the remedy."""

    def suspicion(self) -> str | None:
        """The same, if that is known already."""

    def reopen(self) -> None: ...

    def close(self, farewell: bytes | None = None) -> None: ...


class ReliableLink:
    """Repeats a request, byte for byte, until the answer to that very request arrives.

    A late answer may only be slow, and a repeat would then slow it more. So a *fence* goes first:
    an empty step that no server has reached. Answers come in order, so if the fence's does, the
    request or its answer was lost.
    """

    carries_bytes = True

    def __init__(self, transport: Transport, timeout_s: float) -> None:
        self.transport, self.timeout_s = transport, timeout_s
        self._usual_s, self._fence = _MOST_WAIT_S / 8, FIRST_FENCE
        # The last request's time and size. Until there is one, any silence may be a slow link's.
        self._last = (math.inf, 1)
        # Finding out why a server is silent can take another half second.
        self.explains = True
        # What is on its way already; since when nothing has been answered, and how long that may
        # last.
        self._posted: Message | None = None
        self._unanswered: tuple[float, float] | None = None
        self.resends = 0

    def deadline(self, least_s: float = 0.0) -> float:
        return self.transport.now() + max(self.timeout_s, least_s)

    def post(self, message: Message) -> None:
        if self.transport.send(message.pack()):
            self._posted, self._fence = message, self._fence + 1

    def request(
        self, message: Message, deadline: float, meanwhile: Callable[[], None] | None = None
    ) -> Message:
        transport, clock = self.transport, self.transport.now
        data, start = message.pack(), clock()
        patience_s = max(SILENCE_S, 3 * self._last[0] * max(len(data) / self._last[1], 1))
        wait_s = max(4 * self._usual_s, _LEAST_WAIT_S)
        sends, sent_at, lost = 0, start, message is not self._posted
        # If it went out earlier and is not answered yet, the deadline may be too near for a wait.
        ask = not lost and not transport.has_mail()
        while (now := clock()) < deadline:
            if ask and not lost:
                transport.send(Message(Kind.STEP, message.epoch, self._fence).pack())
            elif lost and transport.send(data, _SEND_WAIT_S):
                self.resends, sends = self.resends + (sends > 0), sends + 1
                self._fence, sent_at, lost = self._fence + 1, now, False
                self._posted = message
                if meanwhile:
                    meanwhile()
            if not lost and (answer := self._await(message, min(clock() + wait_s, deadline))):
                if lost := answer.step == self._fence:
                    continue
                self._unanswered, self._last = None, (clock() - sent_at, len(data))
                if message.kind == Kind.STEP:
                    # An answer that came after a wait only shows that the wait may be too short.
                    taken_s = min(self._last[0], 2 * self._usual_s + _LEAST_WAIT_S)
                    self._usual_s = min(
                        self._usual_s + (taken_s - self._usual_s) / 8, _MOST_WAIT_S / 4
                    )
                return answer
            if not lost:
                wait_s, ask = min(2 * wait_s, _MOST_WAIT_S), True
            if transport.tend(start, patience_s):
                patience_s, lost = _MORE_PATIENCE * patience_s, True
        raise self._silence(start, deadline)

    def idle(self) -> None:
        pass

    def close(self, farewell: Message) -> None:
        self.transport.close(farewell.pack())

    def _silence(self, start: float, deadline: float) -> SilenceError:
        waited_s = max(self.timeout_s, round(deadline - start, 1))
        why = self.transport.why_silent(start) if self.explains else self.transport.suspicion()
        cause = f": {why}" if why else "."
        # Requests with a short timeout never run out of patience, but a row of them does.
        since, patience_s = self._unanswered = self._unanswered or (start, SILENCE_S)
        if deadline - since > patience_s and not self.transport.is_receiving():
            self.transport.reopen()
            self._posted, self._unanswered = None, (deadline, min(2 * patience_s, _MOST_PATIENCE_S))
        return SilenceError(
            f"the server at {self.transport.address} did not answer within {waited_s:g} s{cause}"
        )

    def _await(self, request: Message, until: float) -> Message | None:
        """The answer to the request, or to its fence."""
        while (left_s := until - self.transport.now()) > 0:
            if (data := self.transport.receive(left_s)) is None:
                break
            if (answer := self.unpacked(data)) is None:
                continue
            if (answer.kind, answer.step) == (Kind.FORGOTTEN, self._fence):
                return answer
            if (answer.epoch, answer.step) != (request.epoch, request.step):
                continue
            if answer.kind == Kind.REFUSED:
                raise self.refusal(answer)
            if answer.kind in _ANSWERS[request.kind]:
                return answer
        return None

    def unpacked(self, data: bytes) -> Message | None:
        """None if it is damaged."""
        try:
            return Message.unpack(data)
        except VersionError as error:
            raise LinkError(f"{error}. {SAME_RELEASE}") from None
        except MalformedError:
            return None

    def refusal(self, answer: Message) -> LinkError:
        reason = b"".join(answer.parts)[:200].decode(errors="replace")
        remedy = "Try again later, or see its limits in docs/remote.md."
        if any(word in reason for word in ("version", "128-bit", "description")):
            remedy = SAME_RELEASE
        if "provision" in reason:
            remedy = "Give the two sides the folders from one run of cipherloop provision."
        return LinkError(f"the server at {self.transport.address} refused: {reason}. {remedy}")
