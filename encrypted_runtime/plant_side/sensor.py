"""The sensor: it checks the measurements and references, and encrypts them."""

from collections import deque
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.ranges import RangeCheck

# The costly, random half of an encryption. Called once, with a polynomial, it gives the ciphertext.
Pad: TypeAlias = Callable[[Array], Any]


class Sealer(Protocol):
    def prepare(self) -> None:
        """Between two steps, do what needs no measurement."""

    def meanwhile(self) -> None:
        """Do that part of it which should not wait until the step that is under way has ended."""

    def seal(self, signals: Array) -> list[Any]: ...


class Pads:
    """The sealer of the schemes that send ciphertexts. It draws their randomness ahead."""

    def __init__(self, program: Program, new_pad: Callable[[], Pad]) -> None:
        self._program, self._new_pad, self._pads = program, new_pad, list[Pad]()

    def prepare(self) -> None:
        while len(self._pads) < self._program.layout.batches:
            self._pads.append(self._new_pad())

    meanwhile = prepare

    def seal(self, signals: Array) -> list[Any]:
        self.prepare()
        # Taken off the shelf first, so that no failure below can leave one to be used again.
        pads, self._pads = self._pads, []
        return [
            pad(part) for pad, part in zip(pads, self._program.polynomials(signals), strict=True)
        ]


class Sensor:
    """`recent` holds the signals of the latest steps. `RangeCheck` explains `references`."""

    def __init__(self, program: Program, sealer: Sealer, references: int, past: Past) -> None:
        self.prepare, self.meanwhile, self.encrypt = sealer.prepare, sealer.meanwhile, sealer.seal
        layout, self._ranges = program.layout, RangeCheck.of_signals(program, references)
        self._references, self._echoes = program.ports.references, program.ports.echo
        self._results = past.results[-1] if past.results else np.zeros((layout.rows, layout.loops))
        self.recent = deque(past.signals, layout.taps - 1)

    def signals(self, y: Array, r: Array) -> Array:
        """All that a step sends, a row a signal."""
        parts = [y, r[self._references]] if len(self._references) else [y]
        if self._echoes:
            # The actuator's last input rides in the same ciphertext as the new measurement.
            parts.append(self._results)
        return np.concatenate(parts) if len(parts) > 1 else y

    def read(self, y: Array, r: Array) -> Array:
        """The same, if they are within their ranges."""
        signals = self.signals(y, r)
        self._ranges.require(signals, "is")
        return signals

    def confirm(self, signals: Array, results: Array) -> None:
        """The actuator's word that the step with these signals counts, and what it gave."""
        self.recent.append(signals)
        self._results = results
