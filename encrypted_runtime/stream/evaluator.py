"""The server in one session. It filters masked words, and multiplies encrypted pads by its gains.

z = A z + g * c + sum of a        tag = A tag + M * c + sum of b
"""

from collections.abc import Sequence
from operator import add

import numpy as np

from encrypted_runtime.crypto.scheme import new_ciphertext
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.stream.ahead import Ahead, Job, at_once
from encrypted_runtime.stream.ring import cut, ring_for, written
from encrypted_runtime.stream.shape import PAD_BYTES
from encrypted_runtime.stream.shares import ServerShare
from encrypted_runtime.stream.words import Filter


class Evaluator:
    """It takes each sensor's first block, and the actuator is then sent the `first_products`.

    What is malformed raises `MalformedError`, and pads that encrypt nothing SEAL's `RuntimeError`.
    """

    def __init__(self, share: ServerShare, first_blocks: Sequence[bytes]) -> None:
        shape, sensors = share.shape, range(len(share.shape.channels))
        self._shape, self._pack, self._down = shape, shape.reply().pack, shape.down()
        self._records, self._ups = [*map(shape.record, sensors)], [*map(shape.up, sensors)]
        if [*map(len, first_blocks)] != [up.total for up in self._ups]:
            raise MalformedError("a block has the wrong length")
        self._filters = [
            Filter(prime, shape.rows, share.gains[i], share.feedback[i])
            for i, prime in enumerate(shape.primes)
        ]
        # For each prime, each word of a reply and each channel: its gains as a polynomial.
        lines = np.moveaxis(share.gains, 1, -1).reshape(shape.prime_count, 2 * shape.rows, -1)
        self._factors = [
            [[*map(ring_for(prime).factor, line.reshape(-1, shape.taps))] for line in own]
            for prime, own in zip(shape.primes, lines, strict=True)
        ]
        self.first_products = at_once(self._multiply(first_blocks))
        self._arriving, self._last_up = (
            [bytearray() for _ in sensors],
            max(u.end for u in self._ups),
        )
        self._ahead = Ahead[bytes](shape.prime_count * shape.rows * (1 + sum(shape.channels) // 16))
        self.prepare, self.position = self._ahead.work, 0

    def record_bytes(self, sensor: int, position: int) -> int:
        at = position % self._shape.block_steps
        return self._records[sensor].size + self._ups[sensor].length(at)

    def step(self, records: Sequence[bytes]) -> bytes:
        """From one record of each sensor to the reply."""
        shape, position, unpacked = self._shape, self.position, []
        for sensor, record in enumerate(self._records):
            if len(records[sensor]) != self.record_bytes(sensor, position):
                raise MalformedError("a step has the wrong length")
            unpacked.append(record.unpack_from(records[sensor]))
        for sensor, record in enumerate(self._records):
            self._arriving[sensor] += records[sensor][record.size :]
        self.position, at, pair = position + 1, position % shape.block_steps, 2 * shape.rows
        self._ahead.keep_up()
        reply: list[int] = []
        for i, law in enumerate(self._filters):
            c, added = list[int](), [0] * pair
            for sensor, count in enumerate(shape.channels):
                words, middle = unpacked[sensor], i * (count + pair) + count
                c += words[middle - count : middle]
                added = [*map(add, added, words[middle : middle + pair])]
            reply += law.step(c, added)
        if at == self._last_up:
            arrived = zip(self._arriving, self._ups, strict=True)
            self._ahead.start(self._multiply([bytes(data[: up.total]) for data, up in arrived]))
            self._arriving = [bytearray() for _ in self._ups]
        if self._down.length(at):
            return self._pack(*reply) + self._down.piece(self._ahead.result(), at)
        return self._pack(*reply)

    def _multiply(self, blocks: Sequence[bytes]) -> Job[bytes]:
        products = []
        for i, prime in enumerate(self._shape.primes):
            ring, pads = ring_for(prime), []
            for block, count in zip(blocks, self._shape.channels, strict=True):
                for data in cut(block, PAD_BYTES)[i * count : (i + 1) * count]:
                    pads.append(ring.pads(data))
                    yield
                    ring.ops.transform_to_ntt_inplace(pads[-1])
                    yield
            for factors in self._factors[i]:
                total, term = new_ciphertext(), new_ciphertext()
                ring.ops.multiply_plain(pads[0], factors[0], total)
                for pad, factor in zip(pads[1:], factors[1:], strict=True):
                    ring.ops.multiply_plain(pad, factor, term)
                    ring.ops.add_inplace(total, term)
                    yield
                ring.ops.transform_from_ntt_inplace(total)
                yield
                ring.ops.mod_switch_to_next_inplace(total)
                products.append((yield from written(total)))
        return b"".join(products)
