"""The start of a session, between the actuator and one sensor, through a server that may lie.

    actuator to sensor:  offer, HMAC("to the sensor", transcript)
    sensor to actuator:  nonce, HMAC("to the actuator", transcript, nonce)
    the session's key:   HMAC("session", transcript, nonce)

The offer is the actuator's nonce, its start time, and a new public key for each prime.
"""

import hmac
import secrets
import struct
import time
from dataclasses import dataclass, field

from encrypted_runtime.stream.shape import DEGREE, KEY_BYTES, PRIME_BITS, Shape

_NONCE_BYTES, _START = 32, struct.Struct("<d")
ANSWER_BYTES = _NONCE_BYTES + 32


class HandshakeError(Exception):
    """The message is not from the other holder of this key, or is not of this session."""


def keyed(key: bytes, *fields: bytes) -> bytes:
    """Each field goes in after its length, so that no two lists of fields look alike."""
    return hmac.digest(key, b"".join(len(f).to_bytes(8, "little") + f for f in fields), "sha256")


def new_offer(public_keys: list[bytes]) -> bytes:
    return b"".join([secrets.token_bytes(_NONCE_BYTES), _START.pack(time.time()), *public_keys])


def offer_bytes(shape: Shape) -> int:
    return _NONCE_BYTES + _START.size + shape.prime_count * KEY_BYTES


@dataclass(frozen=True, eq=False)
class Transcript:
    """What the actuator and the sensor of this `index` must agree on. They share the `key`."""

    key: bytes = field(repr=False)
    provision: bytes
    shape: Shape
    index: int
    offer: bytes = field(repr=False)

    def invitation(self) -> bytes:
        return self._keyed(b"to the sensor", b"")

    def answer(self, invitation: bytes) -> tuple[bytes, bytes, bytes]:
        """The sensor's answer, the session's key, and the public keys. No two calls agree."""
        if not hmac.compare_digest(invitation, self.invitation()):
            raise HandshakeError
        nonce, public = secrets.token_bytes(_NONCE_BYTES), self.offer[_NONCE_BYTES + _START.size :]
        return (
            nonce + self._keyed(b"to the actuator", nonce),
            self._keyed(b"session", nonce),
            public,
        )

    def session_key(self, answer: bytes) -> bytes:
        """The same key, for the actuator."""
        nonce, proof = answer[:_NONCE_BYTES], answer[_NONCE_BYTES:]
        if not hmac.compare_digest(proof, self._keyed(b"to the actuator", nonce)):
            raise HandshakeError
        return self._keyed(b"session", nonce)

    def _keyed(self, direction: bytes, nonce: bytes) -> bytes:
        setting = f"cipherloop stream 1/{self.index}/{DEGREE}/{PRIME_BITS}/{self.shape.primes}"
        known = setting.encode(), self.provision, self.shape.pack()
        return keyed(self.key, direction, *known, self.offer, nonce)
