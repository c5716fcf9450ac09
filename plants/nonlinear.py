"""Plants that are not linear."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array, as_count, as_period, as_vector, set_fields
from cipherloop_core.errors import InputError
from plants.building import from_system, state_space
from plants.foreign import System
from plants.linear import Plant
from plants.linearizing import linearized
from plants.signals import chosen_names

_LEAST_SUBSTEPS, _MOST_SUBSTEPS = 4, 10_000
# A Runge-Kutta step of this many time constants is accurate to 2e-4 of a mode, and far from
# unstable.
_LONGEST_SUBSTEP, _PROBE = 0.5, 1e-6


@dataclass(frozen=True, eq=False, init=False)
class NonlinearPlant:
    """A plant given by functions, with the linear model that its controller is designed for.

    With a `linearization`, states, inputs and outputs are deviations from its operating point.
    Without one they are absolute, and the functions are linearised at `operating_point`.

    Attributes
    ----------
    dynamics
        ``dynamics(x, u)`` returns the next state, or with `continuous` the state's rate. Or give a
        python-control nonlinear system, which also brings its output, its labels and the time.
    linearization
        It gives the sizes and the sampling period, and must have no feedthrough.
    output
        ``output(x)`` returns ``y``; by default ``C x``, or with no linearisation the whole state.
    continuous
        Integrate `dynamics` over each period, in `substeps` classical Runge-Kutta steps. By
        default there are as many as its fastest mode at rest needs, and at least 4.
    vectorized
        The functions take arrays with a column for each loop of a fleet, instead of vectors.
    dt, operating_point
        Without a linearisation: the sampling period, and a mapping with the state "x" and the input
        "u" at rest. For python-control's systems, any that is left out is solved for, and the
        output "y" may be given instead.
    """

    dynamics: Callable[..., ArrayLike]
    linearization: Plant
    output: Callable[[Array], ArrayLike] | None
    continuous: bool
    substeps: int
    vectorized: bool
    operating_point: Mapping[str, Array] | None
    dt: float

    def __init__(
        self,
        dynamics: Any,
        linearization: Plant | System | None = None,
        output: Callable[[Array], ArrayLike] | None = None,
        continuous: bool = False,
        substeps: int | None = None,
        vectorized: bool = False,
        *,
        dt: float | None = None,
        operating_point: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        labels: dict[str, Any] = {}
        sizes = None
        if is_nonlinear_system(dynamics):
            system, sizes = dynamics, (dynamics.nstates, dynamics.ninputs)
            continuous, vectorized = not system.dt, False
            dt = dt if continuous or system.dt is True else system.dt
            labels = {
                "name": "" if system.name.startswith("sys[") else system.name,
                "input_names": chosen_names(tuple(system.input_labels), "u"),
                "output_names": chosen_names(tuple(system.output_labels), "y"),
            }
            dynamics, output = _Timed(system), _output_of(system)
        if not callable(dynamics):
            raise InputError("give a function of (x, u) first, then its linearisation.")
        if substeps is not None:
            as_count("substeps", substeps, _MOST_SUBSTEPS)
        if linearization is None:
            output = output or np.asarray
            operating_point, matrices = linearized(
                dynamics, output, continuous, operating_point or {}, sizes
            )
            linearization = state_space(
                *matrices, dt=as_period(dt), continuous=continuous, **labels
            )
        linear = from_system(linearization, dt=dt)
        if linear.D.any():
            raise InputError("a nonlinear plant's output cannot depend on u. Give it D = 0.")
        set_fields(
            self,
            dynamics=dynamics,
            linearization=linear,
            output=output,
            continuous=continuous,
            substeps=substeps,
            vectorized=vectorized,
            operating_point=operating_point and _checked_point(operating_point, linear),
            dt=linear.dt,
        )
        if substeps is None:
            set_fields(self, substeps=_enough_substeps(self))


def is_nonlinear_system(system: object) -> bool:
    """Whether it is one of python-control's, and not a linear one."""
    return hasattr(system, "updfcn") and not hasattr(system, "A")


