"""The actuator in one session. It takes ``v = z + z0`` only if ``tag + tag0 = alpha v``.

    z0 = A z0 + g * m + sum of w1        tag0 = A tag0 + M * m + sum of w2

A refused ``v``, a tag, ``z0`` and ``tag0`` never leave this file, in an error or otherwise. They
would give away ``alpha``, or a signal.
"""

import math
from collections.abc import Sequence

import numpy as np
from tenseal import sealapi

from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.stream.ahead import Ahead, Job, at_once
from encrypted_runtime.stream.handshake import HandshakeError, Transcript, new_offer
from encrypted_runtime.stream.ring import coefficients, cut, ring_for, written
from encrypted_runtime.stream.sensor import masks
from encrypted_runtime.stream.shape import DEGREE, PRODUCT_BYTES
from encrypted_runtime.stream.shares import ActuatorShare
from encrypted_runtime.stream.words import Filter, Words


class RefusalError(Exception):
    """The one answer to whatever is wrong with what the server sent. It says nothing more."""


class BeyondRangeError(Exception):
    """The result of the row in ``args[0]`` has a right tag, and is too large to be trusted."""


class Actuator:
    """It has new BFV keys, and sends each sensor the `offer` with that sensor's invitation.

    It takes every reply, in order, and counts them itself. Either error ends the session for good.
    """

    def __init__(self, share: ActuatorShare, most: Sequence[int]) -> None:
        """`most` is the largest size that each result may have."""
        shape, public_keys, self._decryptors = share.shape, [], []
        for prime in shape.primes:
            context, public = ring_for(prime).context, sealapi.PublicKey()
            generator = sealapi.KeyGenerator(context)
            generator.create_public_key(public)
            public_keys.append(at_once(written(public.data())))
            self._decryptors.append(sealapi.Decryptor(context, generator.secret_key()))
        self.offer = new_offer(public_keys)
        self._transcripts = [
            Transcript(key, share.provision, shape, index, self.offer)
            for index, key in enumerate(share.keys)
        ]
        self.invitations = [transcript.invitation() for transcript in self._transcripts]
        self._shape, self._most, self._reply, self._down = shape, most, shape.reply(), shape.down()
        self._lanes = [
            (prime, int(share.alphas[i]), Filter(prime, shape.rows, None, share.feedback[i]))
            for i, prime in enumerate(shape.primes)
        ]
        # For the Chinese remainder theorem.
        whole = self._modulus = math.prod(shape.primes)
        self._weights = [whole // p * pow(whole // p, -1, p) for p in shape.primes]
        self._ahead = Ahead[list[Words] | None](shape.prime_count * shape.rows)
        self.prepare, self._arriving = self._ahead.work, bytearray()
        self.position, self.is_open = 0, False
        self.session_keys: list[bytes] = []

    def begin(self, answers: Sequence[bytes], first_products: bytes) -> None:
        """Once, with each sensor's answer."""
        transcripts, self._transcripts = self._transcripts, []
        if not transcripts or len(answers) != len(transcripts):
            raise RefusalError
        try:
            self.session_keys = [*map(Transcript.session_key, transcripts, answers)]
        except HandshakeError:
            raise RefusalError from None
        self._ahead.start(self._decrypt(0, first_products))
        self._ahead.result()
        self.is_open = True

    def accept(self, reply: bytes) -> list[int]:
        """The next step's results.

        A tag holds modulo the primes. With every earlier result within its range, the plan leaves
        no room for one that has wrapped and is within its range again.
        """
        results = self._verified(reply)
        for row, most in enumerate(self._most):
            if abs(results[row]) > most:
                self.is_open = False
                del results
                raise BeyondRangeError(row)
        return results

    def pass_over(self, reply: bytes, instead: Sequence[int] | None = None) -> list[int]:
        """Check a step that is not applied, and perhaps go on as if it had given other results.

        That is how a session is brought to a given state: it needs ``alpha``, and no gain.
        """
        results = self._verified(reply)
        if instead is not None:
            changes = [wanted - result for wanted, result in zip(instead, results, strict=True)]
            for prime, alpha, law in self._lanes:
                law.recirculate([part * each % prime for each in changes for part in (1, alpha)])
        return results

    def _verified(self, reply: bytes) -> list[int]:
        # A traceback holds its frames' variables, so the one that raises has seen no secret.
        if (results := self._results(reply)) is None:
            raise RefusalError
        return results

    def _results(self, reply: bytes) -> list[int] | None:
        # It stays closed unless all goes well.
        was_open, self.is_open, size = self.is_open, False, self._reply.size
        number, at = divmod(self.position, self._shape.block_steps)
        if not was_open or len(reply) != size + self._down.length(at):
            return None
        self.position += 1
        if not at:
            self._block = self._ahead.result()
        self._ahead.keep_up()
        self._arriving += reply[size:]
        if at == self._down.end - 1:
            self._ahead.start(self._decrypt(number + 1, bytes(self._arriving[: self._down.total])))
            self._arriving = bytearray()
        if self._block is None:
            return None
        words, rows = self._reply.unpack_from(reply), self._shape.rows
        results, wrong, half = [0] * rows, 0, self._modulus // 2
        for i, (prime, alpha, law) in enumerate(self._lanes):
            own = law.step((), self._block[i][at].tolist())
            for row in range(rows):
                z = 2 * (i * rows + row)
                v = words[z] + own[2 * row]
                wrong |= words[z] >= prime or words[z + 1] >= prime
                wrong |= (words[z + 1] + own[2 * row + 1] - alpha * v) % prime
                results[row] += self._weights[i] * v
        if wrong:
            return None
        self.is_open = True
        return [(v + half) % self._modulus - half for v in results]

    def _decrypt(self, number: int, data: bytes) -> Job[list[Words] | None]:
        """What each step of that block adds to ``z0`` and ``tag0``. None if it is malformed.

        The noise is never looked at: a product that does not decrypt just gives a wrong tag.
        """
        shape, block, pair = self._shape, [], 2 * self._shape.rows
        if len(data) != self._down.total:
            return None
        for i, prime in enumerate(shape.primes):
            added, plain = np.zeros((DEGREE, pair), np.uint64), sealapi.Plaintext()
            for column, product in enumerate(cut(data, PRODUCT_BYTES)[i * pair : (i + 1) * pair]):
                try:
                    ciphertext = ring_for(prime).product(product)
                except MalformedError:
                    return None
                yield
                self._decryptors[i].decrypt(ciphertext, plain)
                # Decryption drops the zeros at the end, and the work must not show how many.
                plain.resize(DEGREE)
                added[:, column] = yield from coefficients(plain)
            added = added[shape.taps - 1 :]
            for key in self.session_keys:
                yield
                added = (added + masks(key, shape, prime, number)) % np.uint64(prime)
            block.append(added)
        return block
