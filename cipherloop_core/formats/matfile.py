"""MATLAB files of versions 5 to 7.2: numbers, text, sparse matrices, cells and structs.

SciPy's reader allocates whatever sizes a file declares, inflates without limit, and cannot name a
saved object. This one reads only what a model can be made of, and checks each size first.
"""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import (
    MAX_NESTING,
    MAX_UNPACKED_BYTES,
    MAX_VARIABLE_BYTES,
    MAX_VARIABLES,
    TOO_LARGE,
    Unreadable,
    Workspace,
)
from cipherloop_core.sizes import MAX_SIGNALS

# Without absorbDelay, ssdata would leave a model's delays out.
SAVE_LINE = (
    "[A, B, C, D, Ts] = ssdata(absorbDelay(sys)); "
    "save('model.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7'); % sample a continuous model with c2d first"
)

_NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_TEXT = {16: "u1", 17: "u2", 18: "u4"}
# Enough for the zeros, poles and names of the largest transfer matrix.
_MOST_CELLS = 4 * MAX_SIGNALS**2
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMERIC, _COMPLEX, _LOGICAL = range(6, 16), 0x800, 0x200
_OTHER = Unreadable("is not a matrix, text, small cell or single struct. Save plain matrices")
_DAMAGED = Unreadable("is damaged. Save it again")
_TOO_DEEP = Unreadable(f"nests deeper than the limit of {MAX_NESTING}. Save only the model")
_DAMAGE = (ValueError, IndexError, KeyError, OverflowError, StopIteration, struct.error, zlib.error)


def parse_mat(data: bytes) -> Workspace:
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or data[124:128] in (
        b"\x00\x02IM",
        b"\x02\x00MI",
    ):
        raise InputError(
            f"it is a v7.3 (HDF5) file, which is not read. In MATLAB, run: {SAVE_LINE}"
        )
    if data[126:128] not in (b"IM", b"MI"):
        raise InputError(f"it is not a MATLAB file of version 5 to 7. In MATLAB, run: {SAVE_LINE}")
    try:
        return _Reader("<" if data[126:128] == b"IM" else ">").variables(memoryview(data)[128:])
    except InputError:
        raise
    except _DAMAGE:
        raise InputError("it is damaged or cut short. Save it again.") from None


