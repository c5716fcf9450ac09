"""A sensor in one session. It sends ``c = Y - m``, ``a = p * Y - w1`` and ``b = q * Y - w2``."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from encrypted_runtime.crypto.scheme import new_ciphertext
from encrypted_runtime.stream.ahead import Ahead, Job
from encrypted_runtime.stream.handshake import Transcript
from encrypted_runtime.stream.ring import cut, ring_for, written
from encrypted_runtime.stream.shape import KEY_BYTES, Shape
from encrypted_runtime.stream.shares import SensorShare
from encrypted_runtime.stream.words import Filter, Words, derived_words, random_words


class _Block(NamedTuple):
    """For each prime, a row a step: the pads ``m``, and ``-w1`` and ``-w2``."""

    pads: list[Words]
    masks: list[Words]
    encrypted: bytes


def masks(key: bytes, shape: Shape, prime: int, block: int) -> Words:
    """A row a step, with ``w1`` and ``w2`` for each result. The actuator derives the same."""
    size = shape.block_steps, shape.rows
    both = [derived_words(key, label, prime, block, *size) for label in ("w1", "w2")]
    return np.stack(both, axis=-1).reshape(shape.block_steps, -1)


class Sensor:
    """Each one has its own nonce and pads, and only counts forwards. It can be neither stored nor
    wound back, so no step is ever sealed twice.

    It raises `HandshakeError` unless the offer is the actuator's. The actuator is then sent the
    `answer`, and the server the `first_block`.
    """

    def __init__(self, share: SensorShare, offer: bytes, invitation: bytes) -> None:
        shape, index = share.shape, share.index
        transcript = Transcript(share.key, share.provision, shape, index, offer)
        self.answer, self.session_key, public_keys = transcript.answer(invitation)
        self._shape, self._primes, self._channels = shape, shape.primes, shape.channels[index]
        self._encryptors = [
            ring_for(prime).encryptor(key)
            for prime, key in zip(shape.primes, cut(public_keys, KEY_BYTES), strict=True)
        ]
        self._filters = [
            Filter(prime, shape.rows, gains, None)
            for prime, gains in zip(shape.primes, share.gains, strict=True)
        ]
        self._pack, self._up = shape.record(index).pack, shape.up(index)
        self._ahead = Ahead[_Block](shape.prime_count * self._channels)
        before = np.zeros((shape.block_steps, self._channels), np.uint64)
        self._ahead.start(self._draw(0, [before] * shape.prime_count))
        self.first_block, self.prepare = self._ahead.result().encrypted, self._ahead.work
        self.position, self._number = 0, -1

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TypeError("a copy of a sensor would use its pads again")

    def seal(self, signals: Sequence[int]) -> bytes:
        """The next step's record. If it must be sent again, send these very bytes."""
        number, at = divmod(self.position, self._shape.block_steps)
        # Counted first, so that no failure below can leave this step's pads to be used again.
        self.position += 1
        if not at and number == self._number + 1:
            self._block = self._ahead.result()
            self._ahead.start(self._draw(number + 1, self._block.pads))
            # Only now, or a failure above would give the next block the pads of this one.
            self._number = number
        if number != self._number:
            raise RuntimeError("this sensor failed between two blocks")
        self._ahead.keep_up()
        words, (pads, masks, _) = list[int](), self._block
        for i, prime in enumerate(self._primes):
            values = [value % prime for value in signals]
            words += [(values[j] - pad) % prime for j, pad in enumerate(pads[i][at].tolist())]
            words += self._filters[i].step(values, masks[i][at].tolist())
        if self._up.length(at):
            return self._pack(*words) + self._up.piece(self._ahead.result().encrypted, at)
        return self._pack(*words)

    def _draw(self, number: int, before: list[Words]) -> Job[_Block]:
        shape, pads, negated, encrypted = self._shape, [], [], []
        for prime, encryptor, earlier in zip(shape.primes, self._encryptors, before, strict=True):
            pads.append(random_words(prime, shape.block_steps, self._channels))
            yield
            negated.append(np.uint64(prime) - masks(self.session_key, shape, prime, number))
            yield
            for channel in np.vstack([earlier[len(earlier) - (shape.taps - 1) :], pads[-1]]).T:
                ciphertext = new_ciphertext()
                encryptor.encrypt(ring_for(prime).polynomial(channel), ciphertext)
                yield
                encrypted.append((yield from written(ciphertext)))
        return _Block(pads, negated, b"".join(encrypted))
