"""From a loop and what is known of its signals to a plan."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError, InputError
from encrypted_runtime.loop.conditions import Conditions, sizes
from encrypted_runtime.planning.error_bound import ErrorModel, Exposure
from encrypted_runtime.planning.options import Options
from encrypted_runtime.planning.parameter_choice import Demand, ToleranceError, choose
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.planning.propagation import Propagation, SignalPaths, of_recurrence
from encrypted_runtime.planning.recurrence import Recurrence, recursive_form
from encrypted_runtime.planning.reencrypting import history_lengths, reencrypting_form
from encrypted_runtime.planning.rehearsal import rehearse
from plants import Plant
from synthesis import Controller
from synthesis.certificate.proof import stable_loop
from synthesis.controllers.controller import integrators
from synthesis.controllers.regulator import regulator

# A real loop whose signals pass this multiple of the linear loop's is taken to be lost.
_LOST = 100


def plan_run(
    controller: Controller, conditions: Conditions, options: Options
) -> tuple[Plan, str | None]:
    """A plan from a rehearsal; and the reason, if there is one, why its bound does not apply."""
    plant = conditions.plant

    @cache
    def demand(lost_room: float, recurrence: Recurrence) -> Demand:
        loop = of_recurrence(plant, recurrence, conditions.steps)
        seen = rehearse(controller, conditions.linearized(), recurrence, loop, 1e100)
        if seen is None:
            raise InputError("the loop's signals overflow. Check the units of the initial state.")
        peaks, inputs = seen.peaks, seen.input_peaks
        if _nonlinearity(conditions, inputs):
            limit = _LOST * peaks.max()
            if conditions.quantum is not None:
                # A quantiser keeps even a loop at rest moving, by an amount of its own.
                limit += _LOST * (loop.sensor @ conditions.quantum).max()
            real = rehearse(controller, conditions, recurrence, loop, limit)
            # The two real loops can drift apart by more than any bound says, so leave more room.
            peaks = lost_room * peaks if real is None else 2 * np.maximum(peaks, real.peaks)
        exposure = seen.exposure
        if options.rekey_every is not None:
            # The gains' noise changes with each key, so a smooth signal no longer cancels it.
            exposure = Exposure.within(loop, seen.peaks[: -recurrence.rows], conditions.loops)
        model = _model(plant, recurrence, loop, exposure, seen.floor, options)
        return Demand(model, peaks, inputs, fixed=False)

    references = np.flatnonzero(conditions.reference.values.any(axis=0))
    attempt = partial(_choose, plant, controller, references, conditions.loops)
    try:
        plan, chosen = attempt(partial(demand, _LOST), options)
    except ToleranceError:
        if conditions.is_linear:
            raise
        # A loop that will be lost is better stopped early than not run at all.
        plan, chosen = attempt(partial(demand, 2), options)
    return plan, _nonlinearity(conditions, chosen.input_peaks + plan.error_bound)


def plan_ranges(
    plant: Plant, controller: Controller, y: Array, r: Array, u: Array, loops: int, options: Options
) -> Plan:
    """A plan for any signals within the given ranges, for any number of steps."""
    references = np.flatnonzero(r)

    @cache
    def demand(recurrence: Recurrence) -> Demand:
        loop, signals = of_recurrence(plant, recurrence, None), np.concatenate([y, r[references]])
        results = (
            u if recurrence.gives_input else _result_ranges(controller, recurrence, signals, u)
        )
        channels = np.concatenate([signals, u]) if recurrence.echo else signals
        exposure = Exposure.within(loop, channels, loops)
        model = _model(plant, recurrence, loop, exposure, np.zeros(len(loop.result)), options)
        return Demand(model, np.concatenate([channels, results]), u, fixed=True)

    return _choose(plant, controller, references, loops, demand, options)[0]


def _choose(
    plant: Plant,
    controller: Controller,
    references: Array,
    loops: int,
    demand: Callable[[Recurrence], Demand],
    options: Options,
) -> tuple[Plan, Demand]:
    stable_loop(plant, controller)
    if options.mode == "recursive":
        forms = [recursive_form(controller, references)]
    else:
        forms = [reencrypting_form(controller, references, n) for n in history_lengths(controller)]
    plan, chosen = choose(forms, demand, options, loops)
    return replace(
        plan, _integrators=integrators(controller.F) if controller.is_integer else None
    ), chosen


def _model(
    plant: Plant,
    recurrence: Recurrence,
    loop: Propagation,
    exposure: Exposure,
    floor: Array,
    options: Options,
) -> ErrorModel:
    paths = SignalPaths(loop.impulse, recurrence.gains, spliced=options.rekey_every is not None)
    quantum = sizes("input_quantum", options.input_quantum, plant.inputs, "input")
    return ErrorModel(plant, recurrence, loop, paths, exposure, floor, options.hide_gains, quantum)


def _nonlinearity(conditions: Conditions, input_peaks: Array) -> str | None:
    if conditions.nonlinear:
        return "the plant is nonlinear"
    if conditions.quantum is not None:
        return "the sensor is quantised"
    if conditions.saturation is not None and np.any(input_peaks[:, None] > conditions.saturation):
        return "the input saturates"
    return None


def _result_ranges(controller: Controller, recurrence: Recurrence, w: Array, u: Array) -> Array:
    """How large the states get that yield inputs within `u`, from a stable observer of them."""
    c, order = controller, controller.order
    gain = regulator(c.F.T.astype(float), c.H.T, np.eye(order), 1.0) if order else c.H
    if gain is None:
        raise InfeasibleError("the controller's state cannot be bounded. Use re-encrypting mode.")
    L, used = gain.T.reshape(order, len(u)), recurrence.references
    G, J = np.hstack([c.G, c.P[:, used]]), np.hstack([c.J, c.Q[:, used]])
    reached = np.hstack([(G + L @ J) * w, L * u, c.initial_state[:, None]])
    from_state, direct = np.split(recurrence.readout, [order], axis=1)
    total = np.abs(direct) @ w
    while np.abs(reached).max(initial=0) > 1e-9 * total.max():
        total, reached = total + np.abs(from_state @ reached).sum(axis=1), (c.F + L @ c.H) @ reached
    # The results share one scale, so the largest range costs nothing for the others.
    return np.full(len(total), max(1.001 * total.max(), 1e-9 * u.max()))
