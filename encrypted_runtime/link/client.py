"""Requests to a server, over a network that may lose, delay, repeat and reorder messages."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import zmq

from cipherloop_core.arrays import as_positive, set_fields
from cipherloop_core.atomic import PathLike
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link.address import DEFAULT_TIMEOUT_S, checked_address
from encrypted_runtime.link.connection import Connection
from encrypted_runtime.link.credentials import Credentials, load_credentials
from encrypted_runtime.link.errors import SAME_RELEASE, LinkError, SilenceError
from encrypted_runtime.link.messages import Kind, Message, VersionError

_ANSWERS = {
    Kind.SETUP: (Kind.READY,),
    Kind.RESUME: (Kind.READY,),
    Kind.STEP: (Kind.RESULT, Kind.FORGOTTEN),
}
_LEAST_WAIT_S, _MOST_WAIT_S = 0.02, 1.0
# A connection on which nothing moves for this long may be half open, and is made anew. The new one
# gets so many times as long.
_SILENCE_S, _MORE_PATIENCE, _MOST_PATIENCE_S = 3.0, 4, 60.0
_FIRST_FENCE = 2**63


@dataclass(frozen=True)
class Remote:
    """A server to run the controller on.

    Attributes
    ----------
    address
        ``tcp://HOST:PORT``.
    keys
        The ``plant`` folder from `create_credentials`.
    timeout_s
        The longest that any step may wait for the server, a restart included.
    """

    address: str
    keys: PathLike
    timeout_s: float = DEFAULT_TIMEOUT_S
    _credentials: Credentials = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        checked_address(self.address, listening=False)
        timeout_s = as_positive("the timeout", self.timeout_s)
        set_fields(self, timeout_s=timeout_s, _credentials=load_credentials(self.keys, "plant"))


class Channel:
    """Repeats a request, byte for byte, until the answer to that very request arrives.

    A late answer may only be slow, and a repeat would then slow it more. So a *fence* goes first:
    an empty step that no server has reached. Answers come in order, so if the fence's does, the
    request or its answer was lost.
    """

    def __init__(self, remote: Remote) -> None:
        self._remote, self._connection = remote, Connection(remote.address, remote._credentials)
        self._usual_s, self._fence = _MOST_WAIT_S / 8, _FIRST_FENCE
        # The last request's time and size. Until there is one, any silence may be a slow link's.
        self._last = (math.inf, 1)
        # Finding out why a server is silent can take another half second.
        self.explains = True
        # What is on its way already; since when nothing has been answered, and how long that may
        # last.
        self._posted: Message | None = None
        self._unanswered: tuple[float, float] | None = None
        self.resends = self.sent_bytes = self.received_bytes = 0

    def post(self, message: Message) -> None:
        """Send it now, if that can be done without waiting. `request` then collects the answer."""
        if self._send(message.pack()):
            self._posted, self._fence = message, self._fence + 1

    def request(
        self, message: Message, deadline: float, meanwhile: Callable[[], None] | None = None
    ) -> Message:
        """`meanwhile` is work to do while the message is on its way."""
        data, start = message.pack(), time.monotonic()
        patience_s = max(_SILENCE_S, 3 * self._last[0] * max(len(data) / self._last[1], 1))
        wait_s, self.sent_bytes = max(4 * self._usual_s, _LEAST_WAIT_S), len(data)
        sends, sent_at, lost = 0, start, message is not self._posted
        # If it went out earlier and is not answered yet, the deadline may be too near for a wait.
        ask = not lost and not self._connection.socket.poll(0)
        while (now := time.monotonic()) < deadline:
            if ask and not lost:
                self._send(Message(Kind.STEP, message.epoch, self._fence).pack())
            elif lost and self._send(data):
                self.resends, sends = self.resends + (sends > 0), sends + 1
                self._fence, sent_at, lost = self._fence + 1, now, False
                self._posted = message
                if meanwhile:
                    meanwhile()
            if lost:
                self._connection.socket.poll(50, zmq.POLLOUT)
            elif answer := self._await(message, min(time.monotonic() + wait_s, deadline)):
                if lost := answer.step == self._fence:
                    continue
                self._unanswered, self._last = None, (time.monotonic() - sent_at, len(data))
                if message.kind == Kind.STEP:
                    # An answer that came after a wait only shows that the wait may be too short.
                    taken_s = min(self._last[0], 2 * self._usual_s + _LEAST_WAIT_S)
                    self._usual_s = min(
                        self._usual_s + (taken_s - self._usual_s) / 8, _MOST_WAIT_S / 4
                    )
                return answer
            else:
                wait_s, ask = min(2 * wait_s, _MOST_WAIT_S), True
            if self._connection.tend(start, patience_s):
                patience_s, lost = _MORE_PATIENCE * patience_s, True
        raise self._silence(start, deadline)

    def close(self, farewell: Message) -> None:
        if not self._connection.socket.closed:
            self._send(farewell.pack())
            self._connection.close(linger_ms=200)

    def _silence(self, start: float, deadline: float) -> SilenceError:
        waited_s = max(self._remote.timeout_s, round(deadline - start, 1))
        cause = f": {self._connection.why_silent(start)}" if self.explains else "."
        # Requests with a short timeout never run out of patience, but a row of them does.
        since, patience_s = self._unanswered = self._unanswered or (start, _SILENCE_S)
        if deadline - since > patience_s and not self._connection.is_receiving():
            self._connection.reopen()
            self._posted, self._unanswered = None, (deadline, min(2 * patience_s, _MOST_PATIENCE_S))
        return SilenceError(
            f"the server at {self._remote.address} did not answer within {waited_s:g} s{cause}"
        )

    def _send(self, data: bytes) -> bool:
        try:
            self._connection.socket.send(data, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _await(self, request: Message, until: float) -> Message | None:
        """The answer to the request, or to its fence."""
        socket = self._connection.socket
        while (left_s := until - time.monotonic()) > 0:
            socket.rcvtimeo = int(1e3 * left_s) + 1
            try:
                data = socket.recv()
            except zmq.Again:
                break
            try:
                answer = Message.unpack(data)
            except VersionError as error:
                raise LinkError(f"{error}. {SAME_RELEASE}") from None
            except MalformedError:
                continue
            if (answer.kind, answer.step) == (Kind.FORGOTTEN, self._fence):
                return answer
            if (answer.epoch, answer.step) != (request.epoch, request.step):
                continue
            if answer.kind == Kind.REFUSED:
                raise self._refused(b"".join(answer.parts)[:200].decode(errors="replace"))
            if answer.kind in _ANSWERS[request.kind]:
                self.received_bytes = len(data)
                return answer
        return None

    def _refused(self, reason: str) -> LinkError:
        remedy = "Try again later, or see its limits in docs/remote.md."
        if any(word in reason for word in ("version", "128-bit", "description")):
            remedy = SAME_RELEASE
        if "provision" in reason:
            remedy = "Give the two sides the folders from one run of cipherloop provision."
        return LinkError(f"the server at {self._remote.address} refused: {reason}. {remedy}")
