"""Plants that are not linear."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array, as_count, set_fields
from cipherloop_core.errors import InputError
from plants.building import from_system
from plants.linear import Plant


@dataclass(frozen=True, eq=False)
class NonlinearPlant:
    """A plant given by functions, with the linear model that its controller is designed for.

    States, inputs and outputs are deviations from the operating point of `linearization`.

    Attributes
    ----------
    dynamics
        ``dynamics(x, u)`` returns the next state, or with `continuous` the state's rate.
    linearization
        It gives the sizes and the sampling period, and must have no feedthrough.
    output
        ``output(x)`` returns ``y``; by default ``C x``.
    continuous
        Integrate `dynamics` over each period, in `substeps` classical Runge-Kutta steps.
    vectorized
        The functions take arrays with a column for each loop of a fleet, instead of vectors.
    """

    dynamics: Callable[[Array, Array], ArrayLike]
    linearization: Plant
    output: Callable[[Array], ArrayLike] | None = None
    continuous: bool = False
    substeps: int = 4
    vectorized: bool = False

    def __post_init__(self) -> None:
        if not callable(self.dynamics):
            raise InputError("give a function of (x, u) first, then its linearisation.")
        set_fields(self, linearization=from_system(self.linearization))
        if self.linearization.D.any():
            raise InputError("a nonlinear plant's output cannot depend on u. Give it D = 0.")
        as_count("substeps", self.substeps, 10_000)


def measure(plant: NonlinearPlant, x: Array) -> Array:
    """The outputs of a fleet's states, a column a loop."""
    if plant.output is None:
        return plant.linearization.C @ x
    return _call(plant, "output", plant.output, plant.linearization.outputs, x)


def advance(plant: NonlinearPlant, x: Array, u: Array) -> Array:
    """A fleet's states one period on."""

    def f(state: Array) -> Array:
        return _call(plant, "dynamics", plant.dynamics, len(x), state, u)

    if not plant.continuous:
        return f(x)
    h = plant.linearization.dt / plant.substeps
    for _ in range(int(plant.substeps)):
        k1 = f(x)
        k2 = f(x + h / 2 * k1)
        k3 = f(x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + f(x + h * k3))
    return x


def _call(
    plant: NonlinearPlant, name: str, function: Callable[..., ArrayLike], size: int, *columns: Array
) -> Array:
    loops = columns[0].shape[1]
    # Copies, as the function may write into its arguments.
    calls = (
        [[a.copy() for a in columns]]
        if plant.vectorized
        else zip(*(a.T.copy() for a in columns), strict=True)
    )
    try:
        results = [np.asarray(function(*arguments), dtype=float) for arguments in calls]
    except (OverflowError, ValueError):
        # math.sin and the like raise on a state that has diverged, where numpy gives NaN.
        if np.all(np.abs(columns[0]) < 1e6):
            raise
        return np.full((size, loops), np.nan)
    if sum(result.size for result in results) != size * loops:
        raise InputError(
            f"{name} returned an array of shape {results[0].shape}. "
            f"Return {size} value(s) for each loop, as the linearisation has."
        )
    return (
        results[0].reshape(size, loops)
        if plant.vectorized
        else np.reshape(results, (loops, size)).T
    )
