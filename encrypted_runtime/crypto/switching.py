"""Key switching under CKKS, with keys that a peer sent. ``secret/product_keys.py`` makes them."""

import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from tenseal import sealapi

from encrypted_runtime.crypto.scheme import Ciphertext, Scheme, new_ciphertext
from encrypted_runtime.crypto.screening import Screen, with_header


def key_screen(scheme: Scheme) -> Screen:
    return Screen(scheme.parameters, scheme.context.key_parms_id(), 2, False, at_key_level=True)


class Switcher:
    """A peer's keys come as bare ciphertexts. All are screened, and the rest is written here."""

    def __init__(self, scheme: Scheme, automorphisms: list[int], parts: Sequence[bytes]) -> None:
        self._scheme, self._ops, self._automorphisms = scheme, scheme.ops, automorphisms
        screened, primes = list(map(key_screen(scheme), parts)), len(scheme.primes)
        first, *keys = (screened[i : i + primes] for i in range(0, len(screened), primes))
        self._relinearising = self._loaded(sealapi.RelinKeys(), [first])
        slots: list[list[bytes]] = [[] for _ in range(scheme.parameters.ring_degree)]
        for element, key in zip(automorphisms, keys, strict=False):
            slots[element // 2] = key
        self._galois = self._loaded(sealapi.GaloisKeys(), slots)
        self._halves = [self._loaded(sealapi.GaloisKeys(), [k]) for k in keys[len(automorphisms) :]]
        # The ciphertext (0, 1): a product with it moves each polynomial up a place.
        words = np.repeat([0, 1], primes * scheme.parameters.ring_degree).astype("<u8")
        self._raise = scheme.from_bytes(scheme.screen(2, False).written(words.tobytes()), 2, False)
        self._scratch = new_ciphertext()

    def mover(self, power: int) -> Callable[[Ciphertext], Ciphertext]:
        """A function that relinearises, multiplies by ``X^power`` and divides by `interleaved`'s D.

        That division is modular, so it must come before the noise of the sums that it makes up for.
        """
        scheme, ops, degree = self._scheme, self._ops, self._scheme.parameters.ring_degree
        monomial = scheme.encode(np.eye(1, degree, power % degree)[0] * (-1 if power < 0 else 1))
        # The encoder is not exact for a constant this large, so its residues are scaled here.
        inverses = [(pow(2, -len(self._automorphisms), prime), prime) for prime in scheme.primes]
        words = [
            monomial[i * degree + j] * inverse % prime
            for i, (inverse, prime) in enumerate(inverses)
            for j in range(degree)
        ]
        head = struct.pack("<5Qd", *scheme.context.first_parms_id(), len(words), 1.0)
        body = with_header(struct.pack(f"<{1 + len(words)}Q", len(words), *words))
        factor = scheme.load_screened(sealapi.Plaintext(), with_header(head + body))

        def move(ciphertext: Ciphertext) -> Ciphertext:
            result = new_ciphertext()
            ops.relinearize(ciphertext, self._relinearising, result)
            ops.multiply_plain_inplace(result, factor)
            return result

        return move

    def interleaved(self, first: Ciphertext, second: Ciphertext) -> Ciphertext:
        """Every D-th coefficient of the first, those halfway between of the second, and small
        noise.

        D is 2 to the number of automorphisms. The last of them negates the halfway powers, and the
        others keep them, so one pass serves both. This is a step of the packing of Chen, Dai, Kim
        and Song, "Efficient Homomorphic Conversion Between (Ring) LWE Ciphertexts". `first` is used
        up.
        """
        ops, image, (*others, last) = self._ops, self._scratch, self._automorphisms
        ops.sub(first, second, image)
        ops.apply_galois_inplace(image, last, self._galois)
        ops.add_inplace(first, second)
        ops.add_inplace(first, image)
        for element in others:
            ops.apply_galois(first, element, self._galois, image)
            ops.add_inplace(first, image)
        return first

    def products(self, ciphertext: Ciphertext, factors: range) -> list[Ciphertext]:
        """Its product with each of the hidden polynomials of these numbers."""
        ops, raised, results = self._ops, new_ciphertext(), []
        ops.multiply(ciphertext, self._raise, raised)
        raised.resize(2)
        # The automorphism X -> X is a bare switch of the second polynomial: here c1, and then c0.
        for factor in factors:
            results.append(new_ciphertext())
            ops.apply_galois(ciphertext, 1, self._halves[2 * factor + 1], results[-1])
            ops.apply_galois(raised, 1, self._halves[2 * factor], self._scratch)
            ops.add_inplace(results[-1], self._scratch)
        return results

    def _loaded(self, keys: Any, slots: list[list[bytes]]) -> Any:
        head = struct.pack("<5Q", *self._scheme.context.key_parms_id(), len(slots))
        body = b"".join(struct.pack("<Q", len(slot)) + b"".join(slot) for slot in slots)
        return self._scheme.load_screened(keys, with_header(head + body))
