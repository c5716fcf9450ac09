"""What is proved about a loop, from the numbers exactly as they are stored."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cipherloop_core.errors import InfeasibleError, InputError
from plants import Plant
from plants.foreign import System
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.figures import Certificate
from synthesis.certificate.margins import margins
from synthesis.controllers.controller import Controller
from synthesis.controllers.forms import as_loop


def certify(plant: Plant | System, controller: Controller | System) -> Certificate:
    """Compute the certificate of a loop. An unstable loop gives one whose `holds` is false."""
    plant, controller = as_loop(plant, controller)
    loop = ClosedLoop(plant, controller)
    certificate = describe(loop, controller)
    if controller.original is None or not certificate.stable:
        return certificate
    before = ClosedLoop(plant, controller.original)
    return replace(
        certificate,
        reference_change=reference_change(before, loop) if before.pole_radius < 1 else np.inf,
        baseline=describe(before, controller.original),
    )


def describe(loop: ClosedLoop, controller: Controller) -> Certificate:
    basics = Certificate(
        integer=controller.is_integer, order=controller.order, pole_radius=loop.pole_radius
    )
    if not basics.stable:
        return basics
    down, up, phase, delay = margins(loop, controller.dt)
    return replace(
        basics,
        peak_sensitivity=loop.peak(loop.response("noise", "measurement")),
        gain_margin_down=down,
        gain_margin_up=up,
        phase_margin_deg=phase,
        delay_margin_s=delay,
        noise_gain=loop.peak(loop.response("noise", "input")),
    )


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
        f"{loop.pole_radius:.6g}, and it must be below 1. {remedy}"
    )


def reference_change(before: ClosedLoop, after: ClosedLoop) -> float:
    angles = np.union1d(before.angles, after.angles)
    old, new = (loop.response("reference", "measurement")(angles) for loop in (before, after))
    if old.shape != new.shape:
        raise InputError(
            f"the controller takes {new.shape[2]} reference(s) and its original {old.shape[2]}. "
            "Give the original that it was converted from."
        )
    change, size = np.abs(new - old).max(), np.abs(old).max()
    return float(change / size) if size else float(change > 0)
