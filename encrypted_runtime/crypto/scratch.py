"""SEAL's objects as bytes. The bindings save and load only by path."""

import os
import sys
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from io import FileIO

from cipherloop_core.errors import WriteError


class ScratchFile:
    """Where it can, it stays in memory. Elsewhere it is made again if a cleaner has taken it."""

    def __init__(self) -> None:
        self._create()

    def saved(self, save: Callable[[bytes], None]) -> bytes:
        """What `save` writes to the path that it is given."""

        def attempt() -> bytes:
            try:
                save(self._path)
            except RuntimeError:
                raise OSError from None
            self._file.seek(0)
            return self._file.readall()

        return self._reliably(attempt)

    def load(self, data: bytes | bytearray, load: Callable[[bytes], None]) -> None:
        """What lies beyond `data` stays: SEAL reads only as far as its header says."""

        def attempt() -> bytes:
            self._file.seek(0)
            if self._file.write(data) != len(data):
                raise OSError
            load(self._path)
            return b""

        self._reliably(attempt)

    def close(self) -> None:
        """Overwrite it, and remove it now."""
        # It is closed already if it could not be made again.
        with suppress(OSError, ValueError):
            self._file.seek(0)
            self._file.write(bytes(os.fstat(self._file.fileno()).st_size))
            # Or the zeros would be dropped with the file, and never reach the disk.
            os.fsync(self._file.fileno())
        self._remove()

    def _reliably(self, attempt: Callable[[], bytes]) -> bytes:
        for _ in range(3):
            if not self._intact():
                self.close()
                self._create()
            try:
                result = attempt()
                if self._intact():
                    return result
            except (OSError, RuntimeError) as error:
                if self._intact():
                    if isinstance(error, RuntimeError):
                        raise
                    break
        raise _no_room()

    def _intact(self) -> bool:
        try:
            return self._in_memory or os.path.samestat(os.stat(self._name), self._identity)
        except OSError:
            return False

    def _create(self) -> None:
        self._in_memory = False
        if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
            with suppress(OSError):
                descriptor, self._in_memory = os.memfd_create("cipherloop"), True
                self._name = f"/proc/self/fd/{descriptor}"
        if not self._in_memory:
            descriptor, self._name = _temporary_file()
        self._file, self._identity = FileIO(descriptor, "r+"), os.fstat(descriptor)
        self._path = os.fsencode(self._name)
        self._remove = weakref.finalize(
            self, _remove, self._file, None if self._in_memory else self._name
        )


def _temporary_file() -> tuple[int, str]:
    folders = [tempfile.gettempdir(), "/tmp"]
    if sys.platform == "win32":
        # SEAL opens its path in the local code page, which may lack the letters of a user's name.
        shared = [
            os.environ.get("PUBLIC", ""),
            os.path.join(os.environ.get("SYSTEMROOT", ""), "Temp"),
        ]
        folders = [folder for folder in (folders[0], *shared) if folder and folder.isascii()]
    for folder in folders:
        with suppress(OSError):
            return tempfile.mkstemp(prefix="cipherloop-", dir=folder)
    raise _no_room()


def _remove(file: FileIO, name: str | None) -> None:
    file.close()
    with suppress(OSError):
        if name:
            os.unlink(name)


def _no_room() -> WriteError:
    return WriteError(
        "cannot write a scratch file. Set TMPDIR to a folder that has room and a plain ASCII path."
    )
