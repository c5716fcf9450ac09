"""Bytes to and from a rig: on a serial port, or on a TCP port that the rig connects to."""

import errno
import ipaddress
import re
import select
import socket
import time
from collections.abc import Callable
from contextlib import suppress

from cipherloop_core.errors import InfeasibleError, InputError

# A USB adapter may keep what it has received for 16 ms before it passes it on.
ADAPTER_DELAY_S = 0.02
# A rig that is silent for this long after a line is taken to be waiting for the answer.
SILENCE_S = 2.0
# A write blocks only when a client has left thousands of answers unread.
SEND_TIMEOUT_S = 2.0
# Where the system has these options, a client that vanished is given up after about ten seconds.
_TCP_OPTIONS = {
    "TCP_NODELAY": 1,
    "TCP_KEEPIDLE": 4,
    "TCP_KEEPALIVE": 4,  # The same, on macOS.
    "TCP_KEEPINTVL": 2,
    "TCP_KEEPCNT": 3,
    "TCP_USER_TIMEOUT": 10_000,  # No keep-alive is sent while an answer is unacknowledged.
}
_CHUNK = 65_536
_ADDRESS = re.compile(
    r"(?:tcp://(?:\[(?P<v6>[0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|(?P<host>[\w.-]*|\*)):)?"
    r"(?P<port>\d{1,5}|\*)",
    re.ASCII,
)


class SerialPort:
    """A pyserial URL, which no second bridge can open.

    `waiting` holds the bytes that had come before the port was open, and `flowing` says whether
    more came right after that.
    """

    def __init__(self, url: str, baud: int) -> None:
        import serial

        if baud <= 0:
            raise InputError(f"--baud is {baud}. Give the rig's speed, such as 115200.")
        try:
            self._port = port = serial.serial_for_url(
                url, baudrate=baud, timeout=SILENCE_S, exclusive=True, do_not_open=True
            )
            # Opening would discard the bytes that show whether the first line is whole.
            vars(port).update(reset_input_buffer=lambda: None, _reset_input_buffer=lambda: None)
            port.open()
        except (OSError, ValueError, OverflowError) as error:
            if isinstance(error, OSError) and error.errno in (errno.EAGAIN, errno.EBUSY):
                raise InfeasibleError(
                    f"the port {url} is in use by another bridge or program. Stop that one, or "
                    "give another port."
                ) from None
            raise InputError(
                f"cannot open the port {url}: {error}. Check its name, that you may use it, and "
                "that no other program has it open."
            ) from None
        self.waiting, self.flowing = b"", False
        if url.lower().startswith("socket://"):
            return  # A new connection has lost no bytes.
        try:
            self.waiting = bytes(port.read(port.in_waiting))
            time.sleep(ADAPTER_DELAY_S + 20 / baud)  # And two bytes, of ten bits each.
            self.flowing = port.in_waiting > 0
        except BaseException:
            port.close()
            raise

    def read_soon(self) -> bytes:
        """The next bytes, or none if the rig stays silent for `SILENCE_S`."""
        return bytes(self._port.read(self._port.in_waiting or 1))

    def read(self) -> bytes:
        while not (data := self.read_soon()):
            pass
        return data

    def send(self, data: bytes) -> None:
        self._port.write(data)

    def close(self) -> None:
        self._port.close()


class Listener:
    """A TCP port with one client at a time. No failure of a client is an error of the bridge."""

    def __init__(self, address: str, tell: Callable[[str], None]) -> None:
        self._door, self._tell, self._name = _bind(address), tell, ""
        self._client: socket.socket | None = None
        self._door.setblocking(False)
        host, port = self._door.getsockname()[:2]
        tell(f"listening on tcp://{_host_and_port(host, port)}")
        if ipaddress.ip_address(host).is_loopback:
            tell(
                "warning: the rig's lines are plaintext and unauthenticated. Any program on this "
                "computer can connect in place of the rig."
            )
        else:
            tell(
                "warning: the rig's lines are plaintext and unauthenticated, and this address is "
                "open to the network. Anyone who can reach it can read or change the signals, and "
                "work out the gains. Use a cable or a tunnel that only the rig shares, or listen "
                "on 127.0.0.1."
            )

    @property
    def connected(self) -> bool:
        return self._client is not None

    def accept(self) -> None:
        """Wait until there is a client."""
        while self._client is None:
            # On Windows, Ctrl-C does not interrupt a wait.
            select.select([self._door], [], [], 1)
            if caller := self._caller():
                self._client, self._name = caller
                _tune(self._client)
                self._tell(f"the rig at {self._name} has connected")

    def read(self) -> bytes:
        """The client's next bytes, or none once it has gone. Meanwhile, turn others away."""
        while client := self._client:
            ready = select.select([client, self._door], [], [], 1)[0]
            try:
                data = client.recv(_CHUNK) if client in ready else None
            except OSError as error:
                self._drop(f"has gone ({error.strerror or error})")
                break
            if data == b"":
                self._drop("has left")
                break
            # A rig that closes and at once connects again is not a second client.
            if self._door in ready and not _has_closed(client) and (caller := self._caller()):
                caller[0].close()
                self._tell(
                    f"warning: refused a second client at {caller[1]}, as the rig at "
                    f"{self._name} is connected."
                )
            if data:
                return data
        return b""

    def send(self, data: bytes) -> None:
        try:
            if self._client:
                self._client.sendall(data)
        except TimeoutError:
            self._drop("does not read its answers, and was disconnected")
        except OSError as error:
            self._drop(f"has gone ({error.strerror or error})")

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._door.close()

    def _caller(self) -> tuple[socket.socket, str] | None:
        try:
            connection, address = self._door.accept()
        except (BlockingIOError, ConnectionError):
            return None
        return connection, _host_and_port(*address[:2])

    def _drop(self, why: str) -> None:
        if self._client:
            self._client.close()
        self._client = None
        self._tell(f"the rig at {self._name} {why}; waiting for it to connect again")


def _bind(address: str) -> socket.socket:
    found = _ADDRESS.fullmatch(address)
    if not found or (port := int(found["port"].replace("*", "0"))) > 65_535:
        raise InputError(
            f"--listen is {address!r}. Give tcp://HOST:PORT, as in tcp://127.0.0.1:5758, or only "
            "the port. A port is at most 65535, and * chooses a free one."
        )
    host = found["v6"] or found["host"] or "127.0.0.1"
    try:
        choices = socket.getaddrinfo(host.replace("*", "0.0.0.0"), port, type=socket.SOCK_STREAM)
        # Where a name has both kinds of address, a rig is more likely to speak IPv4.
        family, *_, where = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        return socket.create_server(where, family=family)
    except (OSError, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise InfeasibleError(
                f"cannot listen on {address}: the port is in use. Stop the program that has it, "
                "or give another port."
            ) from None
        raise InputError(
            f"cannot listen on {address}: {error}. Give an address of this computer, such as "
            "127.0.0.1, and a port above 1023."
        ) from None


def _tune(client: socket.socket) -> None:
    client.settimeout(SEND_TIMEOUT_S)
    # An option fails on a connection that is already broken, which the next read will report.
    with suppress(OSError):
        client.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _TCP_OPTIONS.items():
        with suppress(AttributeError, OSError):
            client.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _has_closed(client: socket.socket) -> bool:
    try:
        return bool(select.select([client], [], [], 0)[0]) and not client.recv(1, socket.MSG_PEEK)
    except OSError:
        return True


def _host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
