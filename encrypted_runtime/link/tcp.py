"""What the system knows of a connection. ZeroMQ tells only of whole messages."""

import socket
import struct
import sys
from dataclasses import dataclass

import zmq
from zmq.utils.monitor import recv_monitor_message

# Linux's tcp_info: the time since data came, in ms; the bytes acknowledged; and those received.
_INFO = struct.Struct("52xI64xQQ")
# A peer that has vanished is noticed after 10 + 3 x 5 seconds.
_KEEPALIVE = {"tcp_keepalive_idle": 10, "tcp_keepalive_cnt": 3, "tcp_keepalive_intvl": 5}


@dataclass(frozen=True)
class Traffic:
    silent_s: float
    delivered: int
    received: int


def traffic(descriptor: int) -> Traffic | None:
    """None where the system does not say."""
    if sys.platform != "linux":
        return None
    try:
        with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy:
            info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)
        silent_ms, delivered, received = _INFO.unpack(info)
    except (OSError, struct.error):
        return None
    return Traffic(silent_ms / 1e3, delivered, received)


def keep_alive(own: zmq.Socket[bytes]) -> None:
    for option, value in ({"tcp_keepalive": 1} | _KEEPALIVE).items():
        setattr(own, option, value)


class Events:
    """A socket's events. They queue without limit, as a full queue would block the socket."""

    def __init__(self, watched: zmq.Socket[bytes], kinds: int) -> None:
        address, self._watched = f"inproc://events-{id(self)}", watched
        watched.monitor(address, kinds)
        self._queue = watched.context.socket(zmq.PAIR)
        self._queue.rcvhwm = 0
        self._queue.connect(address)

    def take(self) -> list[tuple[int, int]]:
        """Each event's kind and value."""
        events = []
        while self._queue.poll(0):
            message = recv_monitor_message(self._queue)
            events.append((message["event"], int(message["value"])))
        return events

    def close(self) -> None:
        self._watched.disable_monitor()
        self._queue.close(0)
