"""Keys with which an evaluator multiplies by an integer polynomial that it does not know.

This is the one construction here that is not SEAL's own. It is the external product of an RGSW
ciphertext with an RLWE one (Chillotti, Gama, Georgieva and Izabachene, "TFHE: Fast Fully
Homomorphic Encryption over the Torus", 2020), with a special prime P in place of small digits.

A SEAL key that switches from t holds, for each prime q of the modulus, an encryption of zero to
which ``P t`` is added modulo q alone; switching turns c into an encryption of ``c t``. One key here
gets ``P (m - 1)`` in its first polynomial. The other gets ``P m`` in its second, which decryption
multiplies by the secret s. So c0 switched with the one, c1 switched with the other, and c0 itself,
which SEAL passes on, sum to an encryption of ``m (c0 + c1 s)``. The added noise does not depend on
m.

Every encryption of zero is fresh, and SEAL's. Like any relinearisation key, the second one encrypts
a function of the secret key under itself.
"""

import numpy as np
from tenseal import sealapi

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.crypto.switching import key_screen


def evaluation_keys(key: SecretKey, automorphisms: list[int], factors: list[Array]) -> list[bytes]:
    """SEAL's key to relinearise, its keys for the automorphisms, and two for each factor.

    Each is a ciphertext for each prime.
    """
    generator = key.generator()
    relinearising, galois = sealapi.RelinKeys(), sealapi.GaloisKeys()
    generator.create_relin_keys(relinearising)
    generator.create_galois_keys(automorphisms, galois)
    own = [relinearising.key(2), *map(galois.key, automorphisms)]
    parts = [key.scheme.to_bytes(part.data()) for each in own for part in each]
    return parts + [part for factor in factors for part in _product_keys(key, factor)]


def _product_keys(key: SecretKey, factor: Array) -> list[bytes]:
    scheme, screen = key.scheme, key_screen(key.scheme)
    shape = (2, len(scheme.primes) + 1, scheme.parameters.ring_degree)
    encoded, parts = scheme.encode(factor), []
    residues = np.array([encoded[i] for i in range(encoded.coeff_count())], object)
    for half, less in ((0, 1), (1, 0)):
        for i, (prime, m) in enumerate(
            zip(scheme.primes, residues.reshape(-1, shape[2]), strict=True)
        ):
            zero = sealapi.Ciphertext()
            key.encryptor.encrypt_zero_symmetric(scheme.context.key_parms_id(), zero)
            data = screen(scheme.to_bytes(zero))[screen.first_polynomial.start :]
            words = np.frombuffer(data, "<u8").reshape(shape).copy()
            words[half, i] = (
                words[half, i].astype(object) + scheme.special_prime * (m - less)
            ) % prime
            parts.append(screen.written(words.tobytes()))
    return parts
