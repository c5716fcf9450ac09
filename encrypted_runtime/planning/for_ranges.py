"""A plan for any signals within declared ranges, for any number of steps."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from cipherloop_core.arrays import Array, per_signal
from cipherloop_core.errors import InfeasibleError, InputError
from encrypted_runtime.loop.limits import taking_the_cut
from encrypted_runtime.options import WithinRanges
from encrypted_runtime.planning.coarse import power_above
from encrypted_runtime.planning.demands import error_model, plan_for
from encrypted_runtime.planning.error_bound import Exposure
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.parameter_choice import Demand, ToleranceError
from encrypted_runtime.planning.program import Program
from encrypted_runtime.planning.propagation import of_recurrence
from encrypted_runtime.planning.recurrence import Recurrence
from encrypted_runtime.planning.responses import respond
from plants import Plant
from synthesis import Controller
from synthesis.certificate.instability import stable_loop
from synthesis.controllers.regulator import regulator

# A held controller is given room for so many steps of winding up, but for no more than the first
# of these multiples of the input's range that the tolerance allows.
_HELD_STEPS, _WINDUP_ROOM = 2000, (1024, 128, 16, 4)


@dataclass(frozen=True, eq=False)
class Ranges:
    """How far each measurement, reference and applied input gets from the operating point."""

    y: Array
    r: Array
    u: Array

    @classmethod
    def of(cls, controller: Controller, options: WithinRanges) -> "Ranges":
        inputs, outputs = controller.J.shape
        ranges = cls(
            per_signal("output_range", options.output_range, outputs, "output"),
            per_signal(
                "reference_range", options.reference_range, controller.references, "reference"
            ),
            per_signal("input_range", options.input_range, inputs, "input"),
        )
        if min(ranges.y.min(), ranges.u.min()) <= 0 or ranges.r.min() < 0:
            raise InputError(
                "a range is zero or negative. Give the largest magnitude of each signal."
            )
        return ranges


def plan_ranges(
    plant: Plant,
    controller: Controller,
    ranges: Ranges,
    loops: int,
    goal: Goal,
    held: bool = False,
    lags: int | None = None,
    delay: int = 0,
) -> Program:
    """If the actuator can be `held`, the controller takes the cut, and may want more than it gets.

    `lags` fixes the length of a re-encrypting controller's history. The loop must be stable with
    its inputs `delay` steps late.
    """
    if not delay:
        stable_loop(plant, controller)
    running = taking_the_cut(controller) if held and controller.L.any() else controller
    widened = power_above if goal.coarse else np.asarray

    def plan(wanted: Array) -> Program:
        r = np.append(ranges.r, wanted + ranges.u)[: running.references]
        references = np.flatnonzero(r)
        signals = np.concatenate([ranges.y, r[references]])

        @cache
        def demand(form: Recurrence) -> Demand:
            loop = of_recurrence(plant, form, None, delay)
            results = wanted
            if not form.ports.gives_input:
                results = widened(_result_ranges(running, form, signals, wanted))
            channels = np.concatenate([signals, wanted]) if form.echo else signals
            exposure = Exposure.within(loop, channels, loops)
            model = error_model(plant, form, loop, exposure, np.zeros(len(loop.result)), goal)
            return Demand(model, np.concatenate([channels, results]), ranges.u, fixed=True)

        return plan_for(running, references, loops, demand, goal, lags)[0]

    if held:
        most = widened(_wanted_while_held(controller.original or controller, ranges))
        for room in _WINDUP_ROOM:
            with suppress(ToleranceError):
                return plan(np.clip(most, ranges.u, room * ranges.u))
    return plan(ranges.u)


def _wanted_while_held(c: Controller, ranges: Ranges) -> Array:
    """The 1-norm of ``x+ = (F - L H) x + (G - L J) y + (P - L Q) r + L applied``, seen by H."""
    direct = np.hstack([c.J * ranges.y, c.Q * ranges.r, np.zeros((len(c.H),) * 2)])
    reached = np.hstack([c.G * ranges.y, c.P * ranges.r, c.L * ranges.u]) - c.L @ direct
    reached, F = np.column_stack([reached, c.initial_state]), c.F - c.L @ c.H
    total = np.abs(direct).sum(axis=1)
    for _ in range(_HELD_STEPS):
        if np.any(total > 1e50):
            break
        total, reached = total + np.abs(c.H @ reached).sum(axis=1), F @ reached
    return np.asarray(1.01 * total)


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
    system = np.block(
        [[c.F + L @ c.H, reached], [from_state, np.zeros((len(direct), reached.shape[1]))]]
    )
    total = np.abs(direct) @ w + respond(system, order, None).norms.sum(axis=1)
    # The results share one scale, so the largest range costs nothing for the others.
    return np.full(len(total), max(1.001 * total.max(), 1e-9 * u.max()))
