"""Refuse a loop that is not stable, and name the likely cause."""

from contextlib import suppress
from dataclasses import replace

from cipherloop_core.display import radius_text
from cipherloop_core.errors import InfeasibleError, InputError
from plants import Plant
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.controllers.controller import Controller


def stable_loop(plant: Plant, controller: Controller) -> ClosedLoop:
    """Close the loop, and raise unless it is stable."""
    loop = ClosedLoop(plant, controller)
    if loop.pole_radius < 1:
        return loop
    remedy = "Retune it, or design a new one."
    with suppress(InputError):
        if ClosedLoop(plant, replace(controller, G=-controller.G, J=-controller.J)).pole_radius < 1:
            remedy = (
                "It does with the opposite sign, so negate it: F, G, H, J give u with no minus "
                "sign, while num, den, PID gains and A, B, C, D mean u = C(r - y)."
            )
    raise InfeasibleError(
        f"the controller does not stabilise the plant: the closed-loop pole radius is "
        f"{radius_text(loop.pole_radius)}, and it must be below 1. {remedy}"
    )
