"""Plan an encrypted loop, and run it beside its baselines."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import WriteError
from cipherloop_core.threads import one_thread
from encrypted_runtime.link.client import Remote
from encrypted_runtime.link.errors import LinkError
from encrypted_runtime.loop.conditions import LATE, Conditions
from encrypted_runtime.loop.stepping import Loop
from encrypted_runtime.planning.for_a_run import plan_run
from encrypted_runtime.planning.options import Options
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.plant_side.history import RangeError
from encrypted_runtime.plant_side.stepper import EncryptedStepper
from encrypted_runtime.plant_side.timing import Pacer
from encrypted_runtime.simulation.attacks import Attacker
from encrypted_runtime.simulation.record import AttackOutcome
from encrypted_runtime.simulation.recorder import Recorder, require_recordable
from encrypted_runtime.simulation.run import Run, RunInterrupted, RunStoppedError
from encrypted_runtime.simulation.verdict import Judge
from plants import Plant
from synthesis import Controller

# With no monitor only the ranges stop an attack, so they are this much wider, to show its damage.
_DAMAGE_ROOM = 10
_BASELINE_LEAD = 128


@dataclass(frozen=True, kw_only=True)
class Conduct:
    """How a run is carried out and watched. `simulate` documents the fields."""

    remote: Remote | None = None
    attacker: Attacker | None = None
    realtime: bool = False
    record_states: bool = False
    trajectory_file: PathLike | None = None
    progress: Callable[[int, int], None] | None = None
    planning_progress: Callable[[int, int], None] | None = None
    on_start: Callable[[Plan], None] | None = None


@one_thread()
def execute(
    model: Plant, controller: Controller, conditions: Conditions, options: Options, how: Conduct
) -> Run:
    require_recordable(conditions, 2 + bool(controller.original), how.record_states)
    running, judge = conditions.running(controller), Judge(model, controller, conditions)
    attacker, caught = how.attacker, False
    room = _DAMAGE_ROOM if attacker and not options.monitor else 1
    plan, unbounded = plan_run(model, controller, conditions, options, how.planning_progress, room)
    with closing(EncryptedStepper(plan, how.remote, controller.references)) as stepper:
        stepper.rest = conditions.rest.u[:, None]
        if attacker:
            stepper.on_the_way = partial(attacker.on_the_way, stepper.scheme, plan._program)
        loops = [Loop(conditions, running, stepper), Loop(conditions, running)]
        if controller.original:
            loops.append(Loop(conditions, conditions.running(controller.original)))
        lead = 1 if how.realtime or conditions.nonlinear else _BASELINE_LEAD
        recorder = Recorder(conditions, loops, how.record_states, how.trajectory_file, lead)
        if how.on_start:
            how.on_start(plan)
        pacer = Pacer(conditions.plant.dt) if how.realtime else None
        bound, interrupted = math.inf if unbounded or attacker else plan.error_bound, False
        try:
            try:
                with closing(recorder):
                    stopped = _drive(stepper, recorder, conditions.steps, bound, pacer, how)
                if not (stopped or (attacker and attacker.began is not None)):
                    stopped = judge.at_the_end(recorder, unbounded, plan.tolerance)
            except RangeError as error:
                reason = f"stopped at step {recorder.steps}: {error}"
                if caught := bool(attacker and attacker.began is not None):
                    stopped = f"the attack was caught, and the run {reason}. It was not applied."
                else:
                    stopped = judge.after_a_stop(loops[0], unbounded, reason, bool(how.remote))
            except (LinkError, WriteError) as error:
                stopped = f"stopped at step {recorder.steps}: {error}"
        except KeyboardInterrupt:
            stopped, interrupted = f"interrupted at step {recorder.steps}.", True
    trajectories, errors, outline = recorder.kept()
    run = Run(
        plant=model,
        actual_plant=None if conditions.plant is model else conditions.plant,
        controller=controller,
        plan=plan,
        loops=conditions.loops,
        steps=recorder.steps,
        encrypted=trajectories[0],
        plain=trajectories[1],
        original=trajectories[2] if controller.original else None,
        envelope=(trajectories[-2], trajectories[-1]) if conditions.loops > 1 else None,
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
        max_input_error=recorder.error,
        max_output_gap=float(recorder.gaps.max()),
        saturated_steps=loops[0].saturated_steps,
        attack=None
        if attacker is None
        else AttackOutcome(
            kind=attacker.kind,
            began_s=None if attacker.began is None else attacker.began * model.dt,
            caught_s=recorder.steps * model.dt if caught else None,
        ),
        _conditions=conditions,
        _step_errors=errors,
        _file=recorder.file,
        _outline=outline,
        _remarks=(*conditions.warnings, *_remarks(loops[0], conditions)),
    )
    if stopped:
        raise (RunInterrupted if interrupted else RunStoppedError)(stopped, run)
    return run


def _drive(
    stepper: EncryptedStepper,
    recorder: Recorder,
    steps: int,
    bound: float,
    pacer: Pacer | None,
    how: Conduct,
) -> str | None:
    """Says so if the error broke its bound."""
    # A baseline may diverge too, and that is for the range check to report.
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(steps):
            stepper.prepare()
            if pacer:
                pacer.wait()
            if (error := recorder.step()) > bound:
                return (
                    f"stopped at step {step}: the error in u, {error:.3g}, broke its bound of "
                    f"{bound:.3g}.{' Check the server.' * bool(how.remote)}"
                )
            if pacer:
                pacer.step_done()
            if how.progress and (pacer or step % 32 == 0):
                how.progress(step, steps)
    return None


def _remarks(loop: Loop, conditions: Conditions) -> tuple[str, ...]:
    if loop.steps < conditions.steps or loop.last_saturated < int(LATE * conditions.steps):
        return ()
    return (
        "the input is still at a limit in the last tenth of the run, so the loop has not settled. "
        "Run it for longer, or check that the limits let it reach the reference.",
    )
