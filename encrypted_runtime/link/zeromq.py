"""One plant's connection to its server: made, watched, and made anew."""

import enum
import secrets
import socket
import time

import zmq

from encrypted_runtime.link import tcp
from encrypted_runtime.link.address import resolved, split
from encrypted_runtime.link.credentials import Credentials
from encrypted_runtime.link.errors import LinkError
from encrypted_runtime.link.messages import MAX_MESSAGE_BYTES

_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_WATCHED = zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED
# A server that is killed in mid-handshake fails one too, so it takes a few in a row.
_FAILURES = 3
# How long one of a name's numbers is tried at first, and how long a plain look at one may take.
_TURN_S, _LOOK_S = 0.3, 0.5
# Fewer delivered bytes than this may be the fences that a waiting plant side sends.
_PROGRESS_BYTES = 4096
_FAREWELL_MS = 200
_KEYGEN = "Give the two sides the folders from one run of cipherloop keygen or provision."


class _Peer(enum.Enum):
    """What a plain TCP connection finds, as the cause and the remedy."""

    UNKNOWN = "its name is unknown. Check the spelling, or give its number."
    ABSENT = "nothing listens there. Check that cipherloop serve runs, and its --listen address."
    UNREACHABLE = "no connection could be made. Check the network and any firewall."
    CLOSES = "connections are accepted and closed, as by a tunnel whose server is not up. Start it."
    MUTE = "connections are accepted, but nothing is said. Check the tunnel and the server."
    FOREIGN = "what listens there is not a cipherloop server. Check the port."
    ZEROMQ = f"it failed to authenticate: it is not the one that these credentials name. {_KEYGEN}"


