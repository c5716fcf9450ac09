"""What is proved about a loop, from the numbers exactly as they are stored."""

from dataclasses import dataclass

import numpy as np

from plants import InfeasibleError, Plant
from synthesis._closed_loop import ClosedLoop
from synthesis._controller import Controller

REFERENCE_TOLERANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """The facts about one plant under one controller.

    Attributes
    ----------
    integer
        Whether `F` is an integer matrix.
    order
        Number of controller states.
    pole_radius
        A proved upper bound on the modulus of every closed-loop pole, hidden modes included.
    peak_sensitivity
        Largest gain from an output disturbance to the output; None if the loop is unstable.
    reference_change
        For a converted controller, the largest change of the frequency response from ``r`` to
        ``y``, relative to the original's peak.
    """

    integer: bool
    order: int
    pole_radius: float
    peak_sensitivity: float | None = None
    reference_change: float | None = None

    @property
    def stable(self) -> bool:
        """Whether the loop is proved internally stable."""
        return self.pole_radius < 1

    @property
    def holds(self) -> bool:
        """Whether `F` is integer, the loop is stable, and a conversion kept its response."""
        return self.integer and self.stable and (self.reference_change or 0) <= REFERENCE_TOLERANCE


def certify(plant: Plant, controller: Controller) -> Certificate:
    """Compute the certificate of a loop. An unstable loop gives one whose `holds` is false."""
    loop = ClosedLoop(plant, controller)
    if loop.pole_radius >= 1:
        return Certificate(
            integer=controller.is_integer, order=controller.order, pole_radius=loop.pole_radius
        )
    original = controller.original
    return Certificate(
        integer=controller.is_integer,
        order=controller.order,
        pole_radius=loop.pole_radius,
        peak_sensitivity=loop.peak(loop.response("noise", "measurement")),
        reference_change=reference_change(stable_loop(plant, original), loop) if original else None,
    )


def stable_loop(plant: Plant, controller: Controller) -> ClosedLoop:
    """Close the loop, and raise unless it is stable."""
    loop = ClosedLoop(plant, controller)
    if loop.pole_radius >= 1:
        raise InfeasibleError(
            f"the controller does not stabilise the plant: the closed-loop pole radius is "
            f"{loop.pole_radius:.6g}, and it must be below 1. Retune it, or design a new one."
        )
    return loop


def reference_change(before: ClosedLoop, after: ClosedLoop) -> float:
    angles = np.union1d(before.angles, after.angles)
    old, new = (loop.response("reference", "measurement")(angles) for loop in (before, after))
    change, size = np.abs(new - old).max(), np.abs(old).max()
    return float(change / size) if size else float(change > 0)
