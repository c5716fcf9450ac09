"""A file that is written as a run goes."""

import os
from contextlib import suppress
from pathlib import Path

from cipherloop_core.atomic import PathLike, replacing, write_error
from cipherloop_core.errors import InputError, WriteError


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
