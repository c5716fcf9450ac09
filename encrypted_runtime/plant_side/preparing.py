"""The controller that a run really uses, given the user's and the options about it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from cipherloop_core.errors import InfeasibleError, InputError
from cipherloop_core.threads import one_thread
from encrypted_runtime.loop.limits import Limits, OperatingPoint, point_of
from encrypted_runtime.network.channel import Channel, as_network
from encrypted_runtime.network.leeway import Leeway
from encrypted_runtime.network.options import Network
from encrypted_runtime.network.stability import NetworkedLoop
from encrypted_runtime.network.verdict import NetworkVerdict, judge
from encrypted_runtime.options import WithinRanges
from encrypted_runtime.planning.for_ranges import Ranges, plan_ranges
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.schemes import message_bytes
from plants import Plant
from synthesis import Controller, convert, with_anti_windup
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.figures import REFERENCE_TOLERANCE
from synthesis.certificate.proof import reference_change
from synthesis.controllers.controller import require_compatible
from synthesis.controllers.forms import as_loop
from synthesis.controllers.joint import JointSystem
from synthesis.controllers.matching import matching_anti_windup
from synthesis.options import Shaping

_Planned = TypeVar("_Planned")


def prepared(plant: Plant, c: Controller, options: Shaping, limited: bool) -> Controller:
    for checked in filter(None, (c, c.original)):
        require_compatible(plant, checked)
    if options.anti_windup:
        c = with_anti_windup(plant, c)
    if options.generic and not c.is_generic:
        return convert(plant, c.original or c, generic=True).controller
    if limited and c.original and not c.L.any():
        # A version 1 file has no L, without which a conversion strays from its original at a limit.
        before, after = ClosedLoop(plant, c.original), ClosedLoop(plant, c)
        if before.pole_radius < 1 and reference_change(before, after) <= REFERENCE_TOLERANCE:
            with suppress(InputError):
                return matching_anti_windup(c, JointSystem(plant, c.original))
    return c


def needs_way_back(controller: Controller, goal: Goal) -> bool:
    """As `Program.waits` will say."""
    return goal.mode == "reencrypt" and bool(controller.H.any())


def plan_on_network(
    loop: NetworkedLoop,
    goal: Goal,
    bandwidth_mbps: float | None,
    plan: Callable[[NetworkVerdict], tuple[Program, _Planned]],
) -> _Planned:
    """The plan depends on the delay, and with a bandwidth the delay on the plan's ciphertexts."""
    channel = replace(loop.channel, waits=needs_way_back(loop.controller, goal))
    while True:
        verdict = judge(loop.on(channel))
        program, planned = plan(verdict)
        if not bandwidth_mbps or (verdict.stable is False and any(channel.sending_s)):
            return planned
        needed_s = 8e-6 * np.array(message_bytes(program)) / bandwidth_mbps
        if np.all(needed_s <= channel.sending_s):
            return planned
        out_s, back_s = np.maximum(needed_s, channel.sending_s).tolist()
        channel = replace(channel, sending_s=(out_s, back_s))


@dataclass(frozen=True, eq=False)
class RangedLoop:
    """A loop outside the simulation, as it will run."""

    plant: Plant
    controller: Controller
    rest: OperatingPoint
    limits: Limits | None
    ranges: Ranges
    network: Network | None

    @classmethod
    def of(cls, options: WithinRanges, limited: bool) -> "RangedLoop":
        """If it is `limited`, its input may be cut off although it has no limits of its own."""
        point = point_of(options.plant, options.operating_point)
        plant, controller = as_loop(options.plant, options.controller)
        rest = OperatingPoint.of(point, plant, controller.references)
        limits, ranges = Limits.of(plant, rest.u, options), Ranges.of(controller, options)
        if limits:
            limits.require_within(ranges.u)
        controller = prepared(plant, controller, options, limited or limits is not None)
        network = None if options.network is None else as_network(options.network)
        return cls(plant, controller, rest, limits, ranges, network)

    @one_thread()
    def plan(
        self, goal: Goal, loops: int, held: bool, lags: int | None = None
    ) -> tuple[Program, Channel | None]:
        """Also the network as that program meets it. A loop that is not stable there is refused."""
        plan = partial(
            plan_ranges, self.plant, self.controller, self.ranges, loops, goal, held, lags
        )
        if self.network is None:
            return plan(), None

        def on_it(verdict: NetworkVerdict) -> tuple[Program, tuple[Program, Channel | None]]:
            if not verdict.stable:
                raise InfeasibleError(verdict.failure or verdict.warnings[0])
            program = plan(verdict.details.usual_lag())
            return program, (program, verdict.details.channel)

        loop = NetworkedLoop(self.plant, self.controller, Channel.of(self.network, self.plant.dt))
        return plan_on_network(loop, goal, self.network.bandwidth_mbps, on_it)

    @one_thread()
    def leeway(self) -> Leeway:
        return Leeway.of(self.plant, self.controller, self.limits is not None)
