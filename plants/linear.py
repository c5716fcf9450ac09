"""The discrete linear plant."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from cipherloop_core.arrays import Array, as_period, as_square, set_fields
from cipherloop_core.errors import InputError
from plants.foreign import control_system, scipy_system
from plants.realization.notation import read_matrices
from plants.realization.sampling import Delayed
from plants.signals import LABEL_KEYS, as_texts, label


@dataclass(frozen=True, eq=False)
class Plant:
    """``x[k+1] = A x[k] + B u[k]``, ``y[k] = C x[k] + D u[k]``, sampled every `dt` seconds.

    The matrices are checked, copied and read-only. `state_space`, `transfer_function` and
    `zero_pole_gain` build one from plain lists, and from continuous models.

    Attributes
    ----------
    input_names, output_names, input_units, output_units
        For plots and tables: a text for each signal, or none.
    notes
        How the matrices came from the model that was given: sampling, delays, cancellations.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float
    name: str = ""
    source: str = ""
    _: KW_ONLY
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()
    input_units: tuple[str, ...] = ()
    output_units: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    # For the delay margin: the continuous model, if one was given. A changed copy has none.
    unsampled: Delayed | None = field(default=None, init=False, repr=False)
    # How many of the last states came with a scenario's `delay_s`. Users need not give those.
    added_states: int = field(default=0, init=False, repr=False)

    def __post_init__(self) -> None:
        if as_square("A", self.A).size == 0:
            raise InputError("the plant has no state. Give a model with at least one pole.")
        A, B, C, D = read_matrices(self.A, self.B, self.C, self.D)
        set_fields(self, A=A, B=B, C=C, D=D, dt=as_period(self.dt), notes=tuple(self.notes))
        for key in LABEL_KEYS:
            count = self.inputs if key.startswith("input") else self.outputs
            set_fields(self, **{key: as_texts(key, getattr(self, key), count)})

    @property
    def order(self) -> int:
        """Number of states."""
        return len(self.A)

    @property
    def inputs(self) -> int:
        """Number of entries of ``u``."""
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        """Number of entries of ``y``."""
        return len(self.C)

    @property
    def input_labels(self) -> tuple[str, ...]:
        """Each input's name and unit, such as "force (N)"; "u1" for one with no name."""
        return tuple(label("u", i, self.input_names, self.input_units) for i in range(self.inputs))

    @property
    def output_labels(self) -> tuple[str, ...]:
        """The same for the outputs."""
        names, units = self.output_names, self.output_units
        return tuple(label("y", i, names, units) for i in range(self.outputs))

    def describe(self) -> str:
        """What was understood, in a line: order, signals, period and the `notes`."""
        signals = f"from {', '.join(self.input_labels)} to {', '.join(self.output_labels)}"
        return "; ".join([f"order {self.order}, {signals}, period {self.dt:g} s", *self.notes])

    def to_control(self) -> Any:
        """As a python-control ``StateSpace``."""
        return control_system(self.A, self.B, self.C, self.D, self.dt)

    def to_scipy(self) -> Any:
        """As a discrete ``scipy.signal.StateSpace``."""
        return scipy_system(self.A, self.B, self.C, self.D, self.dt)
