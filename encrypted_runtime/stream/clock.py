"""When each sample was taken, for an actuator that does not share a process with its sensors.

A tag says nothing of time. So the actuator sends each sensor readings of its own clock, and the
sensor stamps each record with the rig's step number and the earliest time, on that clock, at which
the sample can have been taken. By delaying anything, the server only makes a sample look older.
"""

import hmac
import math
import struct
from typing import NamedTuple

from encrypted_runtime.stream.handshake import keyed

_READING, _STAMP, _PROOF_BYTES = struct.Struct("<d"), struct.Struct("<qdd"), 16
BEACON_BYTES, STAMP_BYTES = _READING.size + _PROOF_BYTES, _STAMP.size + _PROOF_BYTES
# Two computers' clocks are taken to differ in rate by less than this share.
_DRIFT = 1e-3


class Stamp(NamedTuple):
    """The sample was read at the time of day `read_on`, which also tells it from any other.

    `bound_s` is the earliest that this can have been on the actuator's clock. In a session's first
    stamp it is instead the time of day until which the sample was the current one.
    """

    step: int
    read_on: float
    bound_s: float

    def sealed(self, session_key: bytes, position: int) -> bytes:
        return _with_proof(session_key, b"stamp %d" % position, _STAMP.pack(*self))

    @classmethod
    def opened(cls, session_key: bytes, position: int, data: bytes) -> "Stamp | None":
        """None unless that sensor made it for this position."""
        body = _proved(session_key, b"stamp %d" % position, data)
        return cls(*_STAMP.unpack(body)) if body else None


def beacon(session_key: bytes, now_s: float) -> bytes:
    return _with_proof(session_key, b"beacon", _READING.pack(now_s))


class ActuatorClock:
    """What a sensor knows of the actuator's clock. It is given the times of its own."""

    def __init__(self, session_key: bytes) -> None:
        self._key, self._reading_s, self._heard_s = session_key, -math.inf, 0.0

    def hear(self, data: bytes, now_s: float) -> None:
        if body := _proved(self._key, b"beacon", data):
            (reading_s,) = _READING.unpack(body)
            if reading_s > self.at_least(now_s):
                self._reading_s, self._heard_s = reading_s, now_s

    def at_least(self, own_s: float) -> float:
        since_s = own_s - self._heard_s
        return self._reading_s + since_s - _DRIFT * abs(since_s)


def _with_proof(key: bytes, label: bytes, body: bytes) -> bytes:
    return body + keyed(key, label, body)[:_PROOF_BYTES]


def _proved(key: bytes, label: bytes, data: bytes) -> bytes | None:
    body = data[:-_PROOF_BYTES]
    return body if hmac.compare_digest(data, _with_proof(key, label, body)) else None
