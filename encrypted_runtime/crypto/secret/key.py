"""The homomorphic secret key."""

from contextlib import closing
from functools import partial
from typing import Any

from tenseal import sealapi

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.scheme import Ciphertext, Plaintext, Scheme, new_ciphertext
from encrypted_runtime.crypto.scratch import ScratchFile


class SecretKey:
    """A fresh key from SEAL's own generator, or one that was `stored`. It cannot be seeded."""

    def __init__(self, scheme: Scheme, stored: bytes | None = None) -> None:
        self.scheme = scheme
        if stored is None:
            key = sealapi.KeyGenerator(scheme.context).secret_key()
        else:
            key = sealapi.SecretKey()
            with closing(ScratchFile()) as scratch:
                scratch.load(stored, partial(key.load, scheme.context))
        self._key = key
        self.encryptor = sealapi.Encryptor(scheme.context, key)
        self._decryptor = sealapi.Decryptor(scheme.context, key)
        self._decrypted = sealapi.Plaintext()

    def to_store(self) -> bytes:
        """The key itself, for a provisioned plant side's private folder and nothing else."""
        with closing(ScratchFile()) as scratch:
            return scratch.saved(self._key.save)

    def generator(self) -> Any:
        """SEAL's maker of the evaluation keys that belong to this key."""
        return sealapi.KeyGenerator(self.scheme.context, self._key)

    def encrypt_zero(self) -> Ciphertext:
        """The costly, random part of an encryption. Add one message to it, once."""
        ciphertext = new_ciphertext()
        self.encryptor.encrypt_zero_symmetric(ciphertext)
        return ciphertext

    def encrypt(self, coefficients: Array) -> Ciphertext:
        ciphertext = new_ciphertext()
        self.encryptor.encrypt_symmetric(self.scheme.encode(coefficients), ciphertext)
        return ciphertext

    def encrypt_to_bytes(self, coefficients: Array) -> bytes:
        """The seeded form: the public half of the ciphertext is sent as the seed that makes it."""
        return self.scheme.to_bytes(
            self.encryptor.encrypt_symmetric(self.scheme.encode(coefficients))
        )

    def decrypt(self, ciphertext: Ciphertext) -> Plaintext:
        """The result is overwritten by the next call."""
        self._decryptor.decrypt(ciphertext, self._decrypted)
        return self._decrypted
