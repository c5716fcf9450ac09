"""Plan an encrypted loop, run it beside its baselines, and record them."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from encrypted_runtime._bound import ErrorModel
from encrypted_runtime._conditions import Conditions, Schedule
from encrypted_runtime._encrypted import EncryptedStepper
from encrypted_runtime._loop import Loop, PlainController
from encrypted_runtime._monitor import RangeError
from encrypted_runtime._parameters import SCHEMES
from encrypted_runtime._plan import Plan
from encrypted_runtime._planner import choose
from encrypted_runtime._propagation import SignalPaths, of_recurrence
from encrypted_runtime._recurrence import recursive_form
from encrypted_runtime._rehearsal import rehearse
from encrypted_runtime._run import Run, RunStoppedError, Trajectory
from plants import Plant
from plants._arrays import Array, as_count, as_positive, as_vector, frozen
from plants._schema import as_choice
from plants._threads import one_thread
from synthesis import Controller
from synthesis._certificate import stable_loop

MAX_STEPS = 100_000_000


@one_thread()
def simulate(
    plant: Plant,
    controller: Controller,
    *,
    steps: int,
    tolerance: float | None = None,
    initial_state: ArrayLike | None = None,
    reference: ArrayLike = 0.0,
    scheme: Literal["ckks", "bfv"] = "ckks",
    hide_gains: bool = True,
    record_states: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Run:
    """Run a controller on ciphertexts, in closed loop with a plaintext plant."""
    stable_loop(plant, controller)
    start = np.zeros(plant.order) if initial_state is None else initial_state
    conditions = Conditions(
        as_count("steps", steps, MAX_STEPS),
        as_vector("initial_state", start, plant.order, "state of the plant")[:, None],
        Schedule.of("reference", reference, controller.references, "reference of the controller"),
    )
    tolerance = None if tolerance is None else as_positive("tolerance", tolerance)
    plan = _plan(
        plant, controller, conditions, as_choice("scheme", scheme, SCHEMES), hide_gains, tolerance
    )

    stepper = EncryptedStepper(plan)
    loops = [Loop(plant, controller.J, stepper, conditions)]
    for baseline in filter(None, (controller, controller.original)):
        loops.append(Loop(plant, baseline.J, PlainController(baseline, 1), conditions))
    cuts = np.cumsum([plant.outputs, plant.inputs, plant.order * record_states])
    records = np.empty((conditions.steps, len(loops), cuts[-1]))
    made, stopped = 0, None
    try:
        for made in range(conditions.steps):
            stepper.prepare()
            signals: list[Array] = []
            for loop in loops:
                state = loop.state
                signals += [*loop.step(), state] if record_states else loop.step()
            records[made].flat = np.concatenate(signals)
            if progress and made % 64 == 0:
                progress(made, conditions.steps)
        made += 1
    except RangeError as cause:
        stopped = f"stopped at step {made}: {cause}. The value was not applied."
    encrypted, plain, *original = (
        Trajectory(y=y, u=u, x=x if record_states else None)
        for y, u, x in (
            np.split(frozen(records[:made, i]), cuts[:2], axis=1) for i in range(len(loops))
        )
    )
    error = float(np.abs(encrypted.u - plain.u).max(initial=0))
    if not stopped and error > plan.error_bound:
        stopped = f"the error in u, {error:.3g}, broke its bound of {plan.error_bound:.3g}."
    run = Run(
        plant=plant,
        controller=controller,
        plan=plan,
        encrypted=encrypted,
        plain=plain,
        original=original[0] if original else None,
        max_input_error=error,
        step_ms=stepper.step_time.timing(),
        latency_ms=stepper.latency.timing(),
        bytes_sent=stepper.bytes_per_step[0],
        bytes_received=stepper.bytes_per_step[1],
        stopped=stopped,
        _reference=conditions.reference,
    )
    if stopped:
        raise RunStoppedError(stopped, run)
    return run


def _plan(
    plant: Plant,
    controller: Controller,
    conditions: Conditions,
    scheme: str,
    hidden: bool,
    tolerance: float | None,
) -> Plan:
    recurrence = recursive_form(controller, np.flatnonzero(conditions.reference.values.any(axis=0)))
    loop = of_recurrence(plant, recurrence, conditions.steps)
    seen = rehearse(plant, controller, conditions, recurrence, loop)
    paths = SignalPaths(loop.impulse, recurrence.gains, spliced=False)
    model = ErrorModel(plant, recurrence, loop, paths, seen.exposure, seen.floor, hidden)
    tolerance = tolerance or 1e-3 * float(seen.input_peaks.max() or 1e-3)
    return choose(model, scheme, conditions.loops, seen.peaks, tolerance)
