"""Split a controller into the shares of the server, the sensors and the actuator.

    g + p = G        M + q = alpha G

Each array has a first axis for the primes, and is as `Filter` takes it. No share shows its words.
"""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.stream.shape import Shape
from encrypted_runtime.stream.words import Words, random_words

_KEY_BYTES = 32


@dataclass(frozen=True, eq=False)
class ServerShare:
    """`gains` holds ``g`` and ``M``, and `feedback` ``A``."""

    shape: Shape
    gains: Words = field(repr=False)
    feedback: Words = field(repr=False)

    def pack(self) -> list[bytes]:
        return [self.shape.pack(), _bytes(self.gains), _bytes(self.feedback)]

    @classmethod
    def unpack(cls, parts: Sequence[bytes]) -> "ServerShare":
        if len(parts) != 3:
            raise MalformedError("the controller's description is damaged")
        shape = Shape.unpack(parts[0])
        return cls(shape, _gains(parts[1], shape, sum(shape.channels)), _feedback(parts[2], shape))


@dataclass(frozen=True, eq=False)
class SensorShare:
    """`gains` holds its own channels of ``p`` and ``q``. `provision` is the dealing's name."""

    PARTS: ClassVar[int] = 5

    shape: Shape
    provision: bytes
    index: int
    key: bytes = field(repr=False)
    gains: Words = field(repr=False)

    def pack(self) -> list[bytes]:
        index = self.index.to_bytes(2, "little")
        return [self.shape.pack(), self.provision, index, self.key, _bytes(self.gains)]

    @classmethod
    def unpack(cls, parts: Sequence[bytes]) -> "SensorShare":
        packed, provision, index, key, gains = parts
        shape, at = Shape.unpack(packed), int.from_bytes(index, "little")
        return cls(shape, provision, at, key, _gains(gains, shape, shape.channels[at]))


@dataclass(frozen=True, eq=False)
class ActuatorShare:
    """`keys` has each sensor's."""

    shape: Shape
    provision: bytes
    alphas: Words = field(repr=False)
    feedback: Words = field(repr=False)
    keys: Sequence[bytes] = field(repr=False)

    def pack(self) -> list[bytes]:
        words = map(_bytes, (self.alphas, self.feedback))
        return [self.shape.pack(), self.provision, *words, *self.keys]

    @classmethod
    def unpack(cls, parts: Sequence[bytes]) -> "ActuatorShare":
        packed, provision, alphas, feedback, *keys = parts
        shape = Shape.unpack(packed)
        return cls(shape, provision, _words(alphas, shape), _feedback(feedback, shape), keys)


def deal(
    shape: Shape, gains: NDArray[np.object_], feedback: NDArray[np.object_]
) -> tuple[ServerShare, list[SensorShare], ActuatorShare]:
    """Everything is drawn anew, and apart for each prime.

    Both arrays hold Python's integers: ``G`` as (taps, rows, channels), with the sensors' channels
    in turn, and ``A`` as (taps - 1, rows, rows).
    """
    alphas, servers, sensors = [], [], []
    for prime in shape.primes:
        alphas.append(alpha := 1 + secrets.randbelow(prime - 1))
        p, beta = (random_words(prime, *gains.shape).astype(object) for _ in range(2))
        g = gains - p
        servers.append(np.stack([g, alpha * g + beta], axis=2) % prime)
        sensors.append(np.stack([p, alpha * p - beta], axis=2) % prime)
    A = np.array([feedback % prime for prime in shape.primes], np.uint64)
    name, keys = secrets.token_bytes(16), [secrets.token_bytes(_KEY_BYTES) for _ in shape.channels]
    own = np.split(np.array(sensors, np.uint64), np.cumsum(shape.channels)[:-1], axis=-1)
    return (
        ServerShare(shape, np.array(servers, np.uint64), A),
        [SensorShare(shape, name, i, key, own[i].copy()) for i, key in enumerate(keys)],
        ActuatorShare(shape, name, np.array(alphas, np.uint64), A, keys),
    )


def _bytes(words: Words) -> bytes:
    return words.astype("<u8").tobytes()


def _gains(data: bytes, shape: Shape, channels: int) -> Words:
    return _words(data, shape, shape.taps, shape.rows, 2, channels)


def _feedback(data: bytes, shape: Shape) -> Words:
    return _words(data, shape, shape.taps - 1, shape.rows, shape.rows)


def _words(data: bytes, shape: Shape, *sizes: int) -> Words:
    if len(data) == 8 * np.prod([shape.prime_count, *sizes]):
        words = np.frombuffer(data, "<u8").reshape(shape.prime_count, *sizes)
        if all(np.all(own < prime) for own, prime in zip(words, shape.primes, strict=True)):
            return words
    raise MalformedError("the controller's description is inconsistent")
