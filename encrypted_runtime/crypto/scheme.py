"""SEAL, reduced to arithmetic on integer polynomials. Nothing in `Scheme` is secret.

Signals live in polynomial coefficients, never in slots. Multiplying by an integer acts on each
coefficient alone, so the noise that an unstable F blows up in unused coefficients wraps harmlessly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from tenseal import sealapi

from cipherloop_core.arrays import Array
from cipherloop_core.errors import WriteError
from encrypted_runtime.crypto.parameters import Parameters
from encrypted_runtime.crypto.scratch import ScratchFile
from encrypted_runtime.crypto.screening import MalformedError, Screen

Ciphertext: TypeAlias = Any
Plaintext: TypeAlias = Any
Reader: TypeAlias = Callable[[Plaintext], Array]

new_ciphertext: Callable[[], Ciphertext] = sealapi.Ciphertext


class Scheme(ABC):
    """One parameter set. `ops` is SEAL's evaluator, which holds no key."""

    modulus: int

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        degree = parameters.ring_degree
        primes = sealapi.CoeffModulus.Create(degree, list(parameters.prime_bits))
        settings = sealapi.EncryptionParameters(
            getattr(sealapi.SCHEME_TYPE, parameters.scheme.upper())
        )
        settings.set_poly_modulus_degree(degree)
        settings.set_coeff_modulus(primes)
        if parameters.plain_bits:
            settings.set_plain_modulus(2**parameters.plain_bits)
        self.context = sealapi.SEALContext(settings, True, sealapi.SEC_LEVEL_TYPE.TC128)
        if not self.context.parameters_set():
            raise ValueError(
                f"SEAL refuses {parameters}: {self.context.parameters_error_message()}"
            )
        self.primes = [prime.value() for prime in primes[: parameters.primes]]
        self.special_prime = primes[-1].value()
        self.ops = sealapi.Evaluator(self.context)
        self._incoming, self._outgoing = ScratchFile(), ScratchFile()
        self._screens: dict[tuple[int, bool], Screen] = {}

    @abstractmethod
    def encode(self, coefficients: Array) -> Plaintext:
        """The polynomial with these integer-valued coefficients, lowest power first."""

    @abstractmethod
    def reader(self, positions: Array, anchor: Ciphertext) -> Reader:
        """A function from a decryption to its signed coefficients at `positions`.

        `anchor` is a spare fresh ciphertext that the function may keep for its own use.
        """

    def add_message(self, pad: Ciphertext, coefficients: Array) -> Ciphertext:
        """Turn a fresh encryption of zero into one of this polynomial, in place."""
        self.ops.add_plain_inplace(pad, self.encode(coefficients))
        return pad

    def to_bytes(self, ciphertext: Ciphertext) -> bytes:
        return self._outgoing.saved(ciphertext.save)

    def from_bytes(self, data: bytes, size: int = 2, seeded: bool = True) -> Ciphertext:
        """Load a peer's ciphertext of exactly that form, or raise `MalformedError`."""
        return self.load_screened(new_ciphertext(), self.screen(size, seeded)(data))

    def seeded_pad(self, seeded_zero: bytes) -> Callable[[Array], bytes]:
        """A function, to call once, that puts a message into this seeded encryption of zero.

        Adding a plaintext changes only a ciphertext's first polynomial. The seed still stands for
        the second, so SEAL's sum can go back in its place.
        """
        screen = self.screen(2, True)
        form, first = bytearray(screen(seeded_zero)), screen.first_polynomial
        unused = [self.load_screened(new_ciphertext(), form)]

        def seal(coefficients: Array) -> bytes:
            # Not `add_message`, which may change the second polynomial too.
            pad = unused.pop()
            self.ops.add_plain_inplace(pad, self.encode(coefficients))
            form[first] = self.screen(2, False)(self.to_bytes(pad))[first]
            return bytes(form)

        return seal

    def screen(self, size: int, seeded: bool) -> Screen:
        if (size, seeded) not in self._screens:
            parms_id = self.context.first_parms_id()
            self._screens[size, seeded] = Screen(self.parameters, parms_id, size, seeded)
        return self._screens[size, seeded]

    def load_screened(self, empty: Any, data: bytes | bytearray) -> Any:
        try:
            self._incoming.load(data, partial(empty.load, self.context))
        except WriteError:
            raise
        except (RuntimeError, ValueError):
            raise MalformedError("a ciphertext's coefficients are out of range") from None
        return empty
