"""Unpack an FMU into a folder of its own, which goes when the last user of it does."""

import io
import shutil
import stat
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from cipherloop_core.errors import InputError, WriteError
from cipherloop_core.formats.limits import (
    MAX_FMU_BYTES,
    MAX_FMU_DESCRIPTION_BYTES,
    MAX_FMU_FILES,
)

DESCRIPTION = "modelDescription.xml"
_AGAIN = "Copy or export the FMU again."
_DEEPEST, _LONGEST_NAME = 64, 255
# What zipfile and its codecs raise on bytes that are wrong.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError)


class Unpacked:
    """`names` are those of the files in `folder`, with slashes."""

    def __init__(self, data: bytes) -> None:
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = _checked(archive.infolist())
                self.folder = Path(tempfile.mkdtemp(prefix="cipherloop-fmu-"))
                weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
                for name, member in members.items():
                    _unpack(archive, member, self.folder / name)
        except InputError:
            raise
        except (*_DAMAGE, OverflowError, FileExistsError, NotADirectoryError) as error:
            raise InputError(f"it is damaged, or is no ZIP archive ({error}). {_AGAIN}") from None
        except OSError as error:
            raise WriteError(
                f"it cannot be unpacked: {error.strerror or error}. Make room in the folder for "
                "temporary files, or name another in TMPDIR."
            ) from None
        self.names = list(members)


def _checked(members: list[zipfile.ZipInfo]) -> dict[str, zipfile.ZipInfo]:
    """The files by their paths. zipfile reads no more of each than its stated size."""
    if len(members) > MAX_FMU_FILES:
        raise InputError(
            f"it holds {len(members):,} files, above the limit of {MAX_FMU_FILES:,}. Export it "
            "without its sources."
        )
    if (size := sum(member.file_size for member in members)) > MAX_FMU_BYTES:
        raise InputError(
            f"it unpacks to {size >> 20:,} MiB, above the limit of {MAX_FMU_BYTES >> 20:,} MiB. "
            "Export it for one platform, and without its sources."
        )
    files = {}
    for member in members:
        # Some exporters on Windows write backslashes.
        name = member.filename.replace("\\", "/")
        path = PurePosixPath(name)
        if path.is_absolute() or ".." in path.parts or ":" in name or _is_link(member):
            raise InputError(f"{name[:80]!r} in it may lead outside its own folder. {_AGAIN}")
        if len(path.parts) > _DEEPEST or any(len(p.encode()) > _LONGEST_NAME for p in path.parts):
            raise InputError(f"the path {name[:80]!r} in it is too long. {_AGAIN}")
        # zipfile cannot bound the memory that the other methods take, and FMI allows only these.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name[:80]!r} in it is not packed by ZIP's deflate. {_AGAIN}")
        if path.parts and not name.endswith("/"):
            files[str(path)] = member
    if DESCRIPTION not in files:
        inner = any(name.endswith(f"/{DESCRIPTION}") for name in files)
        remedy = "Pack the folder's contents, and not the folder." if inner else _AGAIN
        raise InputError(f"it has no {DESCRIPTION} at its top, so it is no FMU. {remedy}")
    if files[DESCRIPTION].file_size > MAX_FMU_DESCRIPTION_BYTES:
        raise InputError(
            f"its {DESCRIPTION} is above the limit of {MAX_FMU_DESCRIPTION_BYTES >> 20} MiB. "
            "Export it with its inner variables hidden."
        )
    return files


def _is_link(member: zipfile.ZipInfo) -> bool:
    return stat.S_ISLNK(member.external_attr >> 16)


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with archive.open(member) as source, open(path, "xb") as target:
        shutil.copyfileobj(source, target)
    # An FMU may start a program that it brings along.
    if member.external_attr >> 16 & stat.S_IXUSR:
        path.chmod(0o700)
