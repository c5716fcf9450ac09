"""What `stabilize` and `convert` have in common: their result, last resort and failure."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from flint import fmpq_poly

from cipherloop_core.display import radius_text
from cipherloop_core.errors import InfeasibleError
from cipherloop_core.sizes import MAX_CONTROLLER_ORDER, MAX_ORDER
from plants import Plant
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.figures import Certificate
from synthesis.controllers.controller import Controller
from synthesis.controllers.fractions import ControllerFraction
from synthesis.options import Search
from synthesis.paper.algorithms import PaperTrace
from synthesis.paper.controllers import PaperRequest, as_poles
from synthesis.search.at_one_order import MOST_FRAGILITY
from synthesis.search.over_orders import Outcome

Progress: TypeAlias = Callable[[int, int], None]
Accept: TypeAlias = Callable[[Controller], Controller | None]

# As a last resort the paper's method gets only what it can try in a few seconds.
_LAST_RESORT_ORDER = 48
_LAST_RESORT_PLANT_ORDER = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """An integer controller, and the certificate that holds for it.

    `method` is what made it: "search", "paper", or "unchanged" for a controller that was already
    integer. `baseline` is the original or the unconstrained design that the certificate compares
    with. `trace` holds the iterates of the paper's algorithm, if that was used.
    """

    plant: Plant = field(repr=False)
    controller: Controller = field(repr=False)
    certificate: Certificate
    method: str
    baseline: Controller | None = field(default=None, repr=False)
    trace: PaperTrace | None = field(default=None, repr=False)

    def _repr_html_(self) -> str:
        return f"<p>Integer controller; method: {self.method}</p>{self.certificate._repr_html_()}"


@dataclass(frozen=True)
class Request:
    plant: Plant
    max_order: int
    by_paper: bool
    initial_poles: Sequence[complex] | None

    @classmethod
    def of(cls, plant: Plant, options: Search) -> "Request":
        by_paper = options.method == "paper"
        if by_paper and plant.D.shape != (1, 1):
            raise InfeasibleError(
                f"the paper's method needs one input and one output, and this plant has "
                f"{plant.inputs} and {plant.outputs}. Use design --method search."
            )
        most = options.max_order or (MAX_ORDER if by_paper else MAX_CONTROLLER_ORDER)
        return cls(plant, most, by_paper, options.initial_poles)

    @property
    def paper_applies(self) -> bool:
        small = self.plant.order <= _LAST_RESORT_PLANT_ORDER
        return self.plant.D.shape == (1, 1) and (self.by_paper or small)

    def for_paper(self, radius: float | None, kept: fmpq_poly) -> PaperRequest:
        most = self.max_order if self.by_paper else min(self.max_order, _LAST_RESORT_ORDER)
        poles = None if self.initial_poles is None else as_poles(self.initial_poles)
        return PaperRequest(radius, most, kept, poles)

    def first_accepted(
        self, found: Iterable[tuple[ControllerFraction, PaperTrace]], accept: Accept
    ) -> tuple[Controller, PaperTrace] | None:
        for fraction, trace in found:
            with suppress(InfeasibleError):
                controller = accept(fraction.realize(self.plant.dt, ""))
                if controller and (self.by_paper or self._fits_encryption(controller)):
                    return controller, trace
        return None

    def _fits_encryption(self, controller: Controller) -> bool:
        """The search's own limit on fragility, for a controller in observer form."""
        loop = ClosedLoop(self.plant, replace(controller, P=controller.H.T, Q=np.zeros((1, 1))))
        gains = np.abs(controller.G).sum() + np.abs(controller.J).sum()
        return bool(gains * loop.peak(loop.response("reference", "measurement")) < MOST_FRAGILITY)

    def failure(self, outcome: Outcome | None, radius: float | None) -> InfeasibleError:
        if outcome is None:
            return InfeasibleError(
                f"the paper's method found no certified controller up to order {self.max_order}. "
                "Use --method search, relax --pole-radius or --max-order, or try other "
                "--initial-poles."
            )
        message = (
            f"found no integer controller up to order {outcome.order or self.max_order} with "
            f"pole radius {radius_text(radius or 1)}."
        )
        remedies = (
            ["raise --max-order"] if outcome.order + self.plant.inputs > self.max_order else []
        )
        if outcome.rejected:
            message += " Those that came near lose their guarantee when rounded to doubles."
        elif outcome.nearest_radius < float("inf"):
            message += (
                f" The best reached radius {radius_text(outcome.nearest_radius)}, at order "
                f"{outcome.nearest_order}."
            )
        remedies += ["raise --pole-radius", "sample more slowly"]
        return InfeasibleError(f"{message} To relax the targets, {' or '.join(remedies)}.")
