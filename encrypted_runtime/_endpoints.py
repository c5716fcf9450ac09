"""The trusted ends of the loop: the sensor encrypts, the actuator decrypts."""

from collections.abc import Sequence

from encrypted_runtime._plan import Program
from encrypted_runtime._scheme import Ciphertext, SecretKey
from plants._arrays import Array


class Sensor:
    def __init__(self, program: Program, key: SecretKey) -> None:
        self._key, self._program = key, program
        self._pads: list[Ciphertext] = []

    def prepare(self) -> None:
        """Draw the next step's randomness ahead of its measurement."""
        while len(self._pads) < self._program.layout.batches:
            self._pads.append(self._key.encrypt_zero())

    def seal(self, signals: Array) -> list[bytes]:
        """For the network, in the seeded form."""
        return [self._key.encrypt_to_bytes(part) for part in self._program.polynomials(signals)]

    def encrypt(self, signals: Array) -> list[Ciphertext]:
        self.prepare()
        # Taken off the shelf first, so that no failure below can leave one to be used again.
        pads, self._pads = self._pads, []
        for pad, polynomial in zip(pads, self._program.polynomials(signals), strict=True):
            self._key.scheme.add_message(pad, polynomial)
        return pads


class Actuator:
    def __init__(self, program: Program, key: SecretKey) -> None:
        self._key, self._layout, self._scale = key, program.layout, program.scales.result
        self._read = key.scheme.reader(program.layout.result_positions, key.encrypt_zero())

    def decrypt(self, replies: Sequence[Ciphertext]) -> Array:
        """The results ``v``, shaped (rows, loops)."""
        parts = [self._read(self._key.decrypt(reply)) for reply in replies]
        return self._layout.unpack_results(parts) / self._scale
