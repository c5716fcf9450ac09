"""Signals that ask the process to end."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_ENDING = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")]


@contextmanager
def on_ending_signals(handler: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    """Handle them so inside the block. One that is ignored, as under nohup, stays so."""
    in_main = threading.current_thread() is threading.main_thread()
    handled = [s for s in _ENDING if in_main and signal.getsignal(s) not in (None, signal.SIG_IGN)]
    earlier = {number: signal.signal(number, handler) for number in handled}
    try:
        yield
    finally:
        for number, usual in earlier.items():
            signal.signal(number, usual)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put them off until the block has ended."""
    arrived: list[int] = []
    try:
        with on_ending_signals(lambda number, _: arrived.append(number)):
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])
