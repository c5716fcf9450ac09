"""From the user's arguments to a run."""

from collections.abc import Mapping
from dataclasses import replace

from numpy.typing import ArrayLike

from cipherloop_core.arrays import require_same_period
from cipherloop_core.errors import InputError
from cipherloop_core.options import taking
from encrypted_runtime.loop.conditions import Conditions
from encrypted_runtime.loop.limits import point_of
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.plant_side.preparing import prepared
from encrypted_runtime.simulation.execution import execute
from encrypted_runtime.simulation.links import pace_for
from encrypted_runtime.simulation.lockstep import require_recordable
from encrypted_runtime.simulation.options import Simulating
from encrypted_runtime.simulation.result import Run
from plants import FmuPlant, NonlinearPlant, Plant, from_system
from plants.fmu.plant import fmu_of
from plants.foreign import System
from plants.nonlinear import about, is_nonlinear_system
from plants.points import as_point
from plants.simulated import Simulated
from plants.simulated_functions import SimulatedFunctions
from synthesis import Controller
from synthesis.controllers.forms import as_loop


@taking(Simulating)
def simulate(options: Simulating) -> Run:
    """Run a controller on ciphertexts, in closed loop with a plaintext plant.

    The same controller runs in plaintext beside it, under the same disturbances, and so does its
    original if it was converted. Where a size is asked for, give one number or one for each signal.

    Returns
    -------
    The run. Where no bound applies, it may have missed the tolerance: see `Run.failure`.

    Raises
    ------
    ToleranceError
        If no 128-bit parameters meet the tolerance.
    LinkError
        If the server cannot be reached at the start, or refuses.
    RunStoppedError
        If the loop or the server is lost, the loop is not stable on its network, the bound breaks,
        or the file cannot be written. Its `run` holds the steps made.
    RunInterrupted
        On Ctrl-C, likewise.
    """
    model, controller, conditions = staged(options)
    controller = prepared(model, controller, options, conditions.limits is not None)
    goal = Goal.from_groups(options, served=bool(options.remote))
    return execute(model, controller, conditions, goal, options)


def staged(options: Simulating) -> tuple[Plant, Controller, Conditions]:
    """The linear model, the controller, and what is simulated. It is quick, and checks the rest."""
    plant, point = options.plant, options.operating_point
    names_state = "x" in map(str.lower, map(str, as_point(point) or ()))
    if is_nonlinear_system(plant):
        period_s, given = getattr(options.controller, "dt", None), dict(as_point(point) or {})
        references = given.pop("r", None)
        plant = NonlinearPlant(plant, dt=period_s, operating_point=given)
        # The plant now holds the point that it found from what may have been rough guesses.
        point = {"r": references} if references is not None else None
    model, controller = as_loop(plant, options.controller)
    simulated = simulated_form(plant) or model
    if options.actual_plant is not None:
        # The model's states need not be the actual plant's.
        whole = point_of(plant, point)
        if whole and not names_state:
            whole = {key: value for key, value in whole.items() if key != "x"}
        point, simulated = whole, _actual(options.actual_plant, model, whole)
        if isinstance(options.actual_plant, FmuPlant):
            # It has counted its signals from that point, and knows its own state there.
            point = {key: value for key, value in (whole or {}).items() if key.lower() == "r"}
    scene = replace(options, operating_point=point)
    conditions = Conditions.of(simulated, controller.references, scene)
    pace_for(conditions, scene)
    require_recordable(conditions, 2, options.record_states)
    return model, controller, conditions


def simulated_form(plant: object) -> Simulated | None:
    """None for a plant that is only linear."""
    if isinstance(plant, FmuPlant):
        return fmu_of(plant).simulated()
    return SimulatedFunctions(plant) if isinstance(plant, NonlinearPlant) else None


def _actual(
    system: Plant | NonlinearPlant | System, model: Plant, point: Mapping[str, ArrayLike] | None
) -> Plant | Simulated:
    if isinstance(system, FmuPlant):
        return fmu_of(system).beside(model, {k.lower(): v for k, v in (point or {}).items()})
    if is_nonlinear_system(system):
        # It may need another input to hold the same output.
        held = {"y": point["y"]} if isinstance(point, Mapping) and "y" in point else point
        system = NonlinearPlant(system, dt=model.dt, operating_point=held)
    linear = from_system(system, dt=None if getattr(system, "dt", None) else model.dt)
    require_same_period(model.dt, linear.dt, "actual plant")
    if (linear.inputs, linear.outputs) != (model.inputs, model.outputs):
        raise InputError(
            f"the actual plant has {linear.inputs} input(s) and {linear.outputs} output(s), and "
            f"the model {model.inputs} and {model.outputs}. Give one with the same signals."
        )
    if not isinstance(system, NonlinearPlant):
        return linear
    if system.operating_point and isinstance(point, Mapping):
        system = about(system, {key: point[key] for key in "xuy" if key in point})
    return SimulatedFunctions(system)
