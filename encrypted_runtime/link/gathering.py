"""What separate sensors, their actuator and the server say to each other.

A party asks, with a verb as its first part, and the server tells a `Notice` and any data. The
message's epoch names the session. Nothing that the server tells is trusted: it only sets the pace,
and explains a fault. docs/stream-protocol.md lists the verbs.
"""

import enum
import struct
from collections.abc import Sequence
from typing import NamedTuple

from encrypted_runtime.crypto.screening import MalformedError

# A sensor may be so many records ahead of what the actuator has checked.
WINDOW = 1024
NO_STEP = -1
_NOTICE = struct.Struct("<BHq")


class State(enum.IntEnum):
    """From `LOST` on, the session is over."""

    GOING = 0
    ABSENT = 1
    NO_LINE = 2
    BAD_LINE = 3
    LOST = 4
    RESTARTED = 5
    STOPPED = 6
    FAULTY = 7
    MALFORMED = 8


_WORDS = {
    State.GOING: "{who} has not sent step {step}",
    State.ABSENT: "{who} has not connected",
    State.NO_LINE: "{who} has no line yet",
    State.BAD_LINE: "{who} could not use its line, and its own messages say why",
    State.LOST: "the server has restarted, or has lost the session",
    State.RESTARTED: "{who} has restarted, or runs twice",
    State.STOPPED: "{who} has stopped",
    State.FAULTY: "{who} has ended the session, and its own messages say why",
    State.MALFORMED: "the server could not use what {who} sent",
}


class Notice(NamedTuple):
    """`party` counts the sensors from 1. It is 0 for the actuator, or if it is about all
    sensors.
    """

    state: State
    party: int = 0
    step: int = NO_STEP

    @property
    def is_over(self) -> bool:
        return self.state >= State.LOST

    def pack(self) -> bytes:
        return _NOTICE.pack(*self)

    @classmethod
    def unpack(cls, parts: Sequence[bytes]) -> "Notice":
        if not parts or len(parts[0]) != _NOTICE.size or parts[0][0] >= len(State):
            return cls(State.LOST)
        state, party, step = _NOTICE.unpack(parts[0])
        return cls(State(state), party, step)

    def __str__(self) -> str:
        if self.state == State.GOING and not self.party:
            return f"no sensor has sent step {self.step}"
        who = f"sensor {self.party}" if self.party else "the actuator"
        return _WORDS[self.state].format(who=who, step=self.step)


def packed(*numbers: int) -> bytes:
    return struct.pack(f"<{len(numbers)}q", *numbers)


def unpacked(parts: Sequence[bytes], count: int) -> tuple[int, ...]:
    """The numbers in the first of these parts."""
    if not parts or len(parts[0]) != 8 * count:
        raise MalformedError("a message's numbers are damaged")
    return struct.unpack(f"<{count}q", parts[0])
