"""A plan for one run, from rehearsals of it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from encrypted_runtime.loop.conditions import LATE, Conditions
from encrypted_runtime.planning.demands import error_model, plan_for
from encrypted_runtime.planning.error_bound import Exposure
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.parameter_choice import HEADROOM, Demand, ToleranceError
from encrypted_runtime.planning.program import Program
from encrypted_runtime.planning.propagation import Propagation, of_recurrence
from encrypted_runtime.planning.recurrence import Recurrence
from encrypted_runtime.planning.rehearsal import Rehearsal, rehearse
from encrypted_runtime.planning.saturation import amplification, cut_response
from plants import Plant
from synthesis import Controller
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.instability import stable_loop

UNSTABLE = "the loop is unstable on the actual plant"
FALLS = "the loop is not stable on the network"

# A real loop is taken to be lost if its outputs pass this multiple of the linear loop's, and still
# grow in the last tenth of the run.
_LOST = 100
# Two real loops can drift apart by more than any bound says, so their ranges get this much room.
_ROOM = 2
_OVERFLOW = 1e100
# A proof under saturation assumes its own result, so it is tried with so many ever wider guesses.
_WIDENINGS = 4
# A signal that stays at zero still gets this share of the largest range, as room for errors.
_LEAST_RANGE = 1e-3
# With no tolerance given, y is also kept within this share of the reference if it can be.
_OUTPUT_SHARE = 5e-3
# Errors wind up with the controller. Where nothing bounds that, they are made this much smaller.
_UNPROVED_MARGIN = 10

_Progress: TypeAlias = Callable[[int, int], None] | None
_Asks: TypeAlias = Callable[[Goal, Recurrence], Demand]


def plan_run(
    model: Plant,
    controller: Controller,
    conditions: Conditions,
    goal: Goal,
    progress: _Progress,
    room: float = 1,
    falls: bool = False,
) -> tuple[Program, str | None]:
    """A plan; and the reason, if there is one, why its bound does not apply.

    The `model` stands in for a plant that the controller cannot hold, or that `falls` on the
    network. The ranges are `room` times as wide as the run needs.
    """
    winds_up, controller = (
        not (controller.original or controller).L.any(),
        conditions.running(controller),
    )
    unstable = falls or (
        conditions.plant is not model
        and not conditions.lag
        and ClosedLoop(conditions.plant, controller).pole_radius >= 1
    )
    if not conditions.lag:
        stable_loop(model if unstable else conditions.plant, controller)
    planner = _Planner(controller, conditions.on(model) if unstable else conditions, progress, room)
    # A loop that will be lost is better stopped early than not run at all.
    demands: list[_Asks] = [partial(planner.unrehearsed, room) for room in (_LOST, _ROOM)]
    if not unstable:
        demands = [planner.rehearsed, *([] if conditions.is_linear else demands)]
    plan, chosen = planner.first_plan(demands, goal)
    if unstable:
        return plan, FALLS if falls else UNSTABLE
    aim, form = plan.tolerance, chosen.model.recurrence
    if goal.tolerance is None and conditions.reference.values.any():
        allowed = _OUTPUT_SHARE * np.abs(conditions.reference.values).max()
        aim = min(aim, plan.guaranteed * allowed / (plan.output_bound + 1e-300))
    unbounded = None
    if conditions.nonlinear:
        unbounded = "the plant is nonlinear"
    elif conditions.quantum is not None:
        unbounded = "the sensor is quantised"
    elif conditions.varies:
        unbounded = "the network's delay varies, or it loses inputs"
    elif planner.may_saturate(planner.linear(form)[1], plan.guaranteed):
        with suppress(ToleranceError):
            if proved := planner.under_saturation(form, replace(goal, tolerance=aim)):
                return replace(proved, tolerance=plan.tolerance), None
        aim, unbounded = aim / (_UNPROVED_MARGIN if winds_up else 1), "the input saturates"
    if aim < plan.guaranteed:
        with suppress(ToleranceError):
            finer = planner.plan(demands[0], replace(goal, tolerance=aim))[0]
            plan = replace(finer, tolerance=plan.tolerance)
    if not unbounded:
        plan = replace(plan, worst_case_error=planner.worst_case(form, plan))
    return plan, unbounded


class _Planner:
    def __init__(
        self, controller: Controller, conditions: Conditions, progress: _Progress, room: float
    ) -> None:
        self._room = room
        self._controller, self._conditions, self._progress = controller, conditions, progress
        given = np.flatnonzero(conditions.reference.values.any(axis=0))
        own = len(conditions.rest.r)
        # The cut is sent at every step, so that the server cannot tell when it is zero.
        self._cuts = controller.references - own
        self._references = np.append(given, own + np.arange(self._cuts))
        self.linear, self._real = cache(self._linear), cache(self._rehearse_real)

    def plan(self, demand: _Asks, goal: Goal) -> tuple[Program, Demand]:
        asked = cache(partial(demand, goal))
        return plan_for(self._controller, self._references, self._conditions.loops, asked, goal)

    def first_plan(self, demands: Sequence[_Asks], goal: Goal) -> tuple[Program, Demand]:
        for demand in demands[:-1]:
            with suppress(ToleranceError):
                return self.plan(demand, goal)
        return self.plan(demands[-1], goal)

    def rehearsed(self, goal: Goal, form: Recurrence) -> Demand:
        """For the real loop's signals, whose errors spread as in the linear one."""
        seen = self.linear(form)[1]
        if not self._is_real(form):
            return self.unrehearsed(1, goal, form)
        if not (real := self._real(form)):
            return self.unrehearsed(_LOST, goal, form)
        peaks = _ROOM * np.maximum(self._with_cuts(form, seen), real.peaks)
        return self._demand(goal, form, peaks, [seen, real])

    def unrehearsed(self, room: float, goal: Goal, form: Recurrence) -> Demand:
        """For `room` times the linear loop's signals, and any cuts within their ranges."""
        loop, seen = self.linear(form)
        peaks = self._with_cuts(form, seen)
        within = Exposure.within(loop, peaks[: -form.rows], self._conditions.loops)
        cuts = (peaks > seen.peaks)[: -form.rows]
        with_cuts = replace(seen, exposure=Exposure(within.peak * cuts, within.energy * cuts))
        return self._demand(goal, form, room * peaks, [with_cuts, seen])

    def _demand(self, goal: Goal, form: Recurrence, peaks: Array, runs: list[Rehearsal]) -> Demand:
        (loop, seen), c = self.linear(form), self._conditions
        exposures = [run.exposure for run in runs]
        if goal.rekey_every is not None or form.hidden:
            # The gains' noise changes with each key or step, so a smooth signal no longer cancels
            # it.
            exposures += [Exposure.within(loop, run.peaks[: -form.rows], c.loops) for run in runs]
        exposure = Exposure(
            np.max([e.peak for e in exposures], axis=0),
            np.max([e.energy for e in exposures], axis=0),
        )
        model = error_model(c.plant, form, loop, exposure, seen.floor, goal)
        peaks = peaks if c.is_linear else _not_all_zero(peaks, goal)
        return Demand(model, self._room * peaks, runs[-1].input_peaks, fixed=False)

    def may_saturate(self, seen: Rehearsal, error: float) -> bool:
        limits = self._conditions.limits
        if limits is None:
            return False
        low, high, slew = (part[:, None] for part in seen.input_span)
        too_fast = limits.slew is not None and np.any(slew + 2 * error > limits.slew)
        return bool(
            too_fast or np.any(low - error < limits.low) or np.any(high + error > limits.high)
        )

    def under_saturation(self, form: Recurrence, goal: Goal) -> Program | None:
        """A plan whose bound holds through the rehearsed saturation, if one can be proved."""
        tolerance = goal.tolerance
        assert tolerance
        factor = self._amplification(form, tolerance)
        if not factor < _OVERFLOW:
            return None
        demand = partial(self._near_the_rehearsal, tolerance)
        plan = self.plan(demand, replace(goal, tolerance=tolerance / factor))[0]
        worst = self.worst_case(form, plan)
        if plan.distrust_server and plan.worst_case_error:
            worst = factor * plan.worst_case_error
        bound = factor * plan.error_bound
        return replace(plan, tolerance=tolerance, error_bound=bound, worst_case_error=worst)

    def worst_case(self, form: Recurrence, plan: Program) -> float | None:
        """The plan's figure for a dishonest server, through the saturation that one could cause."""
        worst = room = plan.worst_case_error or 0
        if not worst or not self.may_saturate(self.linear(form)[1], worst):
            return plan.worst_case_error
        for _ in range(_WIDENINGS):
            room *= _ROOM
            if (needed := worst * self._amplification(form, room)) <= room:
                return needed
            if not (room := needed) < _OVERFLOW:
                break
        return None

    def _amplification(self, form: Recurrence, tolerance: float) -> float:
        c, real = self._conditions, self._real(form)
        assert c.limits
        if not real or real.wanted is None or c.limits.slew is not None or c.plant.D.any() or c.lag:
            return np.inf
        response = cut_response(c.plant, self._controller, self._cuts > 0, len(real.wanted))
        return amplification(response, real.wanted, c.limits, tolerance)

    def _near_the_rehearsal(self, tolerance: float, goal: Goal, form: Recurrence) -> Demand:
        """For the real loop's signals, and how far cuts that differ by `tolerance` move them."""
        loop, real, c = self.linear(form)[0], self._real(form), self._conditions
        assert real
        peaks = _not_all_zero(self._with_cuts(form, real), goal)
        end = form.outputs + len(form.references)
        cuts = np.zeros(form.gains.shape[2])
        cuts[end - self._cuts : end] = tolerance
        moved = (
            loop.actuator.sum(axis=1) * tolerance
            + loop.result @ np.abs(form.gains).sum(axis=0) @ cuts
        )
        model = error_model(c.plant, form, loop, real.exposure, _ROOM * real.floor, goal)
        strays = np.append(model.channel_signals @ moved + cuts, moved[-form.rows :])
        ranges = self._room * (HEADROOM * np.maximum(peaks, _LEAST_RANGE * peaks.max()) + strays)
        # The gains' noise changes with each key or step, so a smooth signal no longer cancels it.
        changes = goal.rekey_every is not None or form.hidden
        more = Exposure.within(loop, (ranges if changes else strays)[: -form.rows], c.loops)
        peak = more.peak + real.exposure.peak * (not changes)
        model = replace(model, exposure=Exposure(peak, c.loops * peak**2))
        return Demand(model, ranges, real.input_peaks, fixed=True)

    def _with_cuts(self, form: Recurrence, seen: Rehearsal) -> Array:
        """The peaks, with room for a cut as large as the input."""
        peaks, end = seen.peaks.copy(), form.outputs + len(form.references)
        if self._cuts:
            peaks[end - self._cuts : end] = np.maximum(
                peaks[end - self._cuts : end], seen.input_peaks
            )
        return peaks

    def _is_real(self, form: Recurrence) -> bool:
        c = self._conditions
        return (
            bool(c.nonlinear)
            or c.quantum is not None
            or c.varies
            or self.may_saturate(self.linear(form)[1], 0)
        )

    def _linear(self, form: Recurrence) -> tuple[Propagation, Rehearsal]:
        c = self._conditions
        loop = of_recurrence(c.plant, form, c.steps, c.lag)
        seen = rehearse(self._controller, c.linearized(), form, loop, _OVERFLOW, self._progress)
        if seen is None:
            raise InputError("the loop's signals overflow. Check the units of the initial state.")
        return loop, seen

    def _rehearse_real(self, form: Recurrence) -> Rehearsal | None:
        """None if the loop is lost."""
        (loop, seen), c = self.linear(form), self._conditions
        usual = seen.peaks.max()
        if c.quantum is not None:
            # A quantiser keeps even a loop at rest moving, by an amount of its own.
            usual += (loop.sensor @ c.quantum).max()
        forced = np.zeros(len(loop.actuator))
        if c.limits:
            # So do limits that keep the input away from rest, or a slow actuator that starts away.
            away = np.abs(c.limits.nearest_rest) + np.abs(c.initial_input)
            forced = loop.actuator @ away[:, 0]
        usual += forced.max()
        # A plant that depends on the time may move far although its linearisation stays at rest.
        usual = max(usual, _LEAST_RANGE * np.abs(np.append(c.rest.u, c.rest.y)).max())
        real = rehearse(
            self._controller, c, form, loop, _LOST**4 * usual or _OVERFLOW, self._progress
        )
        # An integrator that winds up loses nothing, so only the outputs count.
        outputs = max(seen.peaks[: form.outputs].max(), usual / _LOST)
        outputs += forced[c.plant.inputs :][: form.outputs].max()
        grows = real and usual and real.peaks[: form.outputs].max() > _LOST * outputs
        if real and grows and (real.cut_short or real.peak_step > LATE * c.steps):
            return None
        return real


def _not_all_zero(peaks: Array, goal: Goal) -> Array:
    """A loop at rest still needs room for errors that add up at a limit."""
    return peaks if peaks.any() else np.full(len(peaks), (goal.tolerance or 1e-6) / _LEAST_RANGE)
