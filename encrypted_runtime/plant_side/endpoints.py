"""The trusted ends of the loop: the sensor encrypts, the actuator decrypts."""

from collections.abc import Callable, Sequence

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.scheme import Ciphertext
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.planning.plan import Program


class Sensor:
    def __init__(self, program: Program, key: SecretKey) -> None:
        self._key, self._program = key, program
        self._pads: list[Ciphertext] = []

    def prepare(self) -> None:
        """Draw the next step's randomness ahead of its measurement."""
        while len(self._pads) < self._program.layout.batches:
            self._pads.append(self._key.encrypt_zero())

    def encrypt(self, signals: Array) -> list[Ciphertext]:
        self.prepare()
        # Taken off the shelf first, so that no failure below can leave one to be used again.
        pads, self._pads = self._pads, []
        for pad, polynomial in zip(pads, self._program.polynomials(signals), strict=True):
            self._key.scheme.add_message(pad, polynomial)
        return pads


class SeededSensor:
    """The sensor for a network: its ciphertexts are bytes, in the seeded form."""

    def __init__(self, program: Program, key: SecretKey) -> None:
        self._key, self._program = key, program
        self._pads: list[Callable[[Array], bytes]] = []

    def prepare(self) -> None:
        while len(self._pads) < self._program.layout.batches:
            self._pads.append(self._key.scheme.seeded_pad(self._key.encrypt_to_bytes(np.zeros(1))))

    def encrypt(self, signals: Array) -> list[bytes]:
        self.prepare()
        pads, self._pads = self._pads, []
        return [
            seal(part) for seal, part in zip(pads, self._program.polynomials(signals), strict=True)
        ]


class Actuator:
    def __init__(self, program: Program, key: SecretKey) -> None:
        self._key, self._layout, self._scale = key, program.layout, program.scales.result
        self._scale *= program.reply_factor
        self._read = key.scheme.reader(program.layout.result_positions, key.encrypt_zero())

    def decrypt(self, replies: Sequence[Ciphertext]) -> Array:
        """The results ``v``, shaped (rows, loops)."""
        parts = [self._read(self._key.decrypt(reply)) for reply in replies]
        return self._layout.unpack_results(parts) / self._scale
