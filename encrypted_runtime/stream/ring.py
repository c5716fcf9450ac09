"""SEAL's BFV for blocks of pads. Pads and products pass through in the clear, but no secret key.

A ciphertext or a key travels as its bare coefficients. The receiver writes SEAL's framing itself,
so SEAL parses nothing of a peer's but numbers, and refuses those that are not below their primes.
"""

import struct
from contextlib import closing
from functools import cache, partial
from typing import Any

import numpy as np
from tenseal import sealapi

from cipherloop_core.errors import WriteError
from encrypted_runtime.crypto.scheme import Ciphertext, Plaintext
from encrypted_runtime.crypto.scratch import ScratchFile
from encrypted_runtime.crypto.screening import MalformedError, with_header
from encrypted_runtime.stream.ahead import Job
from encrypted_runtime.stream.shape import COEFFICIENT_BYTES, DEGREE, PRIME_BITS
from encrypted_runtime.stream.words import Words

# Coefficients are read one by one, which unlike SEAL's `save` can pause, and passes through no
# file.
_READ_AT_ONCE = 256


class Ring:
    """For one plain modulus. `ops` is SEAL's evaluator, which holds no key."""

    def __init__(self, prime: int) -> None:
        settings = sealapi.EncryptionParameters(sealapi.SCHEME_TYPE.BFV)
        settings.set_poly_modulus_degree(DEGREE)
        settings.set_coeff_modulus(sealapi.CoeffModulus.Create(DEGREE, list(PRIME_BITS)))
        settings.set_plain_modulus(prime)
        # SEAL's evaluator refuses a context that fails this check of its security.
        self.context = sealapi.SEALContext(settings, True, sealapi.SEC_LEVEL_TYPE.TC128)
        self.ops, fresh = sealapi.Evaluator(self.context), self.context.first_context_data()
        self._levels = self.context.key_context_data(), fresh, fresh.next_context_data()

    def polynomial(self, words: Words) -> Plaintext:
        """Lowest power first."""
        head = struct.pack("<4QQd", 0, 0, 0, 0, len(words), 1.0)
        return self._loaded(sealapi.Plaintext(), head, words)

    def factor(self, words: Words) -> Plaintext:
        """The same, made ready to multiply transformed pads."""
        plain = self.polynomial(words)
        self.ops.transform_to_ntt_inplace(plain, self.context.first_parms_id())
        return plain

    def encryptor(self, public_key: bytes) -> Any:
        return sealapi.Encryptor(self.context, self._read(sealapi.PublicKey(), public_key, 0))

    def pads(self, data: bytes) -> Ciphertext:
        return self._read(sealapi.Ciphertext(), data, 1)

    def product(self, data: bytes) -> Ciphertext:
        return self._read(sealapi.Ciphertext(), data, 2)

    def _read(self, empty: Any, data: bytes, level: int) -> Any:
        primes = len(PRIME_BITS) - level
        if len(data) != 2 * DEGREE * primes * COEFFICIENT_BYTES:
            raise MalformedError("a ciphertext has the wrong length")
        wide = np.zeros((2 * DEGREE * primes, 8), np.uint8)
        wide[:, :COEFFICIENT_BYTES] = np.frombuffer(data, np.uint8).reshape(len(wide), -1)
        # Only the key is kept transformed.
        form = (*self._levels[level].parms_id(), not level, 2, DEGREE, primes, 1.0, 1)
        return self._loaded(empty, struct.pack("<4Q?3QdQ", *form), wide.view("<u8"))

    def _loaded(self, empty: Any, head: bytes, words: Words) -> Any:
        body = with_header(struct.pack("<Q", words.size) + words.astype("<u8").tobytes())
        try:
            with closing(ScratchFile()) as scratch:
                scratch.load(with_header(head + body), partial(empty.load, self.context))
        except WriteError:
            raise
        except (RuntimeError, ValueError):
            raise MalformedError("a ciphertext's coefficients are out of range") from None
        return empty


ring_for = cache(Ring)


def coefficients(holder: Ciphertext | Plaintext) -> Job[Words]:
    array = holder.dyn_array()
    words = np.empty(array.size(), np.uint64)
    for start in range(0, len(words), _READ_AT_ONCE):
        places = range(start, min(start + _READ_AT_ONCE, len(words)))
        words[start : places.stop] = list(map(array.at, places))
        yield
    return words


def written(ciphertext: Ciphertext) -> Job[bytes]:
    wide = (yield from coefficients(ciphertext)).astype("<u8").view(np.uint8).reshape(-1, 8)
    return wide[:, :COEFFICIENT_BYTES].tobytes()


def cut(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]
