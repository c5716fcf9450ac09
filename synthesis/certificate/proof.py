"""What is proved about a loop, from the numbers exactly as they are stored."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cipherloop_core.errors import InfeasibleError, InputError
from plants import Plant
from plants.foreign import System
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.figures import certificate_html
from synthesis.certificate.margins import margins
from synthesis.controllers.controller import Controller
from synthesis.controllers.forms import as_loop

REFERENCE_TOLERANCE = 1e-6
_FRAGILE_PEAK = 4.0
_MUCH_WORSE = 1.5
_MUCH_NOISIER = 20.0


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """The facts about one plant under one controller. An unstable loop has only the first three.

    Attributes
    ----------
    integer
        Whether `F` is an integer matrix.
    order
        Number of controller states.
    pole_radius
        A proved upper bound on the modulus of every closed-loop pole, hidden modes included.
    peak_sensitivity
        Largest gain from an output disturbance to the output. 1.2 to 2 is a healthy loop.
    gain_margin_down, gain_margin_up
        The loop stays stable when the gain at one plant input is multiplied by a factor between
        these two.
    phase_margin_deg, delay_margin_s
        The least phase shift and delay at one plant input that make it unstable; may be infinite.
    noise_gain
        Largest gain from sensor noise to ``u``.
    reference_change
        For a converted controller, the largest change of the frequency response from ``r`` to
        ``y``, relative to the original's peak.
    baseline
        The same facts for the original controller, or for an unconstrained LQG design.
    """

    integer: bool
    order: int
    pole_radius: float
    peak_sensitivity: float | None = None
    gain_margin_down: float | None = None
    gain_margin_up: float | None = None
    phase_margin_deg: float | None = None
    delay_margin_s: float | None = None
    noise_gain: float | None = None
    reference_change: float | None = None
    baseline: "Certificate | None" = None

    @property
    def stable(self) -> bool:
        """Whether the loop is proved internally stable."""
        return self.pole_radius < 1

    @property
    def holds(self) -> bool:
        """Whether `F` is integer, the loop is stable, and a conversion kept its response."""
        return self.integer and self.stable and (self.reference_change or 0) <= REFERENCE_TOLERANCE

    @property
    def warnings(self) -> tuple[str, ...]:
        """Plain sentences on what an engineer should know before using the controller."""
        peak, notes = self.peak_sensitivity or 0, []
        usual = self.baseline.peak_sensitivity if self.baseline else None
        if peak > _FRAGILE_PEAK:
            notes.append(
                f"the loop is fragile: with a peak sensitivity of {peak:.3g}, a model error of "
                f"about {100 / peak:.2g}% can make it unstable."
            )
            if usual and peak <= _MUCH_WORSE * usual:
                notes[0] += f" The integer constraint is not the cause: without it, {usual:.3g}."
        if usual and peak > _MUCH_WORSE * usual:
            notes.append(
                f"the peak sensitivity is {peak / usual:.3g} times that without the integer "
                "constraint. A larger --pole-radius or --max-order, or slower sampling, may help."
            )
        usual_noise = self.baseline.noise_gain if self.baseline else None
        if usual_noise and (self.noise_gain or 0) > _MUCH_NOISIER * usual_noise:
            notes.append(
                f"sensor noise reaches u {(self.noise_gain or 0) / usual_noise:.3g} times more "
                "strongly than without the integer constraint. Check it against your sensor."
            )
        idle = abs(peak - 1) < 1e-3 and self.phase_margin_deg == np.inf
        if usual and idle and self.reference_change is None:
            notes.append(
                "the controller uses almost no feedback, as the plant meets the targets by itself. "
                "To reject disturbances, add --integral or lower --pole-radius."
            )
        return tuple(notes)

    def _repr_html_(self) -> str:
        return certificate_html(self)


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
