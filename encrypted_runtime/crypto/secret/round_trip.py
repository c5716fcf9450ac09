"""The unit in which the benchmark counts costs."""

import time

from tenseal import sealapi

from encrypted_runtime.crypto.ckks import Ckks
from encrypted_runtime.crypto.parameters import Parameters
from encrypted_runtime.crypto.secret.key import SecretKey


def round_trip_s(repeats: int) -> float:
    """Seconds to encode a number, encrypt, decrypt and decode, at degree 2048."""
    scheme = Ckks(Parameters("ckks", 2048, (53,)))
    encoder, key = sealapi.CKKSEncoder(scheme.context), SecretKey(scheme)
    plain, ciphertext = sealapi.Plaintext(), sealapi.Ciphertext()
    start = time.perf_counter()
    for _ in range(repeats):
        encoder.encode(1.5, 2.0**30, plain)
        key.encryptor.encrypt_symmetric(plain, ciphertext)
        encoder.decode_double(key.decrypt(ciphertext))
    return (time.perf_counter() - start) / repeats
