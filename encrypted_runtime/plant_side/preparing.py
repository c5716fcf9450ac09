"""The controller that a run really uses, given the user's and the options about it."""

from contextlib import suppress

from cipherloop_core.errors import InputError
from plants import Plant
from synthesis import Controller, convert, with_anti_windup
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.figures import REFERENCE_TOLERANCE
from synthesis.certificate.proof import reference_change
from synthesis.controllers.controller import require_compatible
from synthesis.controllers.joint import JointSystem
from synthesis.controllers.matching import matching_anti_windup


def prepared(
    plant: Plant, c: Controller, anti_windup: bool, generic: bool, limited: bool
) -> Controller:
    for checked in filter(None, (c, c.original)):
        require_compatible(plant, checked)
    if anti_windup:
        c = with_anti_windup(plant, c)
    if generic and not c.is_generic:
        return convert(plant, c.original or c, generic=True).controller
    if limited and c.original and not c.L.any():
        # A version 1 file has no L, without which a conversion strays from its original at a limit.
        before, after = ClosedLoop(plant, c.original), ClosedLoop(plant, c)
        if before.pole_radius < 1 and reference_change(before, after) <= REFERENCE_TOLERANCE:
            with suppress(InputError):
                return matching_anti_windup(c, JointSystem(plant, c.original))
    return c
