"""Start an FMU's processes, and tell what happened when one fails."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import weakref
from contextlib import suppress
from typing import IO

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from plants.equations import UndefinedError
from plants.fmu import messages
from plants.fmu.messages import HEAD, Setup, message

# An FMU that allows one instance in a process takes some 40 MB for each loop of a fleet.
MOST_PROCESSES = 32
_GRACE_S, _LAST_LINES, _LAST_BYTES = 2, 3, 500


class FmuError(UndefinedError):
    """The FMU refused a call or, if it `crashed`, ended its process. It has no remedy in it."""

    def __init__(self, text: str, crashed: bool = False) -> None:
        super().__init__(text)
        self.crashed = crashed


class Worker:
    """Messages may be sent ahead, so that the FMU works while this process does."""

    def __init__(self, setup: Setup) -> None:
        self._printed = tempfile.TemporaryFile()  # noqa: SIM115
        self._folder = setup.folder
        path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
        try:
            self._process = process = subprocess.Popen(
                [sys.executable, "-P", "-m", "plants.fmu.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._printed,
                env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
                # Ctrl-C is for the run, which then keeps its steps.
                start_new_session=True,
            )
        except OSError as error:
            raise FmuError(f"its process could not start ({error.strerror})", True) from None
        assert process.stdin and process.stdout
        self._requests, self._read = process.stdin, process.stdout.read
        self.close = weakref.finalize(self, _end, process, self._printed)
        self.send(messages.SET_UP, setup.encoded())

    def send(self, kind: bytes, payload: bytes) -> None:
        try:
            self._requests.write(message(kind, payload))
            self._requests.flush()
        except OSError:
            # The process has ended, which the next `receive` reports.
            return

    def receive(self) -> Array:
        head = self._read(HEAD.size)
        kind, size = HEAD.unpack(head) if len(head) == HEAD.size else (b"", 0)
        payload = self._read(size)
        if kind == messages.DONE and len(payload) == size:
            return np.frombuffer(payload)
        if kind == messages.FAILED:
            text = payload.decode(errors="replace").replace(self._folder + os.sep, "")
            raise FmuError(text + self._last_words())
        raise FmuError(self._obituary(), crashed=True)

    def _obituary(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_GRACE_S)
        code = self._process.returncode or 0
        how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        return f"it crashed ({how}){self._last_words()}"

    def _last_words(self) -> str:
        start = max(self._printed.seek(0, os.SEEK_END) - _LAST_BYTES, 0)
        self._printed.seek(start)
        lines = self._printed.read().decode(errors="replace").strip().splitlines()
        words = " ".join(" ".join(lines[-_LAST_LINES:]).split())
        return f'; it last printed "{words}"' if words else ""


def _end(process: "subprocess.Popen[bytes]", printed: IO[bytes]) -> None:
    assert process.stdin and process.stdout
    for pipe in (process.stdin, process.stdout, printed):
        with suppress(OSError):
            pipe.close()
    try:
        process.wait(_GRACE_S)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Fleet:
    """Instances that step together. Arrays are absolute, and have a row for each instance.

    Without `x` and `u` they start at the FMU's own start values.
    """

    def __init__(
        self, setup: Setup, count: int, x: Array | None = None, u: Array | None = None
    ) -> None:
        if setup.alone and count > MOST_PROCESSES:
            raise InputError(
                f"this FMU needs a process for each of {count} instances, above the limit of "
                f"{MOST_PROCESSES}. Run fewer loops."
            )
        self._count, self._workers = count, [Worker(setup) for _ in range(count**setup.alone)]
        parts = ([None] * count if part is None else part.tolist() for part in (x, u))
        starts = list(zip(*parts, strict=True))
        for i, worker in enumerate(self._workers):
            worker.send(messages.START, json.dumps([starts[i]] if setup.alone else starts).encode())

    def step(self, u: Array) -> None:
        if len(self._workers) == 1:
            return self._workers[0].send(messages.STEP, u.tobytes())
        for worker, row in zip(self._workers, u, strict=True):
            worker.send(messages.STEP, row.tobytes())

    def read(self) -> Array:
        """Once after the start and once after each step: y, then x, and at the start also u."""
        if len(self._workers) == 1:
            return self._workers[0].receive().reshape(self._count, -1)
        return np.array([worker.receive() for worker in self._workers])

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
