"""What a server can do to a reply with no key, under each scheme."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, Protocol

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.parameters import STATE_UNIT
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.scheme import Ciphertext, new_ciphertext
from encrypted_runtime.planning.fixed_point import shape_of
from encrypted_runtime.planning.program import Program


class Tools(Protocol):
    """If it `divides`, a factor may be any fraction. Otherwise it is whole."""

    divides: bool

    def multiplied(self, parts: Sequence[Any], factor: Fraction) -> list[Any]:
        """A copy."""

    def shifted(self, copy: list[Any], results: Array) -> list[Any]:
        """With these added, in the units that are encrypted. It may change the copy."""

    def in_place_of(self, honest: Sequence[Any], parts: Sequence[Any]) -> Sequence[Any]:
        """The reply that is sent with these results, which may be an earlier step's."""


def tools_for(program: Program) -> Tools:
    return _OnWords(program) if program.is_stream else _OnCiphertexts(program)


class _OnCiphertexts:
    divides = False

    def __init__(self, program: Program) -> None:
        self._scheme, self._layout = open_scheme(program.parameters), program.layout

    def multiplied(self, parts: Sequence[Ciphertext], factor: Fraction) -> list[Ciphertext]:
        plain = self._scheme.encode(np.array([float(abs(factor))]))
        copy = [new_ciphertext() for _ in parts]
        for old, new in zip(parts, copy, strict=True):
            self._scheme.ops.multiply_plain(old, plain, new)
            if factor < 0:
                self._scheme.ops.negate_inplace(new)
        return copy

    def shifted(self, copy: list[Ciphertext], results: Array) -> list[Ciphertext]:
        scheme, modulus = self._scheme, float(self._scheme.modulus)
        values = np.fmod(results, modulus)
        values = np.rint(values - modulus * np.rint(values / modulus))[:, None]
        for part, term in zip(copy, self._layout.pack_results(values), strict=True):
            # The encoder takes only a share of the modulus.
            share = scheme.encode(np.floor(term / STATE_UNIT))
            for plain in (*[share] * STATE_UNIT, scheme.encode(term % STATE_UNIT)):
                scheme.ops.add_plain_inplace(part, plain)
        return copy

    def in_place_of(self, honest: Sequence[Any], parts: Sequence[Any]) -> Sequence[Any]:
        return parts


class _OnWords:
    """A tag is scaled with its value. What to add to a tag, the server does not know."""

    divides = True

    def __init__(self, program: Program) -> None:
        assert program.recurrence
        shape = shape_of(program.parameters, program.recurrence)
        self._words, self._moduli = shape.reply(), np.repeat(shape.primes, 2 * shape.rows).tolist()

    def multiplied(self, parts: Sequence[bytes], factor: Fraction) -> list[bytes]:
        words = zip(self._words.unpack_from(parts[0]), self._moduli, strict=True)
        scaled = (w * factor.numerator * pow(factor.denominator, -1, t) % t for w, t in words)
        return [self._words.pack(*scaled)]

    def shifted(self, copy: list[bytes], results: Array) -> list[bytes]:
        words, added = list(self._words.unpack_from(copy[0])), [*map(round, results.tolist())]
        for at in range(0, len(words), 2):
            words[at] = (words[at] + added[at // 2 % len(added)]) % self._moduli[at]
        return [self._words.pack(*words)]

    def in_place_of(self, honest: Sequence[bytes], parts: Sequence[bytes]) -> Sequence[bytes]:
        return [parts[0][: self._words.size] + honest[0][self._words.size :]]
