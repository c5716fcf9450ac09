"""Tables, messages and progress bars."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TextIO

from cipherloop_core.display import printable

# Where no bar can be drawn, a line comes after the first of these seconds, then at the second.
_QUIET_S, _REPORT_EVERY_S = 15, 30
_STATUS_EVERY_S = 0.5


def show_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*header, box=None, show_header=bool(header), pad_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    with console.capture() as capture:
        console.print(table)
    show("\n".join(line.rstrip() for line in capture.get().splitlines()))


def say(message: str) -> None:
    show(printable(message), sys.stderr)


def show(text: str, stream: TextIO | None = None, end: str = "\n") -> None:
    """A terminal that has hung up, or a pipe that has closed, must not cost a run its files."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, end=end, flush=True)
    except OSError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


class StatusLine:
    """A line at the foot of a terminal that is rewritten. Messages that it says go above it."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._text, self._due = shown and sys.stderr.isatty(), "", 0.0
        self._lock = threading.Lock()

    def update(self, text: Callable[[], str]) -> None:
        if self._shown and time.monotonic() > self._due:
            self._due = time.monotonic() + _STATUS_EVERY_S
            with self._lock:
                self._draw(text()[: shutil.get_terminal_size().columns - 1])

    def say(self, message: str) -> None:
        with self._lock:
            text = self._text
            self._draw("")
            say(message)
            self._draw(text)

    def close(self) -> None:
        self._shown = False
        with self._lock:
            self._draw("")

    def _draw(self, text: str) -> None:
        if text or self._text:
            show(f"\r{' ' * len(self._text)}\r{text}", sys.stderr, end="")
        self._text = text


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[..., None]]:
    """Yield a function of (done, total), and of a new label. The bar goes when the block ends."""
    from rich.console import Console
    from rich.progress import Progress

    console, due = Console(stderr=True), time.monotonic() + _QUIET_S
    bar = Progress(console=console, transient=True, refresh_per_second=4)
    task = bar.add_task(label, total=None)

    def update(done: int, total: int, label: str = label) -> None:
        nonlocal due
        if bar.live.is_started:
            bar.update(task, completed=done, total=total, description=label)
        elif time.monotonic() > due:
            due = time.monotonic() + _REPORT_EVERY_S
            say(f"{label}: {done:,} of {total:,}")

    if console.is_terminal:
        bar.start()
    try:
        yield update
    finally:
        with suppress(OSError):
            bar.live.stop()
