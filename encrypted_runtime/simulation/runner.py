"""Plan an encrypted loop, and run it beside its baselines."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.threads import one_thread
from encrypted_runtime.link.client import LinkError, Remote
from encrypted_runtime.loop.conditions import Conditions, Signal
from encrypted_runtime.loop.stepping import Loop, PlainController
from encrypted_runtime.planning.demands import plan_run
from encrypted_runtime.planning.options import Options
from encrypted_runtime.plant_side.monitor import RangeError
from encrypted_runtime.plant_side.stepper import EncryptedStepper
from encrypted_runtime.plant_side.timing import Pacer
from encrypted_runtime.simulation.recorder import Recorder
from encrypted_runtime.simulation.run import Run, RunInterrupted, RunStoppedError
from plants import NonlinearPlant, Plant
from plants.foreign import System
from synthesis import Controller
from synthesis.controllers.controller import require_compatible
from synthesis.controllers.forms import as_loop


def simulate(
    plant: Plant | NonlinearPlant | System,
    controller: Controller | System,
    *,
    steps: int,
    tolerance: float | None = None,
    initial_state: ArrayLike | None = None,
    reference: Signal = 0.0,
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
) -> Run:
    """Run a controller on ciphertexts, in closed loop with a plaintext plant.

    The same controller runs in plaintext beside it, under the same disturbances, and so does its
    original if it was converted. Where a size is asked for, give one number or one for each signal.

    Parameters
    ----------
    tolerance
        The largest ``|u - u_plain|`` allowed. All encryption parameters follow from it. The default
        is 0.1% of the plaintext loop's peak input.
    initial_state
        The plant's state at step 0; zeros by default.
    reference, input_disturbance
        A constant; an array with a row a step, whose last row is held; or a mapping from times in
        seconds to the value from then on. The disturbance adds to ``u`` after the saturation.
    mode
        "recursive" needs an integer `F` and shows it to the server. "reencrypt" takes any linear
        controller, and sends ``u`` back encrypted.
    hide_gains
        Encrypt the controller's gains as well as its signals.
    loops, initial_spread
        Run this many plants under the one controller. Each starts at `initial_state` plus a uniform
        offset of half-width `initial_spread`.
    input_saturation
        ``u`` is clipped to plus or minus this. The clipped value is what is recorded.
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
    progress
        Called with (steps made, steps) now and then.

    Raises
    ------
    ToleranceError
        If no 128-bit parameters meet the tolerance.
    LinkError
        If the server cannot be reached at the start, or refuses.
    RunStoppedError
        If the loop or the server is lost, or the bound breaks. Its `run` holds the steps made.
    RunInterrupted
        On Ctrl-C, likewise.
    """
    nonlinear = plant if isinstance(plant, NonlinearPlant) else None
    linear, controller = as_loop(
        plant.linearization if isinstance(plant, NonlinearPlant) else plant, controller
    )
    conditions = Conditions.of(
        nonlinear or linear,
        controller.references,
        steps=steps,
        initial_state=initial_state,
        reference=reference,
        loops=loops,
        initial_spread=initial_spread,
        input_saturation=input_saturation,
        input_disturbance=input_disturbance,
        sensor_noise=sensor_noise,
        sensor_quantum=sensor_quantum,
        seed=seed,
    )
    options = Options(tolerance, scheme, mode, hide_gains, input_quantum, rekey_every)
    return execute(controller, conditions, options, remote, realtime, record_states, progress)


@one_thread()
def execute(
    controller: Controller,
    conditions: Conditions,
    options: Options,
    remote: Remote | None = None,
    realtime: bool = False,
    record_states: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Run:
    for checked in filter(None, (controller, controller.original)):
        require_compatible(conditions.plant, checked)
    plan, unbounded = plan_run(controller, conditions, options)
    with closing(EncryptedStepper(plan, remote)) as stepper:
        loops = [Loop(conditions, controller.J, stepper)]
        for baseline in filter(None, (controller, controller.original)):
            loops.append(Loop(conditions, baseline.J, PlainController(baseline, conditions.loops)))
        recorder = Recorder(conditions.plant, loops, conditions.steps, record_states)
        pacer = Pacer(conditions.plant.dt) if realtime else None
        stopped, interrupted = None, False
        try:
            _drive(stepper, recorder, conditions.steps, pacer, progress)
        except RangeError as error:
            stopped = (
                f"stopped at step {recorder.steps}: {error}. {_cause(loops[0], conditions, remote)}"
            )
        except LinkError as error:
            stopped = f"stopped at step {recorder.steps}: {error}"
        except KeyboardInterrupt:
            stopped, interrupted = f"interrupted at step {recorder.steps}.", True
    run = Run(
        plant=conditions.plant,
        controller=controller,
        plan=plan,
        loops=conditions.loops,
        encrypted=recorder.trajectory(0),
        plain=recorder.trajectory(1),
        original=recorder.trajectory(2) if controller.original else None,
        envelope=recorder.envelope(),
        step_ms=stepper.step_time.timing(),
        latency_ms=stepper.latency.timing(),
        bytes_sent=stepper.link.traffic[0],
        bytes_received=stepper.link.traffic[1],
        resends=stepper.link.resends,
        rebuilds=stepper.link.rebuilds,
        key_changes=stepper.key_changes,
        missed_deadlines=pacer.missed if pacer else None,
        unbounded=unbounded,
        stopped=stopped,
        _reference=conditions.reference,
        _fleet_errors=recorder.fleet_errors(),
    )
    if not (stopped or unbounded or run.max_input_error <= plan.error_bound):
        stopped = (
            f"the error in u, {run.max_input_error:.3g}, broke its bound of {plan.error_bound:.3g}."
        )
        run = replace(run, stopped=stopped)
    if stopped:
        raise (RunInterrupted if interrupted else RunStoppedError)(stopped, run)
    return run


def _drive(
    stepper: EncryptedStepper,
    recorder: Recorder,
    steps: int,
    pacer: Pacer | None,
    progress: Callable[[int, int], None] | None,
) -> None:
    # A baseline may diverge too, and that is for the range check to report.
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(steps):
            stepper.prepare()
            if pacer:
                pacer.wait()
            recorder.step()
            if pacer:
                pacer.step_done()
            if progress and (pacer or step % 32 == 0):
                progress(step, steps)


def _cause(loop: Loop, conditions: Conditions, remote: Remote | None) -> str:
    if loop.saturated_steps:
        assert conditions.saturation is not None
        limits = ", ".join(f"{limit:g}" for limit in conditions.saturation.flat)
        return (
            f"The cause is the input saturation at {limits}, which held u for "
            f"{loop.saturated_steps} step(s) and opened the loop. Raise input_saturation, or "
            "start nearer to rest."
        )
    if conditions.nonlinear:
        return "The loop diverged from its linearisation. Start nearer to the operating point."
    if conditions.quantum is not None:
        return "The sensor is quantised too coarsely for this loop. Lower sensor_quantum."
    return f"It was not applied. Check the {'server' if remote else 'plant model and the sensor'}."
