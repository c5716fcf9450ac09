"""Who may connect, and who has stayed too long."""

import hmac
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

import zmq
from zmq.utils import z85

from encrypted_runtime.link import tcp
from encrypted_runtime.server.dispatcher import log

_STRANGER = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
# A plant tries again twenty times a second.
_COMPLAIN_EVERY_S = 30.0


class Authenticator:
    """Admits these public keys. Without it ZeroMQ admits any client that knows the server's.

    It answers ZeroMQ's authentication requests (RFC 27) in a plain thread. The one of pyzmq needs
    an event loop that Windows does not have by default. Each message then carries the index of its
    sender's key, as its "User-Id".
    """

    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], public_keys: Sequence[bytes]
    ) -> None:
        self._keys, self._stopping = [*map(z85.decode, public_keys)], threading.Event()
        # It stays bound if the thread dies, so that no one is admitted then.
        self._socket = context.socket(zmq.REP)
        self._socket.linger, self._socket.rcvtimeo = 0, 50
        self._socket.bind("inproc://zeromq.zap.01")
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self.failure: BaseException | None = None
        self._thread.start()

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._socket.close()

    def _serve(self) -> None:
        try:
            while not self._stopping.is_set():
                with suppress(zmq.Again):
                    self._answer(self._socket.recv_multipart())
        except Exception as error:  # The server stops, and reports it.
            self.failure = error

    def _answer(self, request: list[bytes]) -> None:
        keys = enumerate(self._keys if request[5] == b"CURVE" else ())
        user = b"".join(b"%d" % i for i, key in keys if hmac.compare_digest(request[6], key))
        self._socket.send_multipart([*request[:2], b"200" if user else b"400", b"", user, b""])


class Reaper:
    """Ends connections on which not a byte has come for `idle_s`, and logs those that failed.

    TCP's keep-alive finds a peer that has vanished, but not one behind a tunnel that is still up.
    """

    def __init__(self, router: zmq.Socket[bytes], idle_s: float) -> None:
        self._events = tcp.Events(router, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | _STRANGER)
        self._idle_s, self._open = idle_s, set[int]()
        self._quiet_until = 0.0

    def sweep(self, port: int) -> None:
        for event, descriptor in self._events.take():
            if not event & _STRANGER:
                (self._open.add if event == zmq.EVENT_ACCEPTED else self._open.discard)(descriptor)
            elif time.monotonic() > self._quiet_until:
                self._quiet_until = time.monotonic() + _COMPLAIN_EVERY_S
                log.warning(
                    "a client failed the handshake: its credentials are not those of this folder. "
                    "Give the two sides the folders from one run of cipherloop keygen or provision."
                )
        for descriptor in self._open:
            if (seen := tcp.traffic(descriptor)) and seen.silent_s > self._idle_s:
                with (
                    suppress(OSError),
                    socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy,
                ):
                    # The descriptor may have just been closed, and given to something else.
                    if copy.getsockname()[1] == port:
                        copy.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._events.close()
