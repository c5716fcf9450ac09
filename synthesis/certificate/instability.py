"""Refuse a loop that is not stable, and name the likely cause."""

from contextlib import suppress
from dataclasses import replace

from cipherloop_core.display import radius_text
from cipherloop_core.errors import CipherloopError, InfeasibleError, InputError
from plants import Plant
from plants.realization.sampling import RULE_NAMES
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.controllers.controller import Controller

# The rules that keep a stable controller stable and add no lag, the more accurate first.
_SAFER_RULES = ("tustin", "backward")


def stable_loop(plant: Plant, controller: Controller) -> ClosedLoop:
    """Close the loop, and raise unless it is stable."""
    loop = ClosedLoop(plant, controller)
    if loop.pole_radius < 1:
        return loop
    remedy = (
        _by_another_rule(plant, controller)
        or _by_the_other_sign(plant, controller)
        or "Retune it, or design a new one."
    )
    raise InfeasibleError(
        f"the controller does not stabilise the plant: the closed-loop pole radius is "
        f"{radius_text(loop.pole_radius)}, and it must be below 1. {remedy}"
    )


def _by_another_rule(plant: Plant, controller: Controller) -> str:
    recipe = controller.recipe
    if recipe is None:
        return ""
    for rule in _SAFER_RULES:
        if not (
            blamed := [RULE_NAMES[used] for used in dict.fromkeys(recipe.rules) if used != rule]
        ):
            continue
        # An unfiltered derivative, or part of a sample of delay, allows only some rules.
        with suppress(CipherloopError):
            radius = ClosedLoop(plant, recipe.resample(rule)).pole_radius
            if radius < 1:
                instead = f" in place of {' and '.join(recipe.overriding)}" * bool(
                    recipe.overriding
                )
                return (
                    f"It was sampled by {' and '.join(blamed)}, and under {RULE_NAMES[rule]} the "
                    f"same gains are stable, with a radius of {radius_text(radius)}. Sample it by "
                    f'that rule: sampling = "{rule}"{instead}.'
                )
    return ""


def _by_the_other_sign(plant: Plant, controller: Controller) -> str:
    with suppress(InputError):
        if ClosedLoop(plant, replace(controller, G=-controller.G, J=-controller.J)).pole_radius < 1:
            return (
                "It does with the opposite sign, so negate it: F, G, H, J give u with no minus "
                "sign, while num, den, PID gains and A, B, C, D mean u = C(r - y)."
            )
    return ""
