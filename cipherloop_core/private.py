"""Folders that only their owner can read, written whole and never overwritten."""

import csv
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from cipherloop_core.atomic import write_error
from cipherloop_core.errors import InputError


def require_absent(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} exists, and is never overwritten. Choose a new folder."
            )


def write_private_folders(folder: Path, contents: Mapping[str, Mapping[str, bytes]]) -> None:
    """Make all of these folders in `folder`, each with its files; or none of them."""
    require_absent(folder, contents)
    made: list[Path] = []
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for files in contents.values():
            made.append(Path(tempfile.mkdtemp(prefix=".cipherloop-", dir=folder)))
            if sys.platform == "win32":
                _restrict(made[-1])
            for name, data in files.items():
                with open(made[-1] / name, "xb", opener=lambda p, f: os.open(p, f, 0o600)) as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
        # A rename onto a folder that has contents fails, so a race cannot overwrite either.
        for i, name in enumerate(contents):
            made[i] = made[i].rename(folder / name)
    except BaseException as error:
        for path in made:
            shutil.rmtree(path, ignore_errors=True)
        if isinstance(error, OSError):
            raise write_error(f"into {folder}", error) from error
        raise


def require_private(path: Path) -> None:
    if sys.platform != "win32" and path.stat().st_mode & 0o077:
        raise InputError("other users can read it. Run chmod 600 on it, or make it anew.")


def _restrict(folder: Path) -> None:
    """Windows ignores modes. This leaves one entry in the access list, for files to inherit."""
    tools = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32")

    def call(tool: str, *words: str) -> str:
        done = subprocess.run([str(tools / tool), *words], capture_output=True, check=True)
        return done.stdout.decode("ascii", "replace")

    try:
        user = next(csv.reader([call("whoami", "/user", "/fo", "csv", "/nh").strip()]))[-1]
        call("icacls", str(folder), "/inheritance:r", "/grant:r", f"*{user}:(OI)(CI)F")
    except (OSError, IndexError, subprocess.CalledProcessError):
        raise InputError(
            f"cannot make {folder.parent} private with icacls. Choose a folder on an NTFS disk."
        ) from None
