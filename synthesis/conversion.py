"""Convert a given controller to an integer one with the same reference response."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from flint import fmpq_poly

from cipherloop_core.arrays import Array, as_vector
from cipherloop_core.display import radius_text
from cipherloop_core.errors import InfeasibleError
from cipherloop_core.linear_algebra import NUMERICAL_FAILURES
from cipherloop_core.options import taking
from cipherloop_core.threads import one_thread
from synthesis.anti_windup import with_anti_windup
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.figures import REFERENCE_TOLERANCE
from synthesis.certificate.instability import stable_loop
from synthesis.certificate.proof import certify, reference_change
from synthesis.controllers.controller import Controller
from synthesis.controllers.forms import as_loop
from synthesis.controllers.fractions import (
    controller_fraction,
    integer_factor,
    nearly_integer_factor,
    plant_fraction,
)
from synthesis.controllers.joint import JointSystem
from synthesis.controllers.matching import matching_anti_windup
from synthesis.imitation.assembly import assembled
from synthesis.imitation.denominators import simple_denominators
from synthesis.imitation.faint_modes import without_faint_modes
from synthesis.imitation.original import Original
from synthesis.imitation.shortest import Imitator
from synthesis.obstacles import (
    NotConvertibleError,
    require_no_shared_root,
    shared_with_zeros,
    why_not_converted,
)
from synthesis.options import Converting
from synthesis.paper import controllers as paper
from synthesis.paper.algorithms import PaperTrace
from synthesis.reference import match_transient
from synthesis.request import Accept, Design, Progress, Request
from synthesis.search.conversion_space import ConversionSpace
from synthesis.search.family import Limits
from synthesis.search.over_orders import degrees_between, search

# Added poles may be twice as slow as the slowest old one, or as one of this radius.
_FAST_ENOUGH = 0.9
# The exact arithmetic of the lattice takes minutes on loops of a higher order than this.
_MOST_LATTICE_ORDER = 40
# How many of the lattice's denominators get a longer numerator, and how many candidates a proof.
_LENGTHENED, _MOST_CERTIFIED = 4, 6


@taking(Converting)
@one_thread()
def convert(options: Converting) -> Design:
    """Convert a stabilising controller to one whose `F` is an integer matrix.

    The response from ``r`` to ``y`` stays exactly as it was, and so do the integrators. The result
    is the shortest that was found to be faithful (see `Certificate`), with no pole on or outside
    the unit circle that it can do without. If none is faithful, the best comes with a warning.
    Under any limits the new loop is the original's.

    A controller that is already integer comes back unchanged. A python-control or SciPy controller
    means ``u = C(r - y)``; a continuous one is sampled at the plant's period by Tustin's rule.

    Raises
    ------
    InfeasibleError
        If the controller does not stabilise the plant, or no certified conversion is found.
    """
    plant, controller = as_loop(options.plant, options.controller)
    request, pole_radius, generic = Request.of(plant, options), options.pole_radius, options.generic
    start = np.zeros(plant.order) if options.plant_state is None else options.plant_state
    start = as_vector("the plant's initial state", start, plant.order, "state of the plant")
    before = stable_loop(plant, controller)
    if (pole_radius or 1) < before.pole_radius:
        raise InfeasibleError(
            f"pole radius {pole_radius} is out of reach: a conversion keeps the original loop's "
            f"poles, whose radius is {radius_text(before.pole_radius)}. Raise --pole-radius, or "
            "use design."
        )
    if options.anti_windup:
        controller = with_anti_windup(plant, controller)
        before = stable_loop(plant, controller)
    ready = controller.is_generic if generic else controller.is_integer
    if ready and controller.order <= request.max_order:
        certificate = certify(plant, controller)
        return Design(
            plant=plant,
            controller=controller,
            certificate=certificate,
            baseline=controller.original,
            method="unchanged",
        )
    radius = pole_radius or (1.0 if request.by_paper else _usual_radius(before))

    def accept(candidate: Controller) -> Controller | None:
        if plant.D.any() and candidate.J.any():
            return None
        after = ClosedLoop(plant, candidate)
        if after.pole_radius > radius or after.pole_radius >= 1:
            return None
        return candidate if reference_change(before, after) <= REFERENCE_TOLERANCE / 2 else None

    def finished(converted: Controller, trace: PaperTrace | None = None) -> Design:
        name = f"{controller.name or 'controller'}, converted"
        converted = replace(converted, name=name, original=replace(controller, original=None))
        converted = matching_anti_windup(converted, JointSystem(plant, controller))
        converted = match_transient(plant, converted, start)
        return Design(
            plant=plant,
            baseline=converted.original,
            controller=converted,
            certificate=certify(plant, converted),
            method="paper" if trace else "search",
            trace=trace,
        )

    if not request.by_paper:
        imitated = without_faint_modes(before)
        edge = radius if pole_radius and radius < 1 else _usual_radius(imitated)
        original = Original(imitated, edge, start)
        best, best_shortfall = None, (True, True)
        for design, rank in _searched(
            request, original, generic, accept, finished, options.progress
        ):
            shortfall = (not design.certificate.faithful, not design.certificate.keeps_delay_margin)
            best = design if best is None or shortfall < best_shortfall else best
            best_shortfall = min(shortfall, best_shortfall)
            if best_shortfall <= rank:
                break
        if best:
            return best
    if request.paper_applies and not generic:
        (Dp, Np), fraction = plant_fraction(plant), controller_fraction(controller)
        require_no_shared_root(fraction.denominator, Np)
        factor = fmpq_poly([1]) if request.by_paper else integer_factor(fraction.denominator)
        fractions = paper.convert(Dp, Np, fraction, request.for_paper(radius, factor))
        if found := request.first_accepted(fractions, accept):
            return finished(*found)
    if request.by_paper:
        raise NotConvertibleError(str(request.failure(None, radius)))
    raise why_not_converted(before, request.max_order, radius, generic)


def _usual_radius(loop: ClosedLoop) -> float:
    return float(max(_FAST_ENOUGH, loop.pole_radius) ** 0.5)


def _searched(
    request: Request,
    original: Original,
    generic: bool,
    accept: Accept,
    finished: Callable[[Controller], Design],
    progress: Progress | None,
) -> Iterator[tuple[Design, tuple[bool, bool]]]:
    """Proved conversions, the best first; with each, the estimate that it lacks faithfulness, and
    delay margin. Simple denominators are tried first, and then those of the lattice.
    """
    imitator, plant = Imitator(original, request.max_order), request.plant
    denominators = simple_denominators(original, generic)
    small = plant.D.size == 1 and len(original.loop.poles) <= _MOST_LATTICE_ORDER
    with np.errstate(all="ignore"):
        imitator.search(denominators, progress)
    if small and not generic and not any(found.good for found in imitator.found):
        with suppress(*NUMERICAL_FAILURES), np.errstate(all="ignore"):
            proposals = _from_lattice(request, original, accept, progress)
            for gamma, Y in proposals[::-1][:_LENGTHENED]:
                if imitator.lengthen(gamma, Y, len(denominators)):
                    break
    for found in sorted(imitator.found, key=lambda found: found.rank)[:_MOST_CERTIFIED]:
        with suppress(*NUMERICAL_FAILURES):
            if controller := accept(assembled(original, found.gamma, found.Y, found.basis)):
                yield finished(controller), found.rank[:2]


def _from_lattice(
    request: Request, original: Original, accept: Accept, progress: Progress | None
) -> list[tuple[Array, Array]]:
    """Gamma and Y, in natural units, of ever better short conversions of a single loop."""
    plant, proposals = request.plant, []
    (Dp, Np), fraction = plant_fraction(plant), controller_fraction(original.loop.controller)
    kept = nearly_integer_factor(fraction.denominator)
    if shared_with_zeros(fraction.denominator, Np).size:
        return []
    radius = min(original.edge, max(_FAST_ENOUGH, original.loop.pole_radius), 1 - 1e-6)
    space = ConversionSpace(Dp, Np, fraction, kept, radius, original.strictly_proper, plant.dt)

    def collect(c: Controller) -> Controller | None:
        if not accept(c):
            return None
        gamma = np.append(1, -c.F[:, 0])
        Y = (
            (np.append(0, c.G) + gamma * c.J.item())
            * original.units.outputs
            / original.units.inputs
        )
        proposals.append((gamma[:, None, None], Y[:, None, None]))
        return c

    orders = degrees_between(space.least_order, min(request.max_order, 128))
    search([space], orders, radius, Limits(space.reference.peak), collect, progress)
    return proposals
