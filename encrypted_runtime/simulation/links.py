"""What lies between a run's plant and its evaluator: a simulated network, a real link, or both."""

from array import array
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cipherloop_core.errors import InputError
from encrypted_runtime.loop.conditions import Conditions
from encrypted_runtime.network.channel import Channel, as_network
from encrypted_runtime.network.stability import NetworkedLoop
from encrypted_runtime.network.verdict import NetworkVerdict, anti_windup_warnings, judge
from encrypted_runtime.planning.for_a_run import plan_run
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.link_trial import require_pace
from encrypted_runtime.plant_side.paced import Pace
from encrypted_runtime.plant_side.preparing import needs_way_back, plan_on_network
from encrypted_runtime.plant_side.real_link import pace_of
from encrypted_runtime.plant_side.stepper import round_trip_s
from encrypted_runtime.plant_side.terminals import Terminals
from encrypted_runtime.simulation.options import Conduct
from encrypted_runtime.simulation.waiting import Waiting
from plants import Plant
from synthesis import Controller

UNFORESEEN = "a real link's delays are not known ahead"
# For the same reason, the ranges are this much wider than at the link's usual delay.
_LINK_ROOM = 4


@dataclass(eq=False)
class Prospect:
    """A run's plan, and what is known before its first step. `delays_s` gathers a real link's."""

    program: Program
    unbounded: str | None
    conditions: Conditions
    verdict: NetworkVerdict | None = None
    pace: Pace | None = None
    delays_s: "array[float]" = field(default_factory=lambda: array("d"))

    def measured(self, controller: Controller, how: Conduct) -> dict[str, Any]:
        """After the run: its `network` verdict, and the `Details` that concern the link."""
        c, verdict, waiting = self.conditions, self.verdict, None
        delays_s = np.array(self.delays_s) if self.delays_s else None
        if self.pace and c.channel and delays_s is not None and not np.isnan(delays_s).all():
            channel = replace(c.channel, delay_s=0.0, trace=delays_s)
            verdict = judge(NetworkedLoop(c.plant, controller, channel))
        elif delays_s is not None and not self.pace:
            address = getattr(how.remote, "address", "the server")
            if not self.program.waits:
                # Had the plant not waited, what follows a slow message would have queued behind it.
                beats_s = c.plant.dt * np.arange(len(delays_s))
                delays_s = np.maximum(np.maximum.accumulate(delays_s + beats_s) - beats_s, delays_s)
            waiting = Waiting(
                c.plant, controller, np.array(self.delays_s), delays_s, self.program.waits, address
            )
        return {"network": verdict, "delays_s": delays_s, "waiting": waiting}

    def remarks(self, controller: Controller, verdict: NetworkVerdict | None) -> list[str]:
        if not (verdict and self.conditions.limits):
            return []
        return anti_windup_warnings(controller, verdict.details.channel)


def pace_for(conditions: Conditions, how: Conduct) -> Pace | None:
    """It is quick, and refuses what cannot run against a deadline."""
    c = conditions
    if how.deadline_s and c.plant.D.any():
        raise InputError(
            "this plant's y depends on the same step's u, which a real link cannot bring in time. "
            "Give the plant a delay, or simulate the network instead of giving a deadline."
        )
    asked = (
        replace(how, on_missing="zero") if how.deadline_s and c.channel and c.channel.zero else how
    )
    first = np.repeat(c.initial_input, c.loops, axis=1)
    return pace_of(asked, Terminals(c.rest, c.limits, c.loops), c.plant.dt, first)


def foresee(
    model: Plant, controller: Controller, c: Conditions, goal: Goal, how: Conduct, room: float
) -> Prospect:
    """The ranges are `room` times as wide as the run needs."""
    pace, bandwidth_mbps = pace_for(c, how), None
    if pace:
        assert how.remote
        trip_s, room = round_trip_s(how.remote), room * _LINK_ROOM
        require_pace(trip_s, c.plant.dt, needs_way_back(controller, goal))
        zero = pace.missing is not None
        c = replace(c, channel=Channel(c.plant.dt, pace.deadline_s, trip_s, zero=zero))
    elif how.network is not None:
        bandwidth_mbps = as_network(how.network).bandwidth_mbps
    if c.channel is None:
        return Prospect(*plan_run(model, controller, c, goal, how.planning_progress, room), c)

    def plan(verdict: NetworkVerdict) -> tuple[Program, Prospect]:
        loop, falls = verdict.details, verdict.stable is False
        on_it = replace(c, channel=loop.channel, lag=0 if falls else loop.usual_lag())
        program, unbounded = plan_run(
            model, controller, on_it, goal, how.planning_progress, room, falls
        )
        unbounded = unbounded if falls or not pace else UNFORESEEN
        return program, Prospect(program, unbounded, on_it, verdict, pace)

    loop = NetworkedLoop(c.plant, controller, c.channel)
    return plan_on_network(loop, goal, bandwidth_mbps, plan)
