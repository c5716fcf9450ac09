"""The evaluator as a network service."""

import hmac
import threading
import time
from typing import Self

import zmq
from zmq.auth.thread import ThreadAuthenticator

from cipherloop_core.arrays import as_count, as_positive
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.link.address import DEFAULT_ADDRESS, checked_address
from encrypted_runtime.link.credentials import load_credentials
from encrypted_runtime.link.messages import MAX_MESSAGE_BYTES
from encrypted_runtime.server.dispatcher import Dispatcher, log

_TICK_S = 0.1


class Server:
    """Evaluates controllers for authenticated plants. It never holds a homomorphic secret key.

    It listens from the moment it is made, and answers during `run`. It logs to the
    ``cipherloop.server`` logger: plants coming and going, and never a signal.

    Parameters
    ----------
    keys
        The ``server`` folder from `create_credentials`.
    listen
        ``tcp://HOST:PORT``. With ``*`` for the port, a free one is taken; see `address`.
    max_plants
        Further plants are refused.
    idle_s
        A plant that is silent for this long is forgotten. If it returns, it rebuilds its state.
    """

    def __init__(
        self,
        keys: PathLike,
        listen: str = DEFAULT_ADDRESS,
        *,
        max_plants: int = 16,
        idle_s: float = 60.0,
    ) -> None:
        credentials, listen = load_credentials(keys, "server"), checked_address(listen, True)
        self._dispatcher = Dispatcher(
            as_count("the number of plants", max_plants, 1024), as_positive("the idle time", idle_s)
        )
        self._stopping, self._context = threading.Event(), zmq.Context()
        # Without an authenticator, ZeroMQ admits any client that knows the server's public key.
        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.configure_curve_callback("*", _OneClient(credentials.peer_public_key))
        self._authenticator.start()
        socket = self._socket = self._context.socket(zmq.ROUTER)
        socket.curve_secretkey, socket.curve_server = credentials.secret_key, True
        socket.maxmsgsize, socket.rcvhwm, socket.sndhwm = MAX_MESSAGE_BYTES + 64, 4, 8
        socket.router_handover, socket.handshake_ivl = True, 5000
        socket.linger, socket.rcvtimeo, socket.ipv6 = 0, int(1e3 * _TICK_S), "[" in listen
        try:
            socket.bind(listen.replace("//localhost:", "//127.0.0.1:"))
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
        dispatcher, socket, swept_at = self._dispatcher, self._socket, 0.0
        while not self._stopping.is_set():
            if time.monotonic() - swept_at > _TICK_S:
                dispatcher.drop_idle()
                swept_at = time.monotonic()
            try:
                plant, *frames = socket.recv_multipart()
            except zmq.Again:
                continue
            # ZeroMQ gives such a name to a connection that its plant has replaced with a new one.
            if plant.startswith(b"\0"):
                continue
            if reply := dispatcher.answer(plant, frames[0] if len(frames) == 1 else b""):
                # A ROUTER never blocks: it drops what a plant does not read.
                socket.send_multipart([plant, reply])
            dispatcher.prepare(plant)
        log.info("stopped; %d message(s) were refused", dispatcher.refused)

    def stop(self) -> None:
        """Make `run` return. Safe to call from another thread or a signal handler."""
        self._stopping.set()

    def close(self) -> None:
        """Release the address."""
        if not self._context.closed:
            self._socket.close()
            self._authenticator.stop()
            self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _OneClient:
    def __init__(self, public_key: bytes) -> None:
        self._public_key = public_key

    def callback(self, domain: str, key: bytes) -> bool:
        return hmac.compare_digest(key, self._public_key)
