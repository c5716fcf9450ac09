"""The actuator: it decrypts the evaluator's replies, and checks them against their ranges."""

from collections import deque
from collections.abc import Sequence

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.scheme import Ciphertext
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.ranges import RangeCheck


class Actuator:
    def __init__(self, program: Program, key: SecretKey, past: Past) -> None:
        self._key, self._layout, self._ranges = key, program.layout, RangeCheck.of_results(program)
        self._scale = program.scales.result * program.reply_factor
        self._read = key.scheme.reader(program.layout.result_positions, key.encrypt_zero())
        self.recent = deque(past.results, max(program.layout.taps - 1, 1))

    def expect(self, signals: Array) -> None:
        pass

    def decrypt(self, replies: Sequence[Ciphertext]) -> Array:
        parts = [self._read(self._key.decrypt(reply)) for reply in replies]
        return self._layout.unpack_results(parts) / self._scale

    peek = decrypt

    def accept(self, results: Array) -> None:
        self._ranges.require(results, "decrypts to")
        self.recent.append(results)
