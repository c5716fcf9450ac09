"""Convert a given controller to an integer one with the same reference response."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from flint import fmpq_poly
from numpy.typing import ArrayLike

from cipherloop_core.arrays import as_vector
from cipherloop_core.display import radius_text
from cipherloop_core.errors import InfeasibleError
from cipherloop_core.threads import one_thread
from plants import Plant
from plants.foreign import System
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.figures import REFERENCE_TOLERANCE
from synthesis.certificate.proof import certify, reference_change, stable_loop
from synthesis.controllers.controller import Controller
from synthesis.controllers.forms import as_loop
from synthesis.controllers.fractions import (
    controller_fraction,
    describe_roots,
    integer_factor,
    nearly_integer_factor,
    plant_fraction,
    shared_roots,
)
from synthesis.paper import controllers as paper
from synthesis.reference import match_transient
from synthesis.request import Design, Progress, Request
from synthesis.search.conversion_space import ConversionSpace
from synthesis.search.over_orders import Outcome, degrees_between, search

ADDED_POLE_RADIUS = 0.9


@one_thread()
def convert(
    plant: Plant | System,
    controller: Controller | System,
    *,
    pole_radius: float | None = None,
    max_order: int | None = None,
    plant_state: ArrayLike | None = None,
    method: Literal["search", "paper"] = "search",
    initial_poles: Sequence[complex] | None = None,
    progress: Progress | None = None,
) -> Design:
    """Convert a stabilising single-loop controller to one whose `F` is an integer matrix.

    The response from ``r`` to ``y`` stays exactly as it was. The search also keeps the integer
    factors of the denominator, such as an integrator, and stays near the original's sensitivity.
    A controller that is already integer comes back unchanged. A python-control or SciPy controller
    means ``u = C(r - y)``; a continuous one is sampled at the plant's period by Tustin's rule.

    Parameters
    ----------
    pole_radius
        Every closed-loop pole lies within it. The original loop's poles stay, so it cannot be
        less than their radius. The search's default is that radius, or 0.9 if that is larger.
    max_order
        The most controller states.
    plant_state
        The new controller starts so that, from this state of the plant, the transient is the
        original's. By default the plant is at rest.
    method
        The lattice search, or the paper's Algorithm 2, which is also the search's last resort.
    initial_poles
        For the paper's method, the roots of the initial alpha.
    progress
        Called with (done, total) as the search goes on.

    Raises
    ------
    InfeasibleError
        If the controller does not stabilise the plant, or no certified conversion is found.
    """
    plant, controller = as_loop(plant, controller)
    request = Request.of(plant, pole_radius, max_order, method, initial_poles)
    start = np.zeros(plant.order) if plant_state is None else plant_state
    start = as_vector("the plant's initial state", start, plant.order, "state of the plant")
    before = stable_loop(plant, controller)
    if (pole_radius or 1) < before.pole_radius:
        raise InfeasibleError(
            f"pole radius {pole_radius} is out of reach: a conversion keeps the original loop's "
            f"poles, whose radius is {radius_text(before.pole_radius)}. Raise --pole-radius, or "
            "use design."
        )
    if controller.is_integer and controller.order <= request.max_order:
        certificate = certify(plant, controller)
        return Design(
            plant=plant,
            controller=controller,
            certificate=certificate,
            baseline=controller.original,
            method="unchanged",
        )
    if plant.D.shape != (1, 1):
        raise InfeasibleError(
            f"only single loops can be converted, and this plant has {plant.inputs} input(s) and "
            f'{plant.outputs} output(s). Run the controller as it is with mode = "reencrypt", or '
            "design a new one."
        )
    radius = pole_radius or (
        1.0 if request.by_paper else max(ADDED_POLE_RADIUS, before.pole_radius)
    )

    def accept(candidate: Controller) -> Controller | None:
        if plant.D.any() and candidate.J.any():
            return None
        after = ClosedLoop(plant, candidate)
        # The original's poles move a little when the new gains are rounded to doubles.
        limit = radius if pole_radius else radius + 1e-6 * (1 - radius)
        if after.pole_radius > limit or after.pole_radius >= 1:
            return None
        return candidate if reference_change(before, after) <= REFERENCE_TOLERANCE / 2 else None

    (Dp, Np), original = plant_fraction(plant), controller_fraction(controller)
    kept = _kept_factor(original.denominator, Np)
    outcome, converted, trace = None, None, None
    if not request.by_paper:
        outcome = Outcome()
        if kept == original.denominator and 0 < kept.degree() <= request.max_order:
            converted = accept(original.realize(plant.dt, ""))
        strict = bool(plant.D.any() or not controller.J.any())
        if converted is None:
            edge = min(radius, 1 - 1e-6)
            space = ConversionSpace(Dp, Np, original, kept, edge, strict, plant.dt)
            if request.max_order < space.least_order:
                raise InfeasibleError(
                    f"a conversion of this loop needs order {space.least_order} at least, above "
                    f"the maximum of {request.max_order}. Raise --max-order, or use design."
                )
            orders = degrees_between(
                space.least_order, min(request.max_order, max(2 * space.least_order, 128))
            )
            outcome = search([space], orders, edge, space.reference.peak, accept, None, progress)
            converted = outcome.controller
    if converted is None and request.paper_applies:
        factor = fmpq_poly([1]) if request.by_paper else integer_factor(original.denominator)
        fractions = paper.convert(Dp, Np, original, request.for_paper(radius, factor))
        converted, trace = request.first_accepted(fractions, accept) or (None, None)
    if converted is None:
        raise request.failure(outcome, radius)
    name = f"{controller.name or 'controller'}, converted"
    converted = replace(converted, name=name, notes=(), original=replace(controller, original=None))
    converted = match_transient(plant, converted, start)
    return Design(
        plant=plant,
        baseline=converted.original,
        controller=converted,
        certificate=certify(plant, converted),
        method="paper" if trace else "search",
        trace=trace,
    )


def _kept_factor(Dc: fmpq_poly, Np: fmpq_poly) -> fmpq_poly:
    """The integer factors of Dc. Any root that it shares with Np has to be among them."""
    kept = nearly_integer_factor(Dc)
    shared = shared_roots([Dc // kept, Np])
    # Roots at the origin up to rounding are met by a power of z, which the search finds itself.
    shared = shared[np.abs(shared) > 1e-6]
    if shared.size:
        raise InfeasibleError(
            f"the controller's denominator Dc and the plant's numerator Np have a common factor, "
            f"with root(s) {describe_roots(shared)}: no integer controller can cancel that zero. "
            "Move the controller's pole off it, or design a new controller."
        )
    return kept
