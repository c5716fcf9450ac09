"""What every plan is made of: the controller's forms, and a model of each one's errors."""

from collections.abc import Callable
from dataclasses import replace

from cipherloop_core.arrays import Array
from encrypted_runtime.loop.conditions import sizes
from encrypted_runtime.planning.error_bound import ErrorModel, Exposure
from encrypted_runtime.planning.fixed_point import FixedPointModel
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.parameter_choice import Demand, choose
from encrypted_runtime.planning.program import Program
from encrypted_runtime.planning.propagation import Propagation, SignalPaths
from encrypted_runtime.planning.recurrence import Recurrence, recursive_form
from encrypted_runtime.planning.reencrypting import history_lengths, reencrypting_form
from plants import Plant
from synthesis import Controller
from synthesis.controllers.controller import integrators


def plan_for(
    controller: Controller,
    references: Array,
    loops: int,
    demand: Callable[[Recurrence], Demand],
    goal: Goal,
    lags: int | None = None,
) -> tuple[Program, Demand]:
    if goal.mode == "recursive":
        form = recursive_form(controller, references)
        forms = [form.concealed() if goal.hide_state_matrix else form]
    else:
        lengths = history_lengths(controller) if lags is None else [lags]
        forms = [reencrypting_form(controller, references, n) for n in lengths]
    plan, chosen = choose(forms, demand, goal, loops)
    return replace(
        plan, integrators=integrators(controller.F) if controller.is_integer else None
    ), chosen


def error_model(
    plant: Plant,
    recurrence: Recurrence,
    loop: Propagation,
    exposure: Exposure,
    floor: Array,
    goal: Goal,
) -> ErrorModel:
    paths = SignalPaths(loop, recurrence.gains, spliced=goal.rekey_every is not None)
    quantum = sizes("input_quantum", goal.input_quantum, plant.inputs, "input")
    model = FixedPointModel if goal.is_stream else ErrorModel
    return model(plant, recurrence, loop, paths, exposure, floor, goal, quantum)
