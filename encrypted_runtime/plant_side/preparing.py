"""The controller that a run really uses, given the user's and the options about it."""

from contextlib import suppress
from dataclasses import dataclass

from cipherloop_core.errors import InputError
from cipherloop_core.threads import one_thread
from encrypted_runtime.loop.limits import Limits, OperatingPoint, point_of
from encrypted_runtime.options import WithinRanges
from encrypted_runtime.planning.for_ranges import Ranges, plan_ranges
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.program import Program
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


@dataclass(frozen=True, eq=False)
class RangedLoop:
    """A loop outside the simulation, as it will run."""

    plant: Plant
    controller: Controller
    rest: OperatingPoint
    limits: Limits | None
    ranges: Ranges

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
        return cls(plant, controller, rest, limits, ranges)

    @one_thread()
    def plan(self, goal: Goal, loops: int, held: bool, lags: int | None = None) -> Program:
        return plan_ranges(self.plant, self.controller, self.ranges, loops, goal, held, lags)
