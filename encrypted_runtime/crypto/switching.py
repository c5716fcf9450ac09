"""Key switching under CKKS, with keys that a peer sent. ``secret/product_keys.py`` makes them."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from tenseal import sealapi

from encrypted_runtime.crypto.scheme import Ciphertext, Scheme, new_ciphertext
from encrypted_runtime.crypto.screening import Screen, with_header

# A double holds so many bits of a constant exactly.
_LIMB_BITS = 52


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
        self._halves = [self._loaded(sealapi.RelinKeys(), [k]) for k in keys[len(automorphisms) :]]
        # The ciphertext (0, 1): a product with it moves each polynomial up a place.
        words = np.repeat([0, 1], primes * scheme.parameters.ring_degree).astype("<u8")
        self._raise = scheme.from_bytes(scheme.screen(2, False).written(words.tobytes()), 2, False)
        # Each prime is 1 modulo the count, so this is minus its inverse.
        inverse = (scheme.modulus - 1) >> len(automorphisms)
        shifts = range(inverse.bit_length() - _LIMB_BITS, -_LIMB_BITS, -_LIMB_BITS)
        limbs = [inverse & int((2**_LIMB_BITS - 1) * 2.0**shift) for shift in shifts]
        self._inverse = [scheme.encode(np.array([-float(limb)])) for limb in limbs if limb]
        self._scratch = new_ciphertext()

    def divided(self, ciphertext: Ciphertext) -> Ciphertext:
        """Relinearised, and then ready for `interleaved`, each of whose sums doubles what it keeps.

        The division is modular, so it must come before the noise of those sums.
        """
        ops, result, linear = self._ops, new_ciphertext(), new_ciphertext()
        ops.relinearize(ciphertext, self._relinearising, linear)
        ops.multiply_plain(linear, self._inverse[0], result)
        for limb in self._inverse[1:]:
            ops.multiply_plain(linear, limb, self._scratch)
            ops.add_inplace(result, self._scratch)
        return result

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
        ops, both, first, results = self._ops, new_ciphertext(), new_ciphertext(), []
        ops.multiply(ciphertext, self._raise, both)
        for factor in factors:
            results.append(new_ciphertext())
            ops.relinearize(both, self._halves[2 * factor + 1], results[-1])
        # From (0, c0, c1), only c1 was switched. What is left is taken off, and moved up in turn.
        both.resize(2)
        ops.multiply(both, self._raise, first)
        for factor, result in zip(factors, results, strict=True):
            ops.relinearize(first, self._halves[2 * factor], self._scratch)
            ops.sub_inplace(result, both)
            ops.add_inplace(result, self._scratch)
        return results

    def _loaded(self, keys: Any, slots: list[list[bytes]]) -> Any:
        head = struct.pack("<5Q", *self._scheme.context.key_parms_id(), len(slots))
        body = b"".join(struct.pack("<Q", len(slot)) + b"".join(slot) for slot in slots)
        return self._scheme.load_screened(keys, with_header(head + body))
