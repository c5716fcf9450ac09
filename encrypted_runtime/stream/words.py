"""Words, which are integers modulo a prime: drawn, derived, and filtered over time."""

import hashlib
import os
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Words: TypeAlias = NDArray[np.uint64]

WORD_BITS = 59
# The two largest primes below 2^59. SEAL's plain modulus has at most 60 bits.
PRIMES = (2**WORD_BITS - 55, 2**WORD_BITS - 99)
# A lane holds a sum of 2^21 products of a word and any 64 bits, which is more than any shape has.
_LANE_BYTES = 18
_LANE = 8 * _LANE_BYTES
_ONE_LANE = (1 << _LANE) - 1


def random_words(prime: int, *shape: int) -> Words:
    return uniform(prime, shape, os.urandom)


def derived_words(key: bytes, label: str, prime: int, block: int, *shape: int) -> Words:
    """The same for whoever has the `key`, which has a fixed length."""
    return uniform(
        prime, shape, hashlib.shake_256(key + f"{label}/{prime}/{block}".encode()).digest
    )


def uniform(prime: int, shape: Sequence[int], source: Callable[[int], bytes]) -> Words:
    """A candidate that is not below the prime is passed over, so all words are equally likely."""
    count = drawn = int(np.prod(shape))
    while True:
        words = np.frombuffer(source(8 * drawn), "<u8") & np.uint64(2 ** prime.bit_length() - 1)
        if len(words := words[words < prime]) >= count:
            return words[:count].reshape(shape)
        drawn *= 2


class Filter:
    """``out[k] = sum_j feedback[j] out[k-1-j] + sum_j gains[j] in[k-j] + added[k]``, exactly.

    Each row of ``out`` is a pair, a value and then its tag. `gains` is (taps, rows, 2, channels).
    `feedback` is (lags, rows, rows), and acts alike on values and tags.

    What is owed to all later steps is one long integer with a lane for each word, so that one
    product applies all the taps of a channel.
    """

    def __init__(self, prime: int, rows: int, gains: Words | None, feedback: Words | None) -> None:
        self._prime, self._owed, self._stride = prime, 0, 2 * rows * _LANE
        self._shifts, self._one_step = range(0, self._stride, _LANE), (1 << self._stride) - 1
        self._gains = [] if gains is None else [*map(_in_lanes, np.moveaxis(gains, -1, 0))]
        columns = () if feedback is None else np.moveaxis(feedback, -1, 0)
        self._feedback = [
            (2 * row, _in_lanes(np.stack([column, 0 * column], axis=-1)))
            for row, column in enumerate(columns)
            if column.any()
        ]

    def step(self, inputs: Sequence[int], added: Sequence[int]) -> list[int]:
        """The `inputs` must not be negative."""
        owed, prime = self._owed, self._prime
        for channel, gains in enumerate(self._gains):
            owed += gains * inputs[channel]
        now, self._owed = owed & self._one_step, owed >> self._stride
        out = [((now >> at & _ONE_LANE) + added[i]) % prime for i, at in enumerate(self._shifts)]
        self.recirculate(out)
        return out

    def recirculate(self, words: Sequence[int]) -> None:
        """Go on as if the latest ``out`` had been larger by these."""
        for at, feedback in self._feedback:
            self._owed += feedback * (words[at] | words[at + 1] << _LANE)


def _in_lanes(words: Words) -> int:
    lanes = np.zeros((words.size, _LANE_BYTES), np.uint8)
    lanes[:, :8] = np.ascontiguousarray(words, "<u8").reshape(-1, 1).view(np.uint8)
    return int.from_bytes(lanes.tobytes(), "little")
