"""NumPy archives, with each array's size checked before it is unpacked, and nothing unpickled."""

import io
import math
import warnings
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import (
    MAX_UNPACKED_BYTES,
    MAX_VARIABLE_BYTES,
    MAX_VARIABLES,
    TOO_LARGE,
    Unreadable,
    Workspace,
)

_PICKLED = Unreadable(
    "holds pickled Python objects, which are never loaded because they can run code. "
    "Save plain numeric arrays, a sparse one as A.toarray()"
)


def parse_npz(data: bytes) -> Workspace:
    workspace, left = Workspace(), MAX_UNPACKED_BYTES
    if data.count(b"PK\x01\x02") > MAX_VARIABLES:
        raise InputError(
            f"it has more arrays than the limit of {MAX_VARIABLES:,}. Save only the model."
        )
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for member in archive.infolist():
                # Other methods are inflated a whole block at a time, with no limit.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError
                name = member.filename.removesuffix(".npy")
                if member.file_size > min(MAX_VARIABLE_BYTES, left):
                    workspace[name] = TOO_LARGE
                else:
                    left -= member.file_size
                    with archive.open(member) as file:
                        workspace[name] = _array(io.BytesIO(file.read(member.file_size)))
    except Exception:  # zipfile, zlib and NumPy's header parser raise a dozen kinds between them.
        raise InputError(
            "it is not a NumPy archive, or it is damaged. Save it again with numpy.savez."
        ) from None
    return workspace


def _array(file: IO[bytes]) -> object:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return _PICKLED
    if math.prod(max(size, 1) for size in shape) * max(dtype.itemsize, 1) > MAX_VARIABLE_BYTES:
        return TOO_LARGE
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    if dtype.kind in "SU" and array.size == 1:
        return str(array.astype(np.str_).item())
    return array.astype(float) if dtype.kind == "b" else array
