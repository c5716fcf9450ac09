"""The discrete linear plant."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import (
    MAX_ORDER,
    MAX_SIGNALS,
    Array,
    as_array,
    as_count,
    as_matrix,
    as_period,
    as_square,
    require_at_most,
    set_fields,
)
from cipherloop_core.errors import InputError
from plants.foreign import control_system, scipy_system
from plants.realization import (
    balanced,
    monic_fraction,
    observer_form,
    without_common_factors,
    zero_order_hold,
)


@dataclass(frozen=True, eq=False)
class Plant:
    """``x[k+1] = A x[k] + B u[k]``, ``y[k] = C x[k] + D u[k]``, sampled every `dt` seconds.

    The matrices are checked, copied and read-only. `state_space` and `transfer_function` build
    one from plain lists, and from continuous models.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float
    name: str = ""
    source: str = ""

    def __post_init__(self) -> None:
        A = as_square("A", self.A)
        if A.size == 0:
            raise InputError("the plant has no state. Give a model with at least one pole.")
        B = as_matrix("B", self.B, len(A), None, "a row for each state of A")
        C = as_matrix("C", self.C, None, len(A), "a column for each state of A")
        if B.size == 0 or C.size == 0:
            raise InputError("B or C is empty. Give the plant at least one input and one output.")
        require_at_most("the number of inputs or outputs", max(B.shape[1], len(C)), MAX_SIGNALS)
        D = optional_matrix("D", self.D, len(C), B.shape[1], "outputs of C by inputs of B")
        set_fields(self, A=A, B=B, C=C, D=D, dt=as_period(self.dt))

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

    def to_control(self) -> Any:
        """As a python-control ``StateSpace``."""
        return control_system(self.A, self.B, self.C, self.D, self.dt)

    def to_scipy(self) -> Any:
        """As a discrete ``scipy.signal.StateSpace``."""
        return scipy_system(self.A, self.B, self.C, self.D, self.dt)


def optional_matrix(name: str, value: object, rows: int, columns: int, why: str) -> Array:
    """Like `as_matrix`; None, an empty list or a bare 0 stands for zeros of any size."""
    array = as_array(name, 0 if value is None else value)
    if array.size <= 1 and not array.any():
        array = np.zeros((rows, columns))
    return as_matrix(name, array, rows, columns, why)


def state_space(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    D: ArrayLike = 0,
    *,
    dt: float,
    continuous: bool = False,
    delay: int = 0,
    name: str = "",
    source: str = "",
) -> Plant:
    """Build a plant from its matrices.

    Parameters
    ----------
    A, B, C, D
        Lists of rows. A flat list is one row or one column, whichever fits.
    dt
        Sampling period in seconds.
    continuous
        Read the matrices as ``x' = A x + B u`` and sample them with a zero-order hold.
    delay
        Whole samples by which every input is late. The inputs in transit follow the other states.
    """
    plant = Plant(
        as_square("A", A), as_array("B", B), as_array("C", C), as_array("D", D), dt, name, source
    )
    if continuous:
        sampled_A, sampled_B = zero_order_hold(plant.A, plant.B, plant.dt)
        plant = replace(plant, A=sampled_A, B=sampled_B)
    extra = as_count("the delay in samples", delay, MAX_ORDER, least=0) * plant.inputs
    if extra == 0:
        return plant
    n, m = plant.order, plant.inputs
    require_at_most("the order with the delay", n + extra, MAX_ORDER)
    # Columns: the states, the inputs in transit from the oldest on, then the new input.
    step, output = np.eye(n + extra, n + extra + m, k=m), np.zeros((plant.outputs, n + extra + m))
    step[:n, : n + m], output[:, : n + m] = (
        np.hstack([plant.A, plant.B]),
        np.hstack([plant.C, plant.D]),
    )
    return replace(plant, A=step[:, :-m], B=step[:, -m:], C=output[:, :-m], D=output[:, -m:])


def transfer_function(
    num: ArrayLike,
    den: ArrayLike,
    *,
    dt: float,
    continuous: bool = False,
    delay: int = 0,
    name: str = "",
    source: str = "",
) -> Plant:
    """Build a single-loop plant from coefficients in descending powers of ``z``.

    With `continuous` they are powers of ``s``, and the plant is sampled with a zero-order hold.
    Leading rounding dust and stable common factors are dropped. The state is that of the observer
    canonical form, up to a scaling if `continuous`. `delay` is as for `state_space`.
    """
    matrices = observer_form(
        *without_common_factors(*monic_fraction(num, den, continuous), continuous)
    )
    if continuous:
        matrices = balanced(*matrices)
    return state_space(
        *matrices, dt=dt, continuous=continuous, delay=delay, name=name, source=source
    )
