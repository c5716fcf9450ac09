"""The evaluator as a network service."""

import threading
import time
from typing import Self

import zmq

from cipherloop_core.errors import InfeasibleError
from cipherloop_core.options import constructing
from encrypted_runtime.link.address import checked_address, resolved, split
from encrypted_runtime.link.credentials import load_credentials
from encrypted_runtime.link.messages import MAX_MESSAGE_BYTES
from encrypted_runtime.link.tcp import keep_alive
from encrypted_runtime.server.dispatcher import Dispatcher, log
from encrypted_runtime.server.doorkeeper import Authenticator, Reaper
from encrypted_runtime.server.hub import Hub
from encrypted_runtime.server.options import Serving
from encrypted_runtime.server.provisioned import load_provisioned

_TICK_S, _MORE = 0.1, int(zmq.SNDMORE)
# A plant that waits on a slow reply says something at least every second.
_LEAST_SILENCE_S = 3.0


class Server:
    """Evaluates controllers for authenticated plants. It never holds a homomorphic secret key.

    It listens from the moment it is made, and answers during `run`. It logs to the
    ``cipherloop.server`` logger: plants coming and going, and never a signal.
    """

    @constructing(Serving)
    def __init__(self, options: Serving) -> None:
        credentials = load_credentials(options.keys, "server")
        listen, provisioned = checked_address(options.listen, True), load_provisioned(options.keys)
        self._dispatcher = Dispatcher(options.max_plants, options.idle_s, provisioned)
        parties = provisioned.parties if provisioned else ()
        share = provisioned.share if provisioned and parties else None
        self._hub = share and Hub(share, len(parties) - 1)
        # What is not a host's name is left to ZeroMQ: a star, or an interface.
        number = listen if "//*" in listen else next(iter(resolved(listen)), listen)
        self._stopping, self._context = threading.Event(), zmq.Context()
        self._authenticator = Authenticator(self._context, parties or [credentials.peer_public_key])
        socket = self._socket = self._context.socket(zmq.ROUTER)
        socket.curve_secretkey, socket.curve_server = credentials.secret_key, True
        socket.maxmsgsize, socket.rcvhwm, socket.sndhwm = MAX_MESSAGE_BYTES + 64, 4, 8
        socket.router_handover, socket.handshake_ivl = True, 5000
        socket.linger, socket.rcvtimeo, socket.ipv6 = 0, int(1e3 * _TICK_S), "[" in number
        keep_alive(socket)
        self._reaper = Reaper(socket, max(options.idle_s, _LEAST_SILENCE_S))
        try:
            socket.bind(number)
        except zmq.ZMQError as error:
            self.close()
            raise InfeasibleError(
                f"cannot listen on {listen}: {error.strerror}. Choose another address."
            ) from None
        self._address = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    @property
    def address(self) -> str:
        """Where it listens."""
        return self._address

    def run(self) -> None:
        """Serve until `stop` is called."""
        swept_at = 0.0
        while not self._stopping.is_set():
            if time.monotonic() - swept_at > _TICK_S:
                self._sweep()
                swept_at = time.monotonic()
            try:
                peer = self._socket.recv()
            except zmq.Again:
                continue
            frame = last = self._socket.recv(copy=False)
            while last.more:
                last = self._socket.recv(copy=False)
            # ZeroMQ gives such a name to a connection that its plant has replaced with a new one.
            if not peer.startswith(b"\0"):
                self._serve(peer, frame, frame.bytes if last is frame else b"")
        log.info("stopped; %d message(s) were refused", (self._hub or self._dispatcher).refused)

    def _serve(self, peer: bytes, frame: zmq.Frame, data: bytes) -> None:
        if self._hub:
            for to, message in self._hub.answers(int(frame["User-Id"]), peer, data):
                self._send(to, message)
            self._hub.prepare()
            return
        if reply := self._dispatcher.answer(peer, data):
            self._send(peer, reply)
        self._dispatcher.prepare(peer)

    def _send(self, peer: bytes, data: bytes) -> None:
        """A ROUTER never blocks: it drops what a plant does not read."""
        self._socket.send(peer, _MORE)
        self._socket.send(data)

    def _sweep(self) -> None:
        if not self._authenticator.alive:
            raise InfeasibleError(
                f"the server's authenticator failed ({self._authenticator.failure!r}), so no plant "
                "can connect. Start the server again."
            )
        self._dispatcher.drop_idle()
        self._reaper.sweep(int(split(self._address)[1]))

    def stop(self) -> None:
        """Make `run` return. Safe to call from another thread or a signal handler."""
        self._stopping.set()

    def close(self) -> None:
        """Release the address."""
        if not self._context.closed:
            self._reaper.close()
            self._socket.close()
            self._authenticator.close()
            self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
