"""Plants that are not linear."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array, as_count, as_period, as_vector, set_fields
from cipherloop_core.errors import InputError
from plants.building import from_system, state_space
from plants.equations import Equations, UndefinedError, call, returned, shown
from plants.foreign import System
from plants.linear import Plant
from plants.linearizing import linearized, state_slopes
from plants.points import Point, as_point, as_vectors, sizes_of
from plants.resting import resting_point
from plants.signals import chosen_names

_LEAST_SUBSTEPS, _MOST_SUBSTEPS = 4, 10_000
# A Runge-Kutta step of this many time constants is accurate to 2e-4 of a mode, and far from
# unstable.
_LONGEST_SUBSTEP = 0.5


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
        Without a linearisation: the sampling period, and a mapping with any of the state "x", the
        input "u" and the output "y" at rest. The others are solved for, and beside "y" a rough "x"
        and "u" are the first guess. The result of python-control's ``find_operating_point`` serves
        too. The attribute holds all three.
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
        operating_point: Point | None = None,
    ) -> None:
        labels: dict[str, Any] = {}
        system, sizes, operating_point = None, (None, None), as_point(operating_point)
        if is_nonlinear_system(dynamics):
            system, sizes = dynamics, (dynamics.nstates, dynamics.ninputs)
            continuous, vectorized = not system.dt, False
            dt = dt if continuous or system.dt is True else system.dt
            labels = {
                "name": "" if system.name.startswith("sys[") else system.name,
                "input_names": chosen_names(tuple(system.input_labels), "u"),
                "output_names": chosen_names(tuple(system.output_labels), "y"),
            }
            dynamics, output = _Timed(system), partial(_output_of, system)
        if not callable(dynamics):
            raise InputError("give a function of (x, u) first, then its linearisation.")
        if substeps is not None:
            as_count("substeps", substeps, _MOST_SUBSTEPS)
        if not (output is None or callable(output)):
            raise InputError("output is not a function. Give a function of x that returns y.")
        if system is not None:
            _require_no_feedthrough(
                system, np.ones(system.nstates or 0), np.ones(system.ninputs or 0)
            )
        if linearization is None:
            output, period_s = output or np.asarray, as_period(dt)
            given = as_vectors(operating_point or {})
            counts = sizes_of(dynamics, output, vectorized, given, sizes)
            equations = Equations(dynamics, output, continuous, vectorized, *counts)
            operating_point, linearization = _at_its_rest(equations, given, period_s, labels)
            if system is not None:
                _require_no_feedthrough(system, operating_point["x"], operating_point["u"])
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

    def describe(self) -> str:
        """What was understood, in a line: the linear model, its operating point and any kinks."""
        return self.linearization.describe()


def is_nonlinear_system(system: object) -> bool:
    """Whether it is one of python-control's, and not a linear one."""
    return hasattr(system, "updfcn") and not hasattr(system, "A")


@dataclass(frozen=True)
class _Timed:
    """A python-control system's dynamics, which may depend on the time."""

    system: Any

    def __call__(self, x: Array, u: Array, time_s: float = 0.0) -> Array:
        return np.asarray(self.system.dynamics(time_s, x, u))


def _output_of(system: Any, x: Array, u: Array | None = None) -> Array:
    return np.asarray(system.output(0, x, np.zeros(system.ninputs) if u is None else u))


def _require_no_feedthrough(system: Any, x: ArrayLike, u: ArrayLike) -> None:
    x, u = np.asarray(x), np.asarray(u)
    # Where the output is not defined, nothing can be told.
    with suppress(UndefinedError):
        tries = (0 * u, u, 2 * np.abs(u) + 1)
        first, *others = (returned("output", partial(_output_of, system), (x, v)) for v in tries)
        if not all(np.array_equal(first, other, True) for other in others):
            raise InputError(
                "a nonlinear plant's output cannot depend on u. Measure only its state."
            )


def _at_its_rest(
    equations: Equations, given: Mapping[str, Array], period_s: float, labels: Mapping[str, Any]
) -> tuple[dict[str, Array], Plant]:
    """The whole operating point, and the linear model there, whose notes tell of it."""
    point, doubts = resting_point(equations, given)
    matrices, kinks = linearized(equations, point)
    linear = state_space(*matrices, dt=period_s, continuous=equations.continuous, **labels)
    x, u = np.split(point, [equations.states])
    y = equations.require(point)[equations.states :]
    where = f"linearised at {equations.place(point)}, y = {shown(y)}"
    set_fields(linear, notes=(where, *doubts, *kinks, *linear.notes))
    return {"x": x, "u": u, "y": y}, linear


def _checked_point(point: Mapping[str, ArrayLike], plant: Plant) -> dict[str, Array]:
    sizes = {"x": plant.order, "u": plant.inputs, "y": plant.outputs}
    return {
        key: as_vector(f"the operating point's {key}", point.get(key, np.zeros(size)), size, key)
        for key, size in sizes.items()
    }


def _at_rest(plant: NonlinearPlant, key: str) -> Array | float:
    return plant.operating_point[key][:, None] if plant.operating_point else 0.0


def equations_of(plant: NonlinearPlant) -> tuple[Equations, dict[str, Array]]:
    """Its functions; and its "x", "u" and "y" at rest, in the terms that the functions work in."""
    linear = plant.linearization
    point = _checked_point(plant.operating_point or {}, linear)

    def linear_output(x: Array) -> Array:
        return np.asarray(linear.C @ (x.ravel() - point["x"]) + point["y"])

    output, sizes = plant.output or linear_output, (linear.order, linear.inputs, linear.outputs)
    return Equations(plant.dynamics, output, plant.continuous, plant.vectorized, *sizes), point


def _enough_substeps(plant: NonlinearPlant) -> int:
    if not plant.continuous:
        return _LEAST_SUBSTEPS
    equations, point = equations_of(plant)
    slopes = state_slopes(equations, np.append(point["x"], point["u"]))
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
    """The outputs of a fleet's states, a column a loop. All are deviations.

    Here and in `advance`, a function that fails raises `UndefinedError`.
    """
    if plant.output is None:
        return plant.linearization.C @ x
    x, outputs = x + _at_rest(plant, "x"), plant.linearization.outputs
    return call("output", plant.output, plant.vectorized, outputs, x) - _at_rest(plant, "y")


def advance(plant: NonlinearPlant, x: Array, u: Array, time_s: float = 0.0) -> Array:
    """A fleet's states one period after `time_s`."""
    x, u = x + _at_rest(plant, "x"), u + _at_rest(plant, "u")

    def f(state: Array, later_s: float) -> Array:
        function = plant.dynamics
        if isinstance(function, _Timed):
            function = partial(function, time_s=time_s + later_s)
        return call("dynamics", function, plant.vectorized, len(x), state, u)

    if not plant.continuous:
        return f(x, 0) - _at_rest(plant, "x")
    h = plant.dt / plant.substeps
    for step in range(int(plant.substeps)):
        k1 = f(x, step * h)
        k2 = f(x + h / 2 * k1, (step + 0.5) * h)
        k3 = f(x + h / 2 * k2, (step + 0.5) * h)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + f(x + h * k3, (step + 1) * h))
    return x - _at_rest(plant, "x")
