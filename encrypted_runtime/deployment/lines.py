"""Lines to and from a rig: on standard input and output, a serial port, or a TCP port."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import chain
from typing import TypeAlias

from cipherloop_core.errors import InfeasibleError, InputError
from encrypted_runtime.deployment.ports import Listener, SerialPort

LONGEST_LINE = 8192
_ENDS = (b"\r", b"\n", b"\0")
_PIECE = re.compile(rb"[^\r\n\0]+|\0+|\r|\n")

Rig: TypeAlias = tuple[Iterator[bytes], Callable[[bytes], None]]


def split_lines(read: Callable[[], bytes], *, unfinished: bool = True) -> Iterator[bytes]:
    """Each line as soon as it ends. An overlong one is cut short.

    A line's end is at most one CR, at most one LF and any number of NULs, in any order.
    `unfinished` says whether text that `read` stops in the middle of counts as a last line.
    """
    held, end = b"", set(_ENDS)
    while data := read():
        for piece in _PIECE.findall(data):
            first = piece[:1]
            if first not in _ENDS:
                held = (held + piece)[: LONGEST_LINE + 1]
            elif not held and (first == b"\0" or first not in end):
                end.add(first)
            else:
                yield held
                held, end = b"", {first}
    if held and unfinished:
        yield held


@contextmanager
def open_rig(
    url: str | None, baud: int, listen: str | None, tell: Callable[[str], None]
) -> Iterator[Rig]:
    """The rig's lines, and a function that sends it exactly the bytes given.

    `url` is pyserial's, and `listen` is an address for the rig to connect to. With neither, the
    rig is on standard input and output. `tell` gets messages for the user.
    """
    if url is not None and listen is not None:
        raise InputError(
            "--port and --listen were both given, but a bridge has one rig. Give --port for a "
            "serial port, or --listen for a rig that connects by TCP."
        )
    try:
        if listen is not None:
            with closing(Listener(listen, tell)) as listener:
                yield _lines_of_clients(listener), listener.send
        elif url is not None:
            with closing(SerialPort(url, baud)) as port:
                yield _lines_of_port(port, tell), port.send
        else:
            yield split_lines(lambda: os.read(sys.stdin.fileno(), 4096)), _to_standard_output
    except OSError as error:
        raise InfeasibleError(
            f"the rig has gone: {error}. Reconnect it, and start again."
        ) from None


def _lines_of_clients(listener: Listener) -> Iterator[bytes]:
    while True:
        listener.accept()
        for line in split_lines(listener.read, unfinished=False):
            if not listener.connected:
                break
            yield line


def _lines_of_port(port: SerialPort, tell: Callable[[str], None]) -> Iterator[bytes]:
    """Without the lines that began before the port was open, which are stale or cut."""
    head = port.waiting
    dropped = _lines_begun(head)
    if not dropped and port.flowing:
        # A board that waits for the port to open also sends at once, but it then stops to listen.
        while _lines_begun(head) < 2 and len(head) <= LONGEST_LINE and (more := port.read_soon()):
            head += more
        begun = _lines_begun(head)
        dropped = 0 if begun == 1 and head.endswith(_ENDS) else min(begun, 1)
    if dropped:
        which = "line" if dropped == 1 else f"{dropped} lines"
        tell(
            f"note: dropped the rig's first {which} with no answer, as the rig was already "
            "sending when the port opened, so a number may have been cut."
        )
    pieces = chain(filter(None, [head]), iter(port.read, b""))
    for number, line in enumerate(split_lines(lambda: next(pieces, b""))):
        if number >= dropped:
            yield line


def _lines_begun(data: bytes) -> int:
    return sum(1 for _ in split_lines(iter([data, b""]).__next__))


def _to_standard_output(data: bytes) -> None:
    while data:
        data = data[os.write(sys.stdout.fileno(), data) :]
