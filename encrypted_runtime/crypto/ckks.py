"""CKKS at scale 1: exact integer arithmetic plus noise, with no rescaling and no levels."""

import math

import numpy as np
from tenseal import sealapi

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.parameters import Parameters
from encrypted_runtime.crypto.scheme import Ciphertext, Plaintext, Reader, Scheme

# Up to this many coefficients, reading them one by one beats decoding them all.
_FEW = 64
_SHORT = 5


class Ckks(Scheme):
    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self.modulus = math.prod(self.primes)
        self._encoder = sealapi.CKKSEncoder(self.context)
        # Slot i is the polynomial's value at zeta^(3^i), with zeta = exp(j pi / N). At the powers
        # that are 1 modulo 4, zeta^(N/2) = j, so one FFT of half the size gives every slot or, for
        # odd i, its conjugate.
        degree = parameters.ring_degree
        powers = [(-1) ** i * pow(3, i, 2 * degree) % (2 * degree) for i in range(degree // 2)]
        self._bins = np.array(powers) // 4
        self._slots = np.argsort(self._bins)
        self._twist = np.exp(1j * np.pi * np.arange(degree // 2) / degree)
        self._x, self._constant = self.encode(np.array([0.0, 1.0])), sealapi.Plaintext()

    def add_message(self, pad: Ciphertext, coefficients: Array) -> Ciphertext:
        if len(coefficients) > _SHORT:
            return super().add_message(pad, coefficients)
        # Horner's rule on the pad is cheaper than an FFT. It only rotates the pad's randomness.
        for place, value in enumerate(reversed(coefficients.tolist())):
            if place:
                self.ops.multiply_plain_inplace(pad, self._x)
            self._encoder.encode(value, 1.0, self._constant)
            self.ops.add_plain_inplace(pad, self._constant)
        return pad

    def encode(self, coefficients: Array) -> Plaintext:
        plain = sealapi.Plaintext()
        if len(coefficients) == 1:
            self._encoder.encode(float(coefficients[0]), 1.0, plain)
            return plain
        half = len(self._twist)
        folded = np.zeros(half, complex)
        folded.real[: len(coefficients)] = coefficients[:half]
        folded.imag[: max(len(coefficients) - half, 0)] = coefficients[half:]
        slots = np.fft.ifft(folded * self._twist, norm="forward")[self._bins]
        slots.imag[1::2] *= -1
        self._encoder.encode(slots.tolist(), 1.0, plain)
        return plain

    def reader(self, positions: Array, anchor: Ciphertext) -> Reader:
        if len(positions) <= _FEW:
            return self._exact_reader(positions.tolist(), anchor)
        untwist = self._twist.conj()

        def read(plain: Plaintext) -> Array:
            slots = np.fromiter(self._encoder.decode_complex(plain), complex, len(untwist))
            slots.imag[1::2] *= -1
            folded = np.fft.fft(slots[self._slots], norm="forward") * untwist
            return np.concatenate([folded.real, folded.imag])[positions]

        return read

    def _exact_reader(self, positions: list[int], anchor: Ciphertext) -> Reader:
        """SEAL undoes the number-theoretic transform only for ciphertexts, so the plaintext rides
        on the anchor, whose own coefficients are then taken off again.
        """
        degree, modulus, ops = self.parameters.ring_degree, self.modulus, self.ops
        remainders = [
            (i * degree, modulus // prime * pow(modulus // prime, -1, prime))
            for i, prime in enumerate(self.primes)
        ]
        carrier, half = sealapi.Ciphertext(), modulus // 2

        def combined(position: int) -> int:
            return sum([carrier[start + position] * weight for start, weight in remainders])

        coefficient = combined if len(remainders) > 1 else carrier.__getitem__
        ops.transform_from_ntt(anchor, carrier)
        offsets = [(position, half - coefficient(position)) for position in positions]

        def read(plain: Plaintext) -> Array:
            ops.add_plain(anchor, plain, carrier)
            ops.transform_from_ntt_inplace(carrier)
            values = [(coefficient(at) + offset) % modulus - half for at, offset in offsets]
            return np.array(values, float)

        return read
