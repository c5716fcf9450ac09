"""The two jobs: design an integer controller, or convert a given one."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from flint import fmpq_poly
from numpy.typing import ArrayLike

from plants import InfeasibleError, InputError, Plant
from plants._arrays import MAX_ORDER, as_count, as_positive
from plants._schema import as_choice
from synthesis import _paper_routes as paper
from synthesis._certificate import Certificate, certify, stable_loop
from synthesis._controller import Controller
from synthesis._exact import Z
from synthesis._fractions import (
    ControllerFraction,
    controller_fraction,
    describe_roots,
    plant_fraction,
    shared_roots,
)
from synthesis._modes import require_stabilizable
from synthesis._paper import PaperTrace
from synthesis._reference import match_transient, with_tracking


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """An integer controller, and the certificate that holds for it.

    `method` is what made it: "paper", or "unchanged" for a controller that was already integer.
    `trace` holds the iterates of the paper's algorithm.
    """

    controller: Controller
    certificate: Certificate
    method: str
    trace: PaperTrace | None = None


def stabilize(
    plant: Plant,
    *,
    pole_radius: float | None = None,
    max_order: int | None = None,
    integral: bool = False,
    method: Literal["paper"] = "paper",
    initial_poles: Sequence[complex] | None = None,
    biproper: bool = False,
    fir: bool = False,
) -> Design:
    """Design a stabilising controller whose `F` is an integer matrix."""
    request = _request(plant, pole_radius, max_order, method, initial_poles)
    request = replace(request, kept=(Z - 1) ** int(integral), biproper=biproper, fir=fir)
    require_stabilizable(plant, request.pole_radius)
    found = paper.design(plant, *plant_fraction(plant), request)
    candidates = ((with_tracking(plant, c), trace) for c, trace in _realized(found, plant))
    return _first_certified(plant, candidates, request)


def convert(
    plant: Plant,
    controller: Controller,
    *,
    pole_radius: float | None = None,
    max_order: int | None = None,
    plant_state: ArrayLike | None = None,
    method: Literal["paper"] = "paper",
    initial_poles: Sequence[complex] | None = None,
) -> Design:
    """Convert a stabilising controller to an integer one with the same reference response."""
    stable_loop(plant, controller)
    if controller.is_integer:
        return Design(
            controller=controller, certificate=certify(plant, controller), method="unchanged"
        )
    request = _request(plant, pole_radius, max_order, method, initial_poles)
    (Dp, Np), original = plant_fraction(plant), controller_fraction(controller)
    shared = shared_roots([original.denominator, Np])
    if np.any(shared != 0):
        raise InfeasibleError(
            f"the controller's denominator Dc and the plant's numerator Np have a common factor, "
            f"with root(s) {describe_roots(shared[shared != 0])}: no integer controller can cancel "
            "that zero. Move the controller's pole off it, or design a new controller."
        )
    start = np.zeros(plant.order) if plant_state is None else plant_state
    candidates = (
        (match_transient(plant, replace(candidate, original=controller), start), trace)
        for candidate, trace in _realized(paper.convert(Dp, Np, original, request), plant)
    )
    return _first_certified(plant, candidates, request)


def _request(
    plant: Plant,
    pole_radius: float | None,
    max_order: int | None,
    method: str,
    initial_poles: Sequence[complex] | None,
) -> paper.PaperRequest:
    as_choice("method", method, ["paper"])
    if pole_radius is not None and as_positive("the pole radius", pole_radius) > 1:
        raise InputError(f"the pole radius is {pole_radius:g}. Give a number up to 1.")
    if plant.D.shape != (1, 1):
        raise InfeasibleError("the paper's method needs a plant with one input and one output.")
    return paper.PaperRequest(
        pole_radius,
        MAX_ORDER if max_order is None else as_count("the maximum order", max_order, MAX_ORDER),
        fmpq_poly([1]),
        None if initial_poles is None else paper.as_poles(initial_poles),
    )


def _realized(
    found: Iterable[tuple[ControllerFraction, PaperTrace]], plant: Plant
) -> Iterator[tuple[Controller, PaperTrace]]:
    for fraction, trace in found:
        with suppress(InfeasibleError):
            yield fraction.realize(plant.dt, "integer controller"), trace


def _first_certified(
    plant: Plant, candidates: Iterable[tuple[Controller, PaperTrace]], request: paper.PaperRequest
) -> Design:
    for controller, trace in candidates:
        certificate = certify(plant, controller)
        if certificate.holds and certificate.pole_radius <= (request.pole_radius or 1):
            return Design(
                controller=controller, certificate=certificate, method="paper", trace=trace
            )
    raise InfeasibleError(
        f"the paper's method found no certified controller up to order {request.max_order}. "
        + (
            "Drop --fir: the plant may have no stable controller."
            if request.fir
            else "Relax --pole-radius or --max-order, or try other --initial-poles."
        )
    )
