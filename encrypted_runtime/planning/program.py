"""What the planner gives the plant side. Users see it as a `Plan`."""

from dataclasses import dataclass

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import STREAM, Parameters
from encrypted_runtime.planning.error_bound import Scales
from encrypted_runtime.planning.recurrence import Ports, Recurrence


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """The plant side's whole recipe. `ranges` covers the channels, then the results.

    With no monitor there are no `thresholds`, and once provisioned no `recurrence` either. `Plan`
    explains the figures; `output_bound` is the error bound for ``y``, while the loop is linear.
    `integrators` is how many a generic F has, and None for any other.
    """

    recurrence: Recurrence | None
    ports: Ports
    parameters: Parameters
    layout: Layout
    scales: Scales
    ranges: Array
    thresholds: Array | None
    hidden: bool
    input_quantum: Array | None
    tolerance: float
    error_bound: float
    worst_case_error: float | None
    distrust_server: bool
    output_bound: float = 0.0
    integrators: int | None = None
    rekey_every: int | None = None
    reply_factor: int = 1

    @property
    def is_stream(self) -> bool:
        return self.parameters.scheme == STREAM

    @property
    def guaranteed(self) -> float:
        """The figure that has to meet the tolerance."""
        return max(self.error_bound, (self.worst_case_error or 0) * self.distrust_server)

    @property
    def waits(self) -> bool:
        """Whether each step needs the last one's result, by the way back."""
        return self.ports.echo and self.layout.taps > 1

    def polynomials(self, signals: Array) -> list[Array]:
        """A step's channels as integer polynomials, one for each batch."""
        return self.layout.pack_inputs(np.rint(signals * self.scales.channels[:, None]))
