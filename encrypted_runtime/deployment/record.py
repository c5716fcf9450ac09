"""What a bridge keeps of its run: counts in memory, and if asked each line in a file."""

import itertools
import math
import os
import sys
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cipherloop_core.atomic import require_writable, write_error
from cipherloop_core.errors import InputError
from cipherloop_core.growing_file import BackgroundFile
from encrypted_runtime.deployment.bridge import Exchange
from encrypted_runtime.loop.limits import OperatingPoint
from encrypted_runtime.network.trace import TRACE_FILE, TraceFile
from encrypted_runtime.plant_side.timing import Stopwatch

TRAJECTORY, SUMMARY, REPORT = "trajectory.csv", "summary.json", "report.html"
# Of the faults and of the changes of provision, the first and the last so many are listed.
_LISTED = 10


class _Events:
    def __init__(self) -> None:
        self.count, self._first, self._last = 0, list[Any](), deque[Any](maxlen=_LISTED)

    def add(self, event: dict[str, Any]) -> None:
        self.count += 1
        (self._first if self.count <= _LISTED else self._last).append(event)

    def listed(self) -> list[dict[str, Any]]:
        return [*self._first, *self._last]


class RigRecord:
    """Its memory does not grow, and no failure of the disk reaches its caller."""

    def __init__(self, folder: Path | None, rest: OperatingPoint) -> None:
        self.statuses, self.faults, self._retunes = Counter[str](), _Events(), _Events()
        self.answer_time, self.latency = Stopwatch(), Stopwatch()
        self._began: tuple[float, datetime] | None = None
        self._now_s, self._no_y = 0.0, [math.nan] * len(rest.y)
        self._rows: BackgroundFile | None = None
        self._trace: TraceFile | None = None
        self._files: list[BackgroundFile] = []
        if folder:
            signals = {"y": rest.y, "u": rest.u, "r": rest.r, "applied": rest.u}
            names = [f"{key}{i + 1}" for key, values in signals.items() for i in range(len(values))]
            header = ",".join(["t", *names, "age", "answer_ms", "status"]) + "\n"
            self._rows = BackgroundFile(folder / TRAJECTORY, header.encode())
            self._trace = TraceFile(folder / TRACE_FILE)
            self._files = [self._rows, self._trace.file]

    @property
    def lines(self) -> int:
        return self.statuses.total()

    @property
    def failure(self) -> str | None:
        """Why the files have ended early, if they have."""
        return next((file.failure for file in self._files if file.failure), None)

    def add(self, exchange: Exchange, came_at: float, answered_at: float) -> None:
        """The times are those of `time.perf_counter`."""
        self._began = self._began or (came_at, datetime.now(UTC))
        self._now_s, taken_s = came_at - self._began[0], answered_at - came_at
        self.statuses[exchange.status] += 1
        self.answer_time.add(taken_s)
        if exchange.fault:
            self.faults.add({"line": self.lines, "t": self._now_s, "reason": exchange.fault})
        if self._rows:
            y = self._no_y if exchange.y is None else exchange.y.tolist()
            applied = (
                math.nan * exchange.u if exchange.applied is None else exchange.applied
            ).tolist()
            age = math.nan if exchange.age is None else exchange.age
            signals = ",".join(
                map(repr, [*y, *exchange.u.tolist(), *exchange.r.tolist(), *applied, age])
            )
            row = f"{self._now_s:.6f},{signals},{1e3 * taken_s:.3f},{exchange.status}\n"
            self._rows.add(row.encode())

    def add_delay(self, delay_s: float) -> None:
        if not math.isnan(delay_s):
            self.latency.add(delay_s)
        if self._trace:
            self._trace.add(delay_s)

    def add_retune(self, folder: str) -> None:
        now_s = time.perf_counter() - self._began[0] if self._began else 0.0
        self._retunes.add({"line": self.lines + 1, "t": now_s, "folder": folder})

    def close(self) -> None:
        for file in self._files:
            file.close()

    def summary(self) -> dict[str, Any]:
        return {
            "format": "cipherloop-rig-summary",
            "version": 1,
            "started": self._began and self._began[1].isoformat(timespec="seconds"),
            "duration_s": self._now_s,
            "lines": self.lines,
            **{f"{status}_steps": self.statuses[status] for status in ("ok", "held", "safe")},
            "faults": self.faults.count,
            "listed_faults": self.faults.listed(),
            "retunes": self._retunes.listed(),
            "latency_ms": asdict(self.latency.timing()),
            "answer_ms": asdict(self.answer_time.timing()),
            "record_failure": self.failure,
        }


@contextmanager
def reserved(folder: Path | None) -> Iterator[None]:
    """Keep another bridge out of the folder. On Windows its open files do that by themselves."""
    with ExitStack() as held:
        if folder:
            require_writable(folder)
        if folder and sys.platform != "win32":
            import fcntl

            # A full disk, or one that has no locks, must not keep the bridge from running.
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                held.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise InputError(
                        f"another bridge is recording in {folder}. Give each its own --out."
                    ) from None
        yield


def set_earlier_aside(folder: Path) -> Path | None:
    """A rig's run cannot be repeated, so its files are kept. Returns where they went."""
    earlier = [folder / name for name in (TRAJECTORY, SUMMARY, REPORT, TRACE_FILE)]
    if not (earlier := [path for path in earlier if path.is_file()]):
        return None
    aside = next(p for n in itertools.count(1) if not (p := folder / f"earlier-{n}").exists())
    try:
        aside.mkdir()
        for path in earlier:
            path.rename(aside / path.name)
    except OSError as error:
        raise write_error(aside, error) from error
    return aside