@dataclass(frozen=True)
class _Timed:
    """A python-control system's dynamics, which may depend on the time."""

    system: Any

    def __call__(self, x: Array, u: Array, time_s: float = 0.0) -> Array:
        return np.asarray(self.system.dynamics(time_s, x, u))


def _output_of(system: Any) -> Callable[[Array], Array]:
    def output(x: Array) -> Array:
        return np.asarray(system.output(0, x, np.zeros(system.ninputs)))

    probe = np.ones(system.nstates)
    if not np.array_equal(output(probe), system.output(0, probe, np.ones(system.ninputs)), True):
        raise InputError("a nonlinear plant's output cannot depend on u. Measure only its state.")
    return output


def _checked_point(point: Mapping[str, ArrayLike], plant: Plant) -> dict[str, Array]:
    sizes = {"x": plant.order, "u": plant.inputs, "y": plant.outputs}
    return {
        key: as_vector(f"the operating point's {key}", point.get(key, np.zeros(size)), size, key)
        for key, size in sizes.items()
    }


def _at_rest(plant: NonlinearPlant, key: str) -> Array | float:
    return plant.operating_point[key][:, None] if plant.operating_point else 0.0


def _enough_substeps(plant: NonlinearPlant) -> int:
    if not plant.continuous:
        return _LEAST_SUBSTEPS
    n, m = plant.linearization.B.shape
    x, u = np.zeros((n, 1)) + _at_rest(plant, "x"), np.zeros((m, n)) + _at_rest(plant, "u")
    steps = np.diag(_PROBE * np.maximum(np.abs(x[:, 0]), 1))
    with np.errstate(all="ignore"):
        up, down = (_call(plant, "dynamics", plant.dynamics, n, x + h, u) for h in (steps, -steps))
    slopes = np.nan_to_num((up - down) / (2 * steps.diagonal()), nan=0, posinf=0, neginf=0)
    needed = np.abs(np.linalg.eigvals(slopes)).max(initial=0) * plant.dt / _LONGEST_SUBSTEP
    if needed > 4 * _MOST_SUBSTEPS:
        raise InputError(
            "the plant has a mode that is too fast to integrate at this period. Leave it out of "
            "the equations, or give substeps."
        )
    return int(np.clip(np.ceil(needed), _LEAST_SUBSTEPS, _MOST_SUBSTEPS))


def about(plant: NonlinearPlant, point: Mapping[str, ArrayLike]) -> NonlinearPlant:
    """The same plant, with its signals counted from another point, at which it need not rest."""
    fixed = (plant.linearization, plant.output, plant.continuous, plant.substeps, plant.vectorized)
    return NonlinearPlant(
        plant.dynamics, *fixed, operating_point={**(plant.operating_point or {}), **point}
    )


def measure(plant: NonlinearPlant, x: Array) -> Array:
    """The outputs of a fleet's states, a column a loop. All are deviations."""
    if plant.output is None:
        return plant.linearization.C @ x
    y = _call(plant, "output", plant.output, plant.linearization.outputs, x + _at_rest(plant, "x"))
    return y - _at_rest(plant, "y")


def advance(plant: NonlinearPlant, x: Array, u: Array, time_s: float = 0.0) -> Array:
    """A fleet's states one period after `time_s`."""
    x, u = x + _at_rest(plant, "x"), u + _at_rest(plant, "u")

    def f(state: Array, later_s: float) -> Array:
        function = plant.dynamics
        if isinstance(function, _Timed):
            function = partial(function, time_s=time_s + later_s)
        return _call(plant, "dynamics", function, len(x), state, u)

    if not plant.continuous:
        return f(x, 0) - _at_rest(plant, "x")
    h = plant.dt / plant.substeps
    for step in range(int(plant.substeps)):
        k1 = f(x, step * h)
        k2 = f(x + h / 2 * k1, (step + 0.5) * h)
        k3 = f(x + h / 2 * k2, (step + 0.5) * h)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + f(x + h * k3, (step + 1) * h))
    return x - _at_rest(plant, "x")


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
