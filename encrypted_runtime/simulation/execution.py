"""Plan an encrypted loop, and run it beside its baselines."""

import math
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cipherloop_core.errors import WriteError
from cipherloop_core.threads import one_thread
from encrypted_runtime.link.errors import LinkError
from encrypted_runtime.link.session import closed_on_failure
from encrypted_runtime.loop.conditions import LATE, Conditions
from encrypted_runtime.loop.stepping import Loop
from encrypted_runtime.planning.for_a_run import FALLS, UNSTABLE
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.plan import plan_of
from encrypted_runtime.plant_side.link_trial import tried_link
from encrypted_runtime.plant_side.live import Driven
from encrypted_runtime.plant_side.paced import PacedStepper
from encrypted_runtime.plant_side.ranges import ImplausibleError, RangeError
from encrypted_runtime.plant_side.stepper import RESTARTED, EncryptedStepper, under_fresh_keys
from encrypted_runtime.plant_side.timing import Pacer
from encrypted_runtime.simulation.attacks import Attacker
from encrypted_runtime.simulation.links import foresee
from encrypted_runtime.simulation.lockstep import Lockstep, require_recordable
from encrypted_runtime.simulation.options import Conduct
from encrypted_runtime.simulation.result import Run, RunInterrupted, RunStoppedError
from encrypted_runtime.simulation.tampering import tools_for
from encrypted_runtime.simulation.verdict import Judge
from plants import Plant
from synthesis import Controller

# With no monitor only the ranges stop an attack, so they are this much wider, to show its damage.
_DAMAGE_ROOM = 10
_BASELINE_LEAD = 128


@one_thread()
def execute(
    model: Plant, controller: Controller, conditions: Conditions, goal: Goal, how: Conduct
) -> Run:
    require_recordable(conditions, 2 + bool(controller.original), how.record_states)
    attacker = None if how.attack is None else Attacker(how.attack, model)
    goal = replace(goal, reply_factor=attacker.reply_factor) if attacker else goal
    room = _DAMAGE_ROOM if attacker and not (goal.monitor or goal.is_stream) else 1
    ahead = foresee(model, controller, conditions, goal, how, room)
    program, unbounded, conditions = ahead.program, ahead.unbounded, ahead.conditions
    judge = Judge(model, controller, conditions, ahead.verdict)
    stepper = under_fresh_keys(program, conditions.rest, how.remote, paced=bool(ahead.pace))
    if how.remote:
        stepper.record = ahead.delays_s.append
    with closed_on_failure(stepper.session):
        narrow = tried_link(stepper, conditions.plant.dt)[1] if ahead.pace else None
    # Where the loop is unstable anyway, nothing that happens to it is the attack's doing.
    doomed = unbounded in (FALLS, UNSTABLE)
    with closing(PacedStepper(stepper, ahead.pace) if ahead.pace else stepper) as driven:
        if attacker:
            stepper.on_the_way = partial(attacker.on_the_way, tools_for(program), program)
        loops, lead = _loops(controller, conditions, driven, how)
        lockstep = Lockstep(conditions, loops, how.record_states, how.trajectory_file, lead)
        if how.on_start:
            how.on_start(plan_of(program))
        pacer = Pacer(conditions.plant.dt) if how.realtime or ahead.pace else None
        bound = math.inf if unbounded or attacker else program.error_bound
        caught = interrupted = False
        try:
            try:
                with closing(lockstep):
                    stopped = _drive(driven, lockstep, bound, pacer, how)
                stopped = stopped or _lost_link(driven, lockstep.steps)
                if not stopped and (doomed or not attacker or attacker.began is None):
                    stopped = judge.at_the_end(lockstep, unbounded, program.tolerance)
            except RangeError as error:
                reason = f"stopped at step {lockstep.steps}: {error}"
                if loops[0].fault:
                    stopped = f"stopped at step {lockstep.steps}. {loops[0].fault}"
                elif lost := _lost_link(driven, lockstep.steps):
                    stopped = f"{reason}. Before that, {lost}"
                elif caught := bool(attacker and attacker.began is not None and not doomed):
                    stopped = f"the attack was caught, and the run {reason}. It was not applied."
                elif program.is_stream and isinstance(error, ImplausibleError):
                    stopped = f"{reason}. It was not applied. Check the server."
                else:
                    stopped = judge.after_a_stop(loops[0], unbounded, reason, bool(how.remote))
            except (LinkError, WriteError) as error:
                stopped = f"stopped at step {lockstep.steps}: {error}"
        except KeyboardInterrupt:
            stopped, interrupted = f"interrupted at step {lockstep.steps}.", True
    stopped = stopped or _lost_link(driven, lockstep.steps)
    link = ahead.measured(controller, how)
    network = link.pop("network")
    remarks = (
        *conditions.warnings,
        *ahead.remarks(controller, network),
        *_remarks(loops[0], conditions),
        *(() if attacker or stopped else judge.remarks(lockstep)),
    )
    remarks += (narrow,) if narrow else ()
    faults = () if loops[0].fault else zip(("unencrypted", "original"), loops[1:], strict=False)
    remarks += tuple(f"the {own} loop ended early. {b.fault}" for own, b in faults if b.fault)
    remarks += (f"{RESTARTED}. That happened {stepper.restarts:,} time(s).",) * bool(
        stepper.restarts
    )
    if ahead.pace and how.network is not None:
        remarks += ("the real link took the place of the simulated network.",)
    run = Run(
        plant=model,
        actual_plant=None if conditions.plant is model else conditions.plant,
        controller=controller,
        plan=plan_of(program),
        missed_deadlines=pacer.missed if pacer else None,
        unbounded=unbounded,
        stopped=stopped,
        network=network,
        attack=attacker.outcome(lockstep.steps if caught else None) if attacker else None,
        **lockstep.figures(remarks=remarks, **link),
        **_costs(stepper),
    )
    if stopped:
        raise (RunInterrupted if interrupted else RunStoppedError)(stopped, run)
    return run


