"""The 128-bit parameter sets, and the noise that each brings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

# Those that send ciphertexts in every step, and the one that does not.
SCHEMES, STREAM = ("ckks", "bfv"), "stream"
SECURITY_BITS = 128

# Ring degree and prime sizes. For a ternary key, the "Security Guidelines for Implementing
# Homomorphic Encryption" allow 26, 53, 106 and 214 bits in all at these degrees.
# SEAL sets the last of several primes aside for key switching, which these never use, so that one
# is as small as the ring allows.
RINGS = (
    (1024, (26,)),
    (2048, (53,)),
    (4096, (60,)),
    (4096, (45, 44, 17)),
    (8192, (46, 46, 17)),
    (8192, (60, 60, 17)),
)
# Within SEAL's own table of 2018 only. They are never planned, but older plant sides send them.
_OLDER_RINGS = ((1024, (27,)), (2048, (54,)), (4096, (46, 46, 17)))
# For a hidden F, which does switch keys. The noise of that is the other primes over the last, so
# the first set suits long controllers, and the second leaves more bits to short ones.
SWITCHING_RINGS = (
    (4096, (55, 51)),
    (4096, (60, 45)),
    (4096, (43, 42, 19)),
    (8192, (46, 46, 60)),
)
# SEAL's fresh symmetric noise is a centred binomial in each coefficient.
NOISE_STD = math.sqrt(10.5)
# CKKS encodes through an FFT in doubles, which rounds back to the exact integers up to this size.
EXACT_ENCODING = 2.0**47
# Beyond this those doubles are the limit, and more bits add nothing.
_MOST_CKKS_BITS = 92
MAX_PLAIN_BITS = 59
# States are sent divided by this, as the encoder takes only a quarter of the modulus.
STATE_UNIT = 4


@dataclass(frozen=True)
class Parameters:
    """BFV's plain modulus is ``2^plain_bits``; CKKS has none, and 0 there.

    The stream scheme's primes have `plain_bits` together. Of what follows it uses only `capacity`.
    Noise is in message units: one unit is one step of the integers that are encrypted.
    """

    scheme: str
    ring_degree: int
    prime_bits: tuple[int, ...]
    plain_bits: int = 0

    @property
    def primes(self) -> int:
        """How many primes a ciphertext has."""
        return max(len(self.prime_bits) - 1, 1)

    @property
    def cipher_bits(self) -> int:
        return sum(self.prime_bits[: self.primes])

    @property
    def ciphertext_bytes(self) -> int:
        """Memory for a product, which has three polynomials."""
        return 3 * 8 * self.ring_degree * self.primes

    @property
    def capacity(self) -> float:
        """A message of smaller magnitude decrypts without wrapping."""
        # SEAL's primes lie just below their power of two.
        return 0.5 * (2.0**self.plain_bits if self.plain_bits else 0.999 * 2.0**self.cipher_bits)

    @property
    def largest_factor(self) -> float:
        """The largest integer that a signal, a gain or an entry of F may be encoded as."""
        return min(EXACT_ENCODING, self.capacity / 2)

    @property
    def noise_std(self) -> float:
        return NOISE_STD * self._noise_unit

    @property
    def rounding(self) -> float:
        """Error of turning a double into a message: its rounding, its scaling, and BFV's own."""
        return 0.55 + (0.5 * self._noise_unit if self.plain_bits else 0)

    @property
    def read_error(self) -> float:
        """BFV rounds on decryption; either scheme hands the result over in doubles."""
        return (0.51 if self.plain_bits else 0) + self.capacity * 2.0**-48

    def product_std(self, depth: int) -> float:
        """Noise that BFV adds to the product of a fresh ciphertext and a sum of `depth` of them.

        Each factor's noise meets the other's overflow ``(c0 + c1 s) / q``, whose coefficients have
        variance ``N / 18`` for a ternary key. The 1.3 covers the spread between keys.
        """
        if not self.plain_bits:
            return 0.0
        n = self.ring_degree
        overflow = 2.0**self.plain_bits * NOISE_STD * n * math.sqrt((depth + 1) / 18)
        return (1.3 * overflow + self.primes * n**1.5) * self._noise_unit

    @property
    def switching_std(self) -> float:
        """Noise of one key switch: each prime's residues meet a key's noise, and are divided by the
        last prime with rounding. SEAL takes residues from 0 up, so their mean square is a third.
        """
        squares = sum(4.0 ** (bits - self.prime_bits[-1]) for bits in self.prime_bits[:-1])
        return 1.05 * math.sqrt(self.ring_degree * (NOISE_STD**2 * squares / 3 + 1 / 12))

    @property
    def key_bytes(self) -> int:
        """Memory for one key that switches."""
        return 2 * 8 * self.ring_degree * self.primes * (self.primes + 1)

    @property
    def _noise_unit(self) -> float:
        return 1.002 * 2.0 ** (self.plain_bits - self.cipher_bits) if self.plain_bits else 1.0


def scheme_name(scheme: str) -> str:
    return "the stream scheme" if scheme == STREAM else scheme.upper()


def served_sets(scheme: str, switching: bool) -> list[Parameters]:
    """Every set that an evaluator accepts."""
    if switching:
        return parameter_sets(scheme, SWITCHING_RINGS * (scheme == "ckks"))
    return parameter_sets(scheme, (*RINGS, *_OLDER_RINGS))


def parameter_sets(
    scheme: str, rings: Sequence[tuple[int, tuple[int, ...]]] = RINGS
) -> list[Parameters]:
    """Every set that a plan may use."""
    if scheme == "ckks":
        sets = [Parameters(scheme, *ring) for ring in rings]
        return [parameters for parameters in sets if parameters.cipher_bits <= _MOST_CKKS_BITS]
    sets = []
    for degree, prime_bits in rings:
        most = min(Parameters(scheme, degree, prime_bits).cipher_bits - 1, MAX_PLAIN_BITS)
        sets += [Parameters(scheme, degree, prime_bits, bits) for bits in range(most, 9, -3)]
    return sets
