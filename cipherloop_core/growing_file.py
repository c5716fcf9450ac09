"""A file that is written as a run goes."""

import os
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

from cipherloop_core.atomic import PathLike, replacing, write_error
from cipherloop_core.errors import InputError, WriteError

# A background file is written so often, and ends if so many pieces are waiting for a slow disk.
_WRITE_EVERY_S, _MOST_WAITING = 0.25, 100_000


def stamp(path: Path) -> tuple[int, int] | None:
    """What changes if the file does; None if there is none."""
    with suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return None


class GrowingFile:
    """A file that is replaced by the first `append`, and only ever ends in a whole one."""

    def __init__(self, path: PathLike, start: bytes) -> None:
        self.path, self._start = Path(path).absolute(), start
        self.stamp: tuple[int, int] | None = None
        self._descriptor: int | None = None
        self._size, self._failed = len(start), False

    def append(self, data: bytes) -> None:
        """After one failure nothing more is written, so that the file has no gap."""
        if self._failed:
            return
        self._failed = True
        try:
            if self._descriptor is None:
                with replacing(self.path) as file:
                    file.write(self._start)
                flags = os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0)
                self._descriptor = os.open(self.path, flags)
            written = 0
            while written < len(data):
                written += os.write(self._descriptor, data[written:])
        except InputError as error:
            raise WriteError(str(error)) from None
        except OSError as error:
            if self._descriptor is not None:
                with suppress(OSError):
                    os.ftruncate(self._descriptor, self._size)
            raise WriteError(str(write_error(self.path, error))) from error
        self._size, self._failed = self._size + len(data), False

    def close(self) -> None:
        descriptor, self._descriptor, self.stamp = self._descriptor, None, stamp(self.path)
        if descriptor is not None:
            try:
                os.fsync(descriptor)
            except OSError as error:
                raise write_error(self.path, error) from error
            finally:
                os.close(descriptor)


class BackgroundFile:
    """A growing file for a loop that cannot wait for a disk. A `failure` ends it, and no more."""

    def __init__(self, path: PathLike, start: bytes) -> None:
        self._file, self._waiting = GrowingFile(path, start), deque[bytes]()
        self._closing = threading.Event()
        self.failure: str | None = None
        self._thread = threading.Thread(target=self._write, name="cipherloop-file", daemon=True)
        self._thread.start()

    def add(self, data: bytes) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            self.failure = f"cannot write {self._file.path}: its disk is too slow. Choose another."
        if not self.failure:
            self._waiting.append(data)

    def close(self) -> None:
        self._closing.set()
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _write(self) -> None:
        try:
            try:
                self._file.append(b"")
                while not self._closing.wait(_WRITE_EVERY_S):
                    self._flush()
                self._flush()
                if not self._file.path.exists():
                    raise WriteError(f"{self._file.path} was removed while it was being written.")
            finally:
                self._file.close()
        except InputError as error:
            self.failure = str(error)

    def _flush(self) -> None:
        self._file.append(b"".join(self._waiting.popleft() for _ in range(len(self._waiting))))