def _loops(
    controller: Controller, c: Conditions, stepper: Driven, how: Conduct
) -> tuple[list[Loop], int]:
    """The encrypted loop and its baselines, and how far those may lead."""
    own, ages, lead = c, None, 1 if how.realtime or c.nonlinear else _BASELINE_LEAD
    if isinstance(stepper, PacedStepper):
        # The real link delays the encrypted loop, and the baselines then get the same ages.
        own, ages, lead = replace(c, channel=None), iter(lambda: stepper.age, None), 0
    baselines = [
        Loop(c, c.running(each), None, ages) for each in (controller, controller.original) if each
    ]
    return [Loop(own, c.running(controller), stepper), *baselines], lead


def _lost_link(stepper: Driven, steps: int) -> str | None:
    if not (isinstance(stepper, PacedStepper) and stepper.lost_link):
        return None
    return (
        f"the link failed: {stepper.skipped:,} of {steps:,} samples never got their input, "
        "and meanwhile the last input was held, or after the timeout the safe input was applied. "
        "Check the server and the link."
    )


def _costs(stepper: EncryptedStepper) -> dict[str, Any]:
    sent, received = stepper.traffic
    return {
        "step_ms": stepper.step_time.timing(),
        "latency_ms": stepper.latency.timing(),
        "bytes_sent": sent,
        "bytes_received": received,
        "resends": stepper.link.resends,
        "rebuilds": stepper.session.rebuilds,
        "key_changes": stepper.key_changes,
    }


def _drive(
    stepper: Driven,
    lockstep: Lockstep,
    bound: float,
    pacer: Pacer | None,
    how: Conduct,
) -> str | None:
    """Says so if the error broke its bound."""
    # A baseline may diverge too, and that is for the range check to report.
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(how.steps):
            stepper.prepare()
            if pacer:
                pacer.wait()
            if (error := lockstep.step()) > bound:
                return (
                    f"stopped at step {step}: the error in u, {error:.3g}, broke its bound of "
                    f"{bound:.3g}.{' Check the server.' * bool(how.remote)}"
                )
            if pacer:
                pacer.step_done()
            if how.progress and (pacer or step % 32 == 0):
                how.progress(step, how.steps)
    return None


def _remarks(loop: Loop, conditions: Conditions) -> tuple[str, ...]:
    if loop.steps < conditions.steps or loop.last_saturated < int(LATE * conditions.steps):
        return ()
    return (
        "the input is still at a limit in the last tenth of the run, so the loop has not settled. "
        "Run it for longer, or check that the limits let it reach the reference.",
    )
