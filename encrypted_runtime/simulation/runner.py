"""From the user's arguments to a run."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from cipherloop_core.arrays import require_same_period
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from encrypted_runtime.link.client import Remote
from encrypted_runtime.loop.actuator import point_of
from encrypted_runtime.loop.conditions import Conditions, Signal
from encrypted_runtime.planning.options import Options
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.plant_side.preparing import prepared
from encrypted_runtime.simulation.attacks import Attacker, Reply
from encrypted_runtime.simulation.execution import Conduct, execute
from encrypted_runtime.simulation.recorder import require_recordable
from encrypted_runtime.simulation.run import Run
from plants import NonlinearPlant, Plant, from_system
from plants.foreign import System
from plants.nonlinear import about, is_nonlinear_system
from plants.points import Point, as_point
from synthesis import Controller
from synthesis.controllers.forms import as_loop


def simulate(
    plant: Plant | NonlinearPlant | System,
    controller: Controller | System,
    *,
    steps: int,
    tolerance: float | None = None,
    initial_state: ArrayLike | None = None,
    reference: Signal | None = None,
    scheme: Literal["ckks", "bfv"] = "ckks",
    mode: Literal["recursive", "reencrypt"] = "recursive",
    hide_gains: bool = True,
    loops: int = 1,
    initial_spread: ArrayLike | None = None,
    input_saturation: ArrayLike | None = None,
    input_disturbance: Signal = 0.0,
    sensor_noise: ArrayLike | None = None,
    sensor_quantum: ArrayLike | None = None,
    seed: int = 0,
    input_quantum: ArrayLike | None = None,
    rekey_every: int | None = None,
    remote: Remote | None = None,
    realtime: bool = False,
    record_states: bool = False,
    progress: Callable[[int, int], None] | None = None,
    input_min: ArrayLike | None = None,
    input_max: ArrayLike | None = None,
    input_rate_limit: ArrayLike | None = None,
    operating_point: Point | None = None,
    actual_plant: Plant | NonlinearPlant | System | None = None,
    anti_windup: bool = False,
    generic: bool = False,
    monitor: bool = True,
    distrust_server: bool = False,
    hide_state_matrix: bool = False,
    attack: Mapping[str, Any] | Callable[[float, Reply], Reply] | None = None,
    trajectory_file: PathLike | None = None,
    planning_progress: Callable[[int, int], None] | None = None,
    on_start: Callable[[Plan], None] | None = None,
    initial_output: ArrayLike | None = None,
) -> Run:
    """Run a controller on ciphertexts, in closed loop with a plaintext plant.

    The same controller runs in plaintext beside it, under the same disturbances, and so does its
    original if it was converted. Where a size is asked for, give one number or one for each signal.

    Parameters
    ----------
    tolerance
        The largest ``|u - u_plain|`` allowed. All encryption parameters follow from it. The default
        is 0.1% of the plaintext loop's peak input, and aims to keep ``y`` within 0.5% of the
        reference too.
    initial_state
        The plant's state at step 0; at rest by default. It is absolute if the operating point has
        an "x", and otherwise counts from the operating point.
    initial_output
        Instead of `initial_state`: start at rest with this ``y``, which is absolute.
    reference, input_disturbance
        A constant; an array with a row a step, whose last row is held; or a mapping from times in
        seconds to the value from then on. The disturbance adds to ``u`` after the saturation.
    mode
        "recursive" needs an integer `F` and shows it to the server. "reencrypt" takes any linear
        controller, and sends ``u`` back encrypted.
    hide_gains
        Encrypt the controller's gains as well as its signals.
    hide_state_matrix
        In recursive mode under CKKS, encrypt `F` too. A step then costs several times as much.
    loops, initial_spread
        Run this many plants under the one controller. Each starts at `initial_state` plus a uniform
        offset of half-width `initial_spread`.
    input_min, input_max, input_saturation, input_rate_limit
        ``u`` is clipped to the first two, and to plus or minus the third, and changes by at most
        the fourth in a second. The clipped value is what is recorded.
    operating_point
        The "u" and "y", and if need be the "x" and "r", from which the models count. Limits,
        references and the results are then absolute. python-control's operating point serves too.
    actual_plant
        Simulate this one, while `plant` stays the model that the controller was made for.
    anti_windup, generic
        Choose an `L` for a controller that has none; convert it so that its `F` is generic.
    sensor_noise, sensor_quantum
        The standard deviation of Gaussian noise on the measurement, and the step that it is then
        rounded to. The true output is what is recorded.
    seed
        For the offsets and the noise. Keys are never seeded.
    input_quantum
        Round the encrypted loop's ``u`` to multiples of this. The bound counts the rounding.
    rekey_every
        Change the secret key after this many steps.
    remote
        Run the evaluator on this server.
    realtime
        Pace the loop at the sampling period, and count missed deadlines.
    record_states
        Also record the plant's state.
    monitor
        The plant side holds the controller, and checks each reply against it. Without that it only
        checks ranges, and the plan rules out overflow.
    distrust_server
        Whatever the server does, the applied input is within `tolerance`, or the run stops first.
    attack
        Simulate a dishonest server: a mapping with "kind" ("bias", "scale" or "replay"), "size" and
        "time"; or a function of (seconds, `Reply`) that returns a reply.
    trajectory_file
        Write the CSV here as the run goes, so that memory does not grow. Past 8,192 steps the
        result's trajectories are then an outline for plots: each signal's extremes, near `Run.t`.
    progress, planning_progress
        Called with (steps made, steps) now and then, in the run and in its rehearsals.
    on_start
        Called with the plan, just before the first step.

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
        If the loop or the server is lost, the bound breaks, or the file cannot be written. Its
        `run` holds the steps made.
    RunInterrupted
        On Ctrl-C, likewise.
    """
    names_state = "x" in map(str.lower, map(str, as_point(operating_point) or ()))
    if is_nonlinear_system(plant):
        period_s = getattr(controller, "dt", None)
        given = dict(as_point(operating_point) or {})
        references = given.pop("r", None)
        plant = NonlinearPlant(plant, dt=period_s, operating_point=given)
        # The plant now holds the point that it found from what may have been rough guesses.
        operating_point = {"r": references} if references is not None else None
    model, controller = as_loop(plant, controller)
    simulated = plant if isinstance(plant, NonlinearPlant) else model
    if actual_plant is not None:
        # The model's states need not be the actual plant's.
        whole = point_of(plant, operating_point)
        if whole and not names_state:
            whole = {key: value for key, value in whole.items() if key != "x"}
        operating_point = whole
        simulated = _actual(actual_plant, model, operating_point)
    conditions = Conditions.of(
        simulated,
        controller.references,
        steps=steps,
        initial_state=initial_state,
        reference=reference,
        loops=loops,
        initial_spread=initial_spread,
        input_saturation=input_saturation,
        input_min=input_min,
        input_max=input_max,
        input_rate_limit=input_rate_limit,
        operating_point=operating_point,
        input_disturbance=input_disturbance,
        sensor_noise=sensor_noise,
        sensor_quantum=sensor_quantum,
        seed=seed,
        initial_output=initial_output,
    )
    attacker = None if attack is None else Attacker(attack, model)
    options = Options(
        tolerance,
        scheme,
        mode,
        hide_gains,
        input_quantum,
        rekey_every,
        remote=bool(remote),
        monitor=monitor,
        distrust_server=distrust_server,
        hide_state_matrix=hide_state_matrix,
        reply_factor=attacker.reply_factor if attacker else 1,
    )
    require_recordable(conditions, 2, record_states)
    controller = prepared(model, controller, anti_windup, generic, conditions.limits is not None)
    how = Conduct(
        remote=remote,
        attacker=attacker,
        realtime=realtime,
        record_states=record_states,
        trajectory_file=trajectory_file,
        progress=progress,
        planning_progress=planning_progress,
        on_start=on_start,
    )
    return execute(model, controller, conditions, options, how)


def _actual(
    system: Plant | NonlinearPlant | System, model: Plant, point: Mapping[str, ArrayLike] | None
) -> Plant | NonlinearPlant:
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
        return about(system, {key: point[key] for key in "xuy" if key in point})
    return system
