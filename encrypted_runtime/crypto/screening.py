"""Check a peer's ciphertext byte by byte before SEAL parses it.

SEAL 4.3 inflates whatever it is given and trusts the sizes inside. So the bytes are inflated here,
up to the one length that is possible, and everything but the coefficients and the seed must equal
what these parameters would write.
"""

import struct

import zstandard
from tenseal import sealapi

from encrypted_runtime.crypto.parameters import Parameters

_HEADER = struct.Struct("<HBBBBHQ")
_MAGIC, _PLAIN, _ZSTD = 0xA15E, 0, 2
_MAJOR, _MINOR = (
    getattr(sealapi.Serialization.SEALHeader(), f"version_{part}") for part in ("major", "minor")
)
SEAL_VERSION = f"{_MAJOR}.{_MINOR}"
_SEED_BYTES, _BLAKE2XB = 64, 1


class MalformedError(ValueError):
    """A peer sent something that the protocol does not allow."""


def version_conflict(theirs: str) -> str:
    return f"SEAL version is {theirs}, and the other side's {SEAL_VERSION}"


def with_header(body: bytes) -> bytes:
    return (
        _HEADER.pack(_MAGIC, _HEADER.size, _MAJOR, _MINOR, _PLAIN, 0, _HEADER.size + len(body))
        + body
    )


class Screen:
    """Accepts ciphertexts of `size` polynomials; if `seeded`, with a seed for the second.

    Those that make up a key are `at_key_level`: they have the last prime too.
    """

    def __init__(
        self,
        parameters: Parameters,
        parms_id: list[int],
        size: int,
        seeded: bool,
        at_key_level: bool = False,
    ) -> None:
        degree, primes = parameters.ring_degree, parameters.primes + at_key_level
        self._words, self._seeded = (size - seeded) * degree * primes, seeded
        self._metadata = struct.pack(
            "<4Q?3QdQ", *parms_id, parameters.scheme == "ckks", size, degree, primes, 1.0, 1
        )
        self._end = len(self._metadata) + _HEADER.size + 8 + 8 * self._words
        start = self._end - 8 * self._words + _HEADER.size
        self.first_polynomial = slice(start, start + 8 * degree * primes)
        self._length = self._end + seeded * (_HEADER.size + 1 + _SEED_BYTES)
        self._inflater = zstandard.ZstdDecompressor(max_window_size=1 << 23)

    def written(self, words: bytes) -> bytes:
        """The unseeded ciphertext with these coefficients."""
        return with_header(self._metadata + with_header(struct.pack("<Q", self._words) + words))

    def __call__(self, data: bytes) -> bytes:
        """The same ciphertext, uncompressed."""
        if not _HEADER.size < len(data) <= self._length + 1024:
            raise MalformedError("a ciphertext has the wrong length")
        major, minor, compression = data[3:6]
        if (major, minor) != (_MAJOR, _MINOR) and data.startswith(_MAGIC.to_bytes(2, "little")):
            raise MalformedError(f"the sender's {version_conflict(f'{major}.{minor}')}")

        def header(length: int, mode: int = _PLAIN) -> bytes:
            return _HEADER.pack(
                _MAGIC, _HEADER.size, _MAJOR, _MINOR, mode, 0, _HEADER.size + length
            )

        body = data[_HEADER.size :]
        if compression not in (_PLAIN, _ZSTD) or not data.startswith(
            header(len(body), compression)
        ):
            raise MalformedError("a ciphertext has the wrong header")
        if compression == _ZSTD:
            try:
                body = self._inflater.stream_reader(body).read(self._length + 1)
            except zstandard.ZstdError:
                raise MalformedError("a ciphertext does not decompress") from None
        prefix = self._metadata + header(8 + 8 * self._words) + struct.pack("<Q", self._words)
        seed = header(1 + _SEED_BYTES) + bytes([_BLAKE2XB]) if self._seeded else b""
        if len(body) != self._length or not (
            body.startswith(prefix) and body.startswith(seed, self._end)
        ):
            raise MalformedError("a ciphertext does not match the parameters")
        return header(len(body)) + body