class Connection:
    """A `Transport`. ZeroMQ reconnects when it is told of a loss; `tend` deals with the rest."""

    _descriptor: int | None
    _traffic: tcp.Traffic | None
    _moved_at: float
    _wait_ms: int

    def __init__(self, address: str, credentials: Credentials) -> None:
        self.address, self._credentials = address, credentials
        self._identity, self._untried = b"p" + secrets.token_bytes(15), list[str]()
        self._turn_s, self._failures, self._suspected, self._accepted = _TURN_S, 0, False, False
        self._open()

    def now(self) -> float:
        return time.monotonic()

    def send(self, data: bytes, wait_s: float = 0.0) -> bool:
        try:
            self._socket.send(data, zmq.NOBLOCK)
        except zmq.Again:
            self._socket.poll(int(1e3 * wait_s), zmq.POLLOUT)
            return False
        return True

    def receive(self, wait_s: float) -> bytes | None:
        if (wait_ms := int(1e3 * wait_s) + 1) != self._wait_ms:
            self._socket.setsockopt(zmq.RCVTIMEO, wait_ms)
            self._wait_ms = wait_ms
        try:
            return bytes(self._socket.recv())
        except zmq.Again:
            return None

    def has_mail(self) -> bool:
        return bool(self._socket.poll(0))

    def tend(self, since: float, patience_s: float) -> bool:
        self._read_events()
        now = time.monotonic()
        if seen := self._descriptor is not None and tcp.traffic(self._descriptor):
            before = self._traffic or seen
            moved = seen.received > before.received
            moved |= seen.delivered > before.delivered + _PROGRESS_BYTES
            if moved or not self._traffic:
                self._traffic = seen
            self._moved_at = now if moved else self._moved_at
        if self._descriptor is None and self._choice and now - self._opened_at > self._turn_s:
            self._turn_s = min(self._turn_s * (1 if self._untried else 1.5), 10 * _TURN_S)
            self.reopen()
        elif now - max(since, self._moved_at) > patience_s:
            self._untried.insert(0, self._target)
            self.reopen()
            return True
        return False

    def is_receiving(self) -> bool:
        seen = self._descriptor is not None and tcp.traffic(self._descriptor)
        return bool(seen and seen.silent_s < 1)

    def why_silent(self, since: float) -> str:
        self._read_events()
        lately = max(self._secured_at, (since + 2 * time.monotonic()) / 3)
        if self._secure and self._moved_at > lately:
            return "the link is too slow for a message of this size. Raise --timeout."
        peer = self._look()
        if self._secure or (peer == _Peer.ZEROMQ and self._failures < _FAILURES):
            return "it is up, but busy or stopped, or the link is too slow. Raise --timeout."
        return peer.value

    def suspicion(self) -> str | None:
        if self._failures < _FAILURES:
            return None
        return (
            "what listens there now fails the handshake. If it is a server, it was started with "
            f"other credentials; if a tunnel, its server is down. {_KEYGEN}"
        )

    def close(self, farewell: bytes | None = None) -> None:
        if not self._socket.closed:
            said = farewell is not None and self.send(farewell)
            self._events.close()
            self._socket.close(_FAREWELL_MS * said)
            self._context.term()

    def _read_events(self) -> None:
        for event, value in self._events.take():
            if event == zmq.EVENT_CONNECTED:
                self._descriptor, self._traffic = value, None
            elif event == zmq.EVENT_DISCONNECTED:
                self._descriptor, self._secure = None, False
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._failures, self._secure, self._accepted = 0, True, True
                self._moved_at = self._secured_at = time.monotonic()
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise LinkError(
                    f"the server at {self.address} refused this plant's credentials. {_KEYGEN}"
                )
            else:
                self._failures += 1
        if self._failures >= _FAILURES and not self._accepted:
            # A tunnel with no server fails handshakes too. So the failures count only between two
            # looks that both found ZeroMQ.
            suspected, self._suspected = self._suspected, self._look() == _Peer.ZEROMQ
            if suspected and self._suspected:
                raise LinkError(f"the server at {self.address}: {_Peer.ZEROMQ.value}")
            self._failures = 0

    def _look(self) -> _Peer:
        if not resolved(self.address):
            return _Peer.UNKNOWN
        host, port = split(self.address)
        try:
            plain = socket.create_connection((host, int(port)), _LOOK_S)
        except OSError as error:
            return _Peer.ABSENT if isinstance(error, ConnectionRefusedError) else _Peer.UNREACHABLE
        with plain:
            try:
                # ZeroMQ greets first, with this byte.
                return {b"": _Peer.CLOSES, b"\xff": _Peer.ZEROMQ}.get(plain.recv(1), _Peer.FOREIGN)
            except OSError as error:
                return _Peer.MUTE if isinstance(error, TimeoutError) else _Peer.CLOSES

    def reopen(self) -> None:
        self.close()
        self._open()

    def _open(self) -> None:
        numbers = resolved(self.address)
        self._untried = self._untried or list(numbers) or [self.address]
        # ZeroMQ would try only one of a name's numbers.
        self._target, self._choice = self._untried.pop(0), len(numbers) != 1
        self._context = zmq.Context()
        own = self._socket = self._context.socket(zmq.DEALER)
        own.curve_secretkey = self._credentials.secret_key
        own.curve_publickey = zmq.curve_public(self._credentials.secret_key)
        own.curve_serverkey = self._credentials.peer_public_key
        own.routing_id, own.ipv6 = self._identity, "[" in self._target
        # Nothing is queued for a server that is away: it would be stale on arrival.
        own.immediate, own.sndhwm, own.rcvhwm, own.linger = True, 4, 8, 0
        own.maxmsgsize, own.reconnect_ivl, own.handshake_ivl = MAX_MESSAGE_BYTES + 64, 50, 5000
        tcp.keep_alive(own)
        self._events = tcp.Events(own, _WATCHED | _FAILED | zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        self._descriptor = self._traffic = None
        self._opened_at = self._moved_at = self._secured_at = time.monotonic()
        self._secure, self._wait_ms = False, -1
        own.connect(self._target)
