"""The messages between the plant side and the server. docs/remote.md gives the format."""

import enum
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from encrypted_runtime.crypto.screening import MalformedError

VERSION = 1
MAX_MESSAGE_BYTES = 32 << 20
_MAX_PARTS = 8192
_MAGIC = b"CLOP"
# These fields keep their places in every version, so that a mismatch can always be reported.
_HEADER = struct.Struct("<4sBBIQI")


class Kind(enum.IntEnum):
    REFUSED = 0
    SETUP = 1
    READY = 2
    STEP = 3
    RESULT = 4
    FORGOTTEN = 5
    BYE = 6
    RESUME = 7
    # Between separate sensors, their actuator and the server.
    ASK = 8
    TELL = 9
    RECORDS = 10
    REPLIES = 11


_KINDS = tuple(Kind)


class VersionError(MalformedError):
    """The peer speaks another version of the protocol."""


@dataclass(slots=True)
class Message:
    """`epoch` counts the plant's setups, and `step` its steps since the start of the run.

    The parts are bytes, except on a link within one process.
    """

    kind: Kind
    epoch: int
    step: int
    parts: Sequence[Any] = ()

    def pack(self) -> bytes:
        header = _HEADER.pack(_MAGIC, VERSION, self.kind, self.epoch, self.step, len(self.parts))
        lengths = struct.pack(f"<{len(self.parts)}I", *map(len, self.parts))
        return b"".join([header, lengths, *self.parts])

    @classmethod
    def unpack(cls, data: bytes) -> "Message":
        if len(data) < _HEADER.size or not data.startswith(_MAGIC):
            raise MalformedError("not a cipherloop message")
        _, version, kind, epoch, step, count = _HEADER.unpack_from(data)
        if version != VERSION:
            raise VersionError(f"protocol versions {version} and {VERSION} differ")
        start = _HEADER.size + 4 * count
        if kind >= len(_KINDS) or count > _MAX_PARTS or start > len(data):
            raise MalformedError("the message's header is damaged")
        parts = []
        for length in struct.unpack_from(f"<{count}I", data, _HEADER.size):
            parts.append(data[start : start + length])
            start += length
        if start != len(data):
            raise MalformedError("the message's length is wrong")
        return cls(_KINDS[kind], epoch, step, parts)
