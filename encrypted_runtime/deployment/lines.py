"""Lines to and from a rig: on standard input and output, or on a serial port."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from cipherloop_core.errors import InfeasibleError, InputError

LONGEST_LINE = 8192
_END = re.compile(rb"\r\n|\r|\n")

Rig: TypeAlias = tuple[Iterator[bytes], Callable[[str], None]]


def split_lines(read: Callable[[], bytes]) -> Iterator[bytes]:
    """Each line as soon as it ends, in CR, LF or both. An overlong one is cut short."""
    held, after_return = b"", False
    while data := read():
        *whole, held = _END.split(held + data.removeprefix(b"\n" * after_return))
        held, after_return = held[: LONGEST_LINE + 1], data.endswith(b"\r")
        yield from whole
    if held:
        yield held


@contextmanager
def open_rig(url: str | None, baud: int) -> Iterator[Rig]:
    """The rig's lines, and a function that sends it one. `url` is pyserial's."""
    try:
        if url is None:
            yield split_lines(lambda: os.read(sys.stdin.fileno(), 4096)), _to_standard_output
            return
        import serial

        try:
            port = serial.serial_for_url(url, baudrate=baud)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot open the port {url}: {error}. Check its name, and that you may use it."
            ) from None

        def send(line: str) -> None:
            port.write(line.encode() + b"\n")

        with port:
            yield split_lines(lambda: bytes(port.read(port.in_waiting or 1))), send
    except OSError as error:
        raise InfeasibleError(
            f"the rig has gone: {error}. Reconnect it, and start again."
        ) from None


def _to_standard_output(line: str) -> None:
    os.write(sys.stdout.fileno(), line.encode() + b"\n")
