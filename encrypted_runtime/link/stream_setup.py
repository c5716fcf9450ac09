"""The setup of a stream whose sensor and actuator share a process, as the parts of a message."""

from collections.abc import Sequence
from typing import NamedTuple

from encrypted_runtime.crypto.screening import MalformedError

_MARK = b"stream/1"
# The records in one setup, and so the replies that a server must be able to give again.
MOST_RECORDS = 1280


class StreamSetup(NamedTuple):
    """The `records` are those of the session with this `label`, from that `position` on.

    A session that the server has yet to begin brings its `first_block`, and as `share` either the
    three parts of the server's or a provision's name.

    The answer has the SEAL version, the first products if a block came, and a reply to each record.
    A server that does not have the session answers with the version alone.
    """

    label: bytes
    position: int
    first_block: bytes
    share: Sequence[bytes]
    records: Sequence[bytes]

    def pack(self) -> list[bytes]:
        head = self.position.to_bytes(8, "little") + bytes([len(self.share)]) + self.label
        return [_MARK, head, self.first_block, *self.share, *self.records]

    @classmethod
    def unpack(cls, parts: Sequence[bytes]) -> "StreamSetup | None":
        """None for the setup of another scheme."""
        if not parts or parts[0] != _MARK:
            return None
        if len(parts) < 3 or not 9 < len(head := parts[1]) <= 64:
            raise MalformedError("the stream's description is damaged")
        share, records = parts[3 : 3 + head[8]], parts[3 + head[8] :]
        if len(records) > MOST_RECORDS:
            raise MalformedError(f"a setup has more than {MOST_RECORDS:,} steps")
        return cls(head[9:], int.from_bytes(head[:8], "little"), parts[2], share, records)
