"""Requests to a server, over a network that may lose, delay, repeat and reorder messages."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import zmq
from zmq.utils.monitor import recv_monitor_message

from cipherloop_core.arrays import as_positive, set_fields
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link.address import DEFAULT_TIMEOUT_S, checked_address
from encrypted_runtime.link.credentials import Credentials, load_credentials
from encrypted_runtime.link.messages import MAX_MESSAGE_BYTES, Kind, Message, VersionError

_ANSWERS = {Kind.SETUP: (Kind.READY,), Kind.STEP: (Kind.RESULT, Kind.FORGOTTEN)}
_LEAST_WAIT_S, _MOST_WAIT_S = 0.02, 1.0
# A connection that stays silent this long may be half open, and is made anew.
_SILENCE_S = 3.0
_SLOW_BYTES_PER_S = 1e6
_HANDSHAKE_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class LinkError(InfeasibleError):
    """The server refused the plant, could not be trusted, or stayed away."""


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
    """Repeats a request, byte for byte, until the answer to that very request arrives."""

    def __init__(self, remote: Remote) -> None:
        self._remote, self._identity = remote, b"p" + secrets.token_bytes(15)
        self._usual_s = _MOST_WAIT_S / 8
        self.resends = self.sent_bytes = self.received_bytes = 0
        self._accepted, self._failures = False, 0
        self._connect()

    def request(
        self, message: Message, deadline: float, meanwhile: Callable[[], None] | None = None
    ) -> Message:
        """`meanwhile` is work to do while the message is on its way."""
        data, start = message.pack(), time.monotonic()
        transfer_s = len(data) / _SLOW_BYTES_PER_S if message.kind == Kind.SETUP else 0.0
        wait_s, silent_since = max(4 * self._usual_s, _LEAST_WAIT_S, transfer_s), start
        sends, self.sent_bytes = 0, len(data)
        while (now := time.monotonic()) < deadline:
            if now - silent_since > max(_SILENCE_S, 3 * transfer_s, 8 * self._usual_s):
                self._disconnect()
                self._connect()
                silent_since = now
            try:
                self._socket.send(data, zmq.NOBLOCK)
            except zmq.Again:
                self._socket.poll(50, zmq.POLLOUT)
                self._check_handshakes()
                continue
            self.resends, sends = self.resends + (sends > 0), sends + 1
            if meanwhile:
                meanwhile()
            if answer := self._await(message, min(time.monotonic() + wait_s, deadline)):
                if message.kind == Kind.STEP:
                    # An answer that came after a repeat only shows that the wait may be too short.
                    taken_s = min(time.monotonic() - start, 2 * self._usual_s + _LEAST_WAIT_S)
                    self._usual_s += (taken_s - self._usual_s) / 8
                return answer
            self._check_handshakes()
            wait_s = min(2 * wait_s, max(_MOST_WAIT_S, transfer_s))
        raise LinkError(
            f"the server at {self._remote.address} did not answer within "
            f"{self._remote.timeout_s:g} s. Check that cipherloop serve runs there and can be "
            "reached, or raise --timeout."
        )

    def close(self, farewell: Message) -> None:
        if not self._socket.closed:
            with suppress(zmq.Again):
                self._socket.send(farewell.pack(), zmq.NOBLOCK)
            self._disconnect(linger_ms=200)

    def _await(self, request: Message, until: float) -> Message | None:
        while (left_s := until - time.monotonic()) > 0:
            self._socket.rcvtimeo = int(1e3 * left_s) + 1
            try:
                data = self._socket.recv()
            except zmq.Again:
                break
            try:
                answer = Message.unpack(data)
            except VersionError as error:
                raise LinkError(f"{error}. Run the same release on both sides.") from None
            except MalformedError:
                continue
            if (answer.epoch, answer.step) != (request.epoch, request.step):
                continue
            if answer.kind == Kind.REFUSED:
                reason = b"".join(answer.parts)[:200].decode(errors="replace")
                raise LinkError(
                    f"the server at {self._remote.address} refused: {reason}. Try again later, "
                    "or see its limits in docs/remote.md."
                )
            if answer.kind in _ANSWERS[request.kind]:
                self.received_bytes, self._accepted = len(data), True
                return answer
        return None

    def _check_handshakes(self) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            # A server that is killed in mid-handshake fails one too, so it takes a few in a row.
            self._failures = self._failures + 1 if event & _HANDSHAKE_FAILED else 0
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                problem = "refused this plant's credentials"
            elif self._failures >= 4 and not self._accepted:
                problem = "failed to authenticate: it is not the one that these credentials name"
            else:
                continue
            raise LinkError(
                f"the server at {self._remote.address} {problem}. Give the two sides the folders "
                "from one run of cipherloop keygen."
            )

    def _connect(self) -> None:
        credentials = self._remote._credentials
        self._context = zmq.Context()
        socket = self._socket = self._context.socket(zmq.DEALER)
        socket.curve_secretkey = credentials.secret_key
        socket.curve_publickey = zmq.curve_public(credentials.secret_key)
        socket.curve_serverkey = credentials.peer_public_key
        socket.routing_id, socket.ipv6 = self._identity, "[" in self._remote.address
        # Nothing is queued for a server that is away: it would be stale on arrival.
        socket.immediate, socket.sndhwm, socket.rcvhwm, socket.linger = True, 4, 8, 0
        socket.maxmsgsize, socket.reconnect_ivl = MAX_MESSAGE_BYTES + 64, 50
        self._monitor = socket.get_monitor_socket(
            _HANDSHAKE_FAILED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED
        )
        socket.connect(self._remote.address)

    def _disconnect(self, linger_ms: int = 0) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close(linger_ms)
        self._context.term()