class _Reader:
    def __init__(self, byte_order: str) -> None:
        self._order, self._bytes_left, self._variables_left = (
            byte_order,
            MAX_UNPACKED_BYTES,
            MAX_VARIABLES,
        )
        self._cells_left = _MOST_CELLS

    def variables(self, data: memoryview) -> Workspace:
        workspace = Workspace()
        for kind, body in self._elements(data):
            size = len(body)
            if kind == _COMPRESSED:
                inflater = zlib.decompressobj()
                head = inflater.decompress(body[: 2 * MAX_VARIABLE_BYTES], 1024)
                kind, size = struct.unpack_from(f"{self._order}II", head)
                if self._affords(size) and not inflater.eof:
                    head += inflater.decompress(inflater.unconsumed_tail, size + 64)
                    if not inflater.eof:
                        raise ValueError
                body = memoryview(head)[8:]
            if kind != _MATRIX:
                raise ValueError
            name, value = self._matrix(body, 0, skip=not self._affords(size))
            self._bytes_left -= size * self._affords(size)
            if name:
                workspace[name] = value
        return workspace

    def _affords(self, size: int) -> bool:
        return size <= min(MAX_VARIABLE_BYTES, self._bytes_left)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:
                # Up to four bytes share one word with their tag.
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _numbers(self, element: tuple[int, memoryview]) -> Array:
        return np.frombuffer(element[1], self._order + (_NUMBERS | _TEXT)[element[0]])

    def _integers(self, element: tuple[int, memoryview]) -> Array:
        numbers = self._numbers(element)
        if numbers.dtype.kind == "f" or np.any(numbers.astype(np.int64) < 0):
            raise ValueError
        return numbers.astype(np.int64)

    def _matrix(self, data: memoryview, depth: int, skip: bool = False) -> tuple[str, object]:
        self._variables_left -= 1
        if self._variables_left < 0:
            raise InputError(
                f"it has more variables and fields than the limit of {MAX_VARIABLES:,}. Save only "
                "the model."
            )
        if not data:
            return "", np.zeros((0, 0))
        parts = self._elements(data)
        flags = int(self._integers(next(parts))[0])
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else tuple(self._integers(next(parts))[:32].tolist())
        name = _ascii(next(parts)[1])
        if kind in (_OPAQUE, _OBJECT):
            class_name = [_ascii(next(parts)[1]) for _ in range(1 + (kind == _OPAQUE))][-1]
            return name, Unreadable(
                f"is a MATLAB {class_name} object, which only MATLAB can read. There, run: "
                + SAVE_LINE.replace("(sys)", f"({name or 'sys'})")
            )
        if skip or not self._affords(8 * math.prod(shape)):
            return name, TOO_LARGE
        if depth > MAX_NESTING:
            return name, _TOO_DEEP
        # What one variable holds must not keep the others from being read.
        try:
            return name, self._contents(parts, flags, shape, depth)
        except InputError:
            raise
        except _DAMAGE:
            return name, _DAMAGED

    def _contents(
        self,
        parts: Iterator[tuple[int, memoryview]],
        flags: int,
        shape: tuple[int, ...],
        depth: int,
    ) -> object:
        kind, count = flags & 0xFF, math.prod(shape)
        if kind in _NUMERIC:
            return self._values(parts, flags).reshape(shape, order="F")
        if kind == _SPARSE:
            return self._sparse(parts, flags, shape)
        if kind == _CHAR:
            element = next(parts)
            if element[0] == _UTF8:
                text = bytes(element[1]).decode(errors="replace")
            else:
                text = "".join(map(chr, self._integers(element).tolist()))
            rows = min(shape[0], len(text))
            return [text[i::rows].rstrip() for i in range(rows)] if rows > 1 else text
        if kind == _CELL and len(shape) == 2 and count <= self._cells_left:
            self._cells_left, self._variables_left = (
                self._cells_left - count,
                self._variables_left + count,
            )
            items = [self._matrix(next(parts)[1], depth + 1)[1] for _ in range(count)]
            # tfdata and zpkdata wrap even a single loop's vectors in cells.
            rows = shape[0] if count else 0
            return items[0] if count == 1 else [items[i::rows] for i in range(rows)]
        if kind != _STRUCT or count != 1:
            return _OTHER
        width, names = int(self._integers(next(parts))[0]), next(parts)[1]
        fields = Workspace()
        for at in range(0, len(names), width or 1):
            fields[_ascii(names[at : at + width])] = self._matrix(next(parts)[1], depth + 1)[1]
        return fields

    def _values(self, parts: Iterator[tuple[int, memoryview]], flags: int) -> Array:
        with np.errstate(invalid="ignore"):
            real = self._numbers(next(parts)).astype(float)
            return real + 1j * self._numbers(next(parts)) if flags & _COMPLEX else real

    def _sparse(
        self, parts: Iterator[tuple[int, memoryview]], flags: int, shape: tuple[int, ...]
    ) -> Array:
        rows, starts = self._integers(next(parts)), self._integers(next(parts))
        count = int(starts[-1])
        # MATLAB tags a logical matrix's bytes as doubles. They are all ones.
        values = np.ones(min(count, len(rows))) if flags & _LOGICAL else self._values(parts, flags)
        if starts[0] != 0 or count > len(rows) or len(starts) != shape[1] + 1:
            raise ValueError
        self._bytes_left -= 8 * math.prod(shape)
        dense = np.zeros(shape, values.dtype)
        dense[rows[:count], np.repeat(np.arange(shape[1]), np.diff(starts))] = values[:count]
        return dense


def _ascii(data: memoryview) -> str:
    return bytes(data[:256]).split(b"\0")[0].decode("latin-1")
