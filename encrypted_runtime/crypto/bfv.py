"""BFV with a power-of-two plain modulus.

Noise outgrows the lowest digits of the message and stays there, as a small disturbance that the
loop rejects, so SEAL's noise budget means nothing here.
"""

import numpy as np
from tenseal import sealapi

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.parameters import Parameters
from encrypted_runtime.crypto.scheme import Ciphertext, Plaintext, Reader, Scheme


class Bfv(Scheme):
    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self.modulus = 2**parameters.plain_bits

    def encode(self, coefficients: Array) -> Plaintext:
        residues = (coefficients.astype(np.int64) & (self.modulus - 1)).tolist()
        terms = [f"{value:X}x^{power}" for power, value in enumerate(residues) if value and power]
        return sealapi.Plaintext(" + ".join([*reversed(terms), f"{residues[0]:X}"]))

    def reader(self, positions: Array, anchor: Ciphertext) -> Reader:
        indices, half = positions.tolist(), self.modulus // 2

        def read(plain: Plaintext) -> Array:
            length = plain.coeff_count()
            residues = np.array([plain[i] if i < length else 0 for i in indices], np.int64)
            return ((residues ^ half) - half).astype(float)

        return read
