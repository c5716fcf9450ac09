"""The public sizes of a controller, and so of every message, and when a block's bytes travel."""

import math
import struct
from dataclasses import dataclass
from functools import cached_property

from cipherloop_core.sizes import MAX_CONTROLLER_ORDER, MAX_SIGNALS
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.stream.words import PRIMES

DEGREE = 8192
# 192 bits, where 128-bit security allows 214. The last prime serves only the public key, and a
# product gives up one more before it is sent.
PRIME_BITS = (48, 48, 48, 48)
COEFFICIENT_BYTES = 6
KEY_BYTES, PAD_BYTES, PRODUCT_BYTES = (2 * DEGREE * n * COEFFICIENT_BYTES for n in (4, 3, 2))
# In sixteenths of a block: the next one's pads go up, and then its products come down. The rest of
# the time is for the sensors, the server and the actuator to work on it.
_UP, _DOWN = (1, 7), (9, 15)
# One block, either way, must fit a message; and the server keeps each gain in 192 KiB.
_MOST_PADS, _MOST_PRODUCTS, _MOST_GAINS = 96, 128, 1024


@dataclass(frozen=True)
class Passage:
    """Each step of a block from `first` to before `end` carries `size` bytes of the next block."""

    first: int
    end: int
    size: int
    total: int

    @classmethod
    def of(cls, total: int, steps: int, sixteenths: tuple[int, int]) -> "Passage":
        first, last = (steps * part // 16 for part in sixteenths)
        size = math.ceil(total / (last - first))
        return cls(first, first + math.ceil(total / size), size, total)

    def length(self, at: int) -> int:
        return self.size if self.first <= at < self.end else 0

    def piece(self, whole: bytes, at: int) -> bytes:
        start = (at - self.first) * self.size
        return whole[start : start + self.size].ljust(self.size, b"\0")


@dataclass(frozen=True)
class Shape:
    """`rows` results follow from `taps` steps of each sensor's `channels`, modulo each prime."""

    prime_count: int
    taps: int
    rows: int
    channels: tuple[int, ...]

    def __post_init__(self) -> None:
        if min(self.prime_count, self.taps, self.rows, min(self.channels, default=0)) < 1:
            raise MalformedError("the controller's description is inconsistent")
        count, channels = self.prime_count, sum(self.channels)
        for what, value, most in (
            ("the number of primes", count, len(PRIMES)),
            ("the controller's order", (self.taps - 1) * self.rows, MAX_CONTROLLER_ORDER),
            ("the number of sensors", len(self.channels), MAX_SIGNALS + 1),
            ("signals times primes", count * channels, _MOST_PADS),
            ("results times primes", count * self.rows, _MOST_PRODUCTS // 2),
            ("signals times results times primes", count * channels * self.rows, _MOST_GAINS // 2),
        ):
            if value > most:
                raise MalformedError(f"{what} is {value:,}, above the stream's limit of {most:,}")

    @classmethod
    def unpack(cls, data: bytes) -> "Shape":
        if len(data) % 2 or not 8 <= len(data) <= 2 * (MAX_SIGNALS + 4):
            raise MalformedError("the controller's description is damaged")
        primes, taps, rows, *channels = struct.unpack(f"<{len(data) // 2}H", data)
        return cls(primes, taps, rows, tuple(channels))

    def pack(self) -> bytes:
        sizes = (self.prime_count, self.taps, self.rows, *self.channels)
        return struct.pack(f"<{len(sizes)}H", *sizes)

    @property
    def primes(self) -> tuple[int, ...]:
        return PRIMES[: self.prime_count]

    @cached_property
    def block_steps(self) -> int:
        """The other coefficients repeat the end of the block before."""
        return DEGREE - (self.taps - 1)

    def record(self, sensor: int) -> struct.Struct:
        """For each prime, a step's ``c`` for each channel, and ``a`` and ``b`` for each row."""
        return struct.Struct(f"<{self.prime_count * (self.channels[sensor] + 2 * self.rows)}Q")

    def reply(self) -> struct.Struct:
        """For each prime and row, ``z`` and its tag."""
        return struct.Struct(f"<{self.prime_count * 2 * self.rows}Q")

    def up(self, sensor: int) -> Passage:
        total = self.prime_count * self.channels[sensor] * PAD_BYTES
        return Passage.of(total, self.block_steps, _UP)

    def down(self) -> Passage:
        return Passage.of(self.prime_count * 2 * self.rows * PRODUCT_BYTES, self.block_steps, _DOWN)
