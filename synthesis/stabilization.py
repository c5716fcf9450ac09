"""Design an integer controller for a plant."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from cipherloop_core import exact
from cipherloop_core.errors import CipherloopError, InfeasibleError
from cipherloop_core.exact import Z
from cipherloop_core.linear_algebra import NUMERICAL_FAILURES
from cipherloop_core.options import taking
from cipherloop_core.threads import one_thread
from plants import Plant, from_system
from synthesis.anti_windup import with_anti_windup
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.figures import MOST_NOISE
from synthesis.certificate.proof import certify
from synthesis.controllers.controller import Controller
from synthesis.controllers.fractions import plant_fraction
from synthesis.fixed_modes import fixed_modes, require_stabilizable
from synthesis.imitation.baseline import imitations
from synthesis.options import Designing
from synthesis.paper import controllers as paper
from synthesis.reference import with_tracking
from synthesis.request import Accept, Design, Progress, Request
from synthesis.search.at_one_order import GOOD_ENOUGH, TOO_NOISY_POWER
from synthesis.search.design_space import DesignSpace
from synthesis.search.family import Limits
from synthesis.search.lqg import Lqg, Scaled, lqg_designs
from synthesis.search.over_orders import WORK_TO_FIND, Outcome, degrees_between, search

# Default radii to choose from, fast to slow.
_RADII = (0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9997, 0.9999, 0.99999)
# A peak that any engineer accepts; failing that, one within this factor of the best at any radius.
_HEALTHY_PEAK, _NEAR_BEST = 1.7, 1.5
# No default asks for poles faster than this, or for more than this multiple of the plant's rate.
_FASTEST_RADIUS, _MOST_SPEEDUP = 0.3, 2
# Further references, as (speed-up of the radius, place in the ranking): unlike the best and each
# other, so that their lattices lead to different controllers.
_FASTER_REFERENCES = ((1.3, 0), (1.1, 1 / 3), (2, 0.1))
# The longest degree tried is linear in the plant's order; beyond it the work budget is gone anyway.
_DEGREES_A_STATE, _SPARE_DEGREES = 3, 24
# An LQG controller is dense and as long as its plant: beyond this, certifying it takes minutes.
_MOST_BASELINE_ORDER = 64
# Relative to the baseline: above it, a radius that nobody asked for is given up for a slower one.
_ROBUST_ENOUGH = 1.5
# The search's grid may miss the top of the noise gain, so it aims at this share of the limit.
_NOISE_SHARE = 0.96
# In about seconds: a search with a slower radius to fall back on, and one for a quiet controller.
_BRIEF_WORK, _QUIET_WORK = 2.5, 5.0


@taking(Designing)
@one_thread()
def stabilize(options: Designing) -> Design:
    """Design a stabilising controller whose `F` is an integer matrix.

    The controller takes one reference for each output, and settles on a constant one where the
    plant allows it. Its `L` makes it stable while the actuator is held.
    The same arguments always give the same controller.

    Raises
    ------
    InfeasibleError
        If no certified controller meets the targets.
    """
    plant, pole_radius, integral = from_system(options.plant), options.pole_radius, options.integral
    request, progress = Request.of(plant, options), options.progress
    require_stabilizable(plant, pole_radius, integral)
    outcome, radius, found = None, pole_radius, None
    if not request.by_paper:
        radii = [pole_radius] if pole_radius and pole_radius < 1 else default_radii(plant, integral)
        strict = options.strictly_proper or bool(plant.D.any())
        results: list[tuple[float, float, Controller]] = []
        for radius in radii:
            scaled = Scaled.of(plant, integral, radius)
            outcome = _search(request, scaled, radius, strict, progress, radius != radii[-1])
            if outcome.controller:
                results.append((outcome.peak_ratio, radius, outcome.controller))
            if outcome.peak_ratio <= _ROBUST_ENOUGH:
                break
        if results:
            _, radius, controller = min(results, key=lambda result: result[0])
            return _finished(plant, integral, radius, controller, "search")
    if request.paper_applies:
        wishes = request.for_paper(radius, (Z - 1) ** int(integral))
        wishes = replace(wishes, biproper=options.biproper, fir=options.fir)
        fractions = paper.design(plant, *plant_fraction(plant), wishes)
        found = request.first_accepted(fractions, _within(plant, radius or 1))
    if found:
        return replace(_finished(plant, integral, radius, found[0], "paper"), trace=found[1])
    if options.fir:
        raise InfeasibleError(
            "the origin was not a valid target from any start: the plant may have no stable "
            "controller. Drop --fir."
        )
    raise request.failure(outcome, radius)


def default_radii(plant: Plant, integral: bool) -> list[float]:
    """The fastest radius at which an LQG design is still robust, then slower fallbacks."""
    slowest_fixed = np.abs(fixed_modes(plant)).max(initial=0)
    poles = np.linalg.eigvals(plant.A)
    # A plant that is fast already should still be made faster. But one that is slow beside its
    # sampling is sped up only to twice its typical rate: any more would take absurd gains.
    fastest = float(np.clip(np.abs(poles).max() ** _MOST_SPEEDUP, _FASTEST_RADIUS, _RADII[0]))
    rates = np.abs(np.log(poles[np.abs(poles) > 0.5] + 0j))
    if (rates := rates[rates > 1e-7]).size:
        fastest = max(fastest, float(np.exp(-_MOST_SPEEDUP * np.exp(np.log(rates).mean()))))
    radii = [r for r in sorted({fastest, *_RADII}) if r >= fastest and r > slowest_fixed]
    radii, peaks = radii or [(1 + slowest_fixed) / 2], list[float]()
    for radius in radii:
        designs = lqg_designs(Scaled.of(plant, integral, radius), radius, few=True)
        peaks.append(min((design.peak for design in designs), default=np.inf))
        if peaks[-1] <= _HEALTHY_PEAK:
            break
    enough = max(_HEALTHY_PEAK, _NEAR_BEST * min(peaks))
    return radii[next(i for i, peak in enumerate(peaks) if peak <= enough) :: 2][:3]


def _search(
    request: Request,
    scaled: Scaled,
    radius: float,
    strictly_proper: bool,
    progress: Progress | None,
    briefly: bool,
) -> Outcome:
    plant = request.plant
    designs = lqg_designs(scaled, radius)
    # The best design leaves poles on the edge. Faster ones leave room for rounding.
    references: list[Lqg] = designs[:1]
    for speed, rank in _FASTER_REFERENCES:
        faster = lqg_designs(scaled, radius**speed)
        references += faster[int(rank * len(faster)) :][:1]
    zeros = exact.roots(plant_fraction(plant)[1]) if plant.D.shape == (1, 1) else np.zeros(0)
    spaces = [DesignSpace(design, radius, strictly_proper, zeros) for design in references]
    most = (
        min(request.max_order, (_DEGREES_A_STATE * plant.order + _SPARE_DEGREES) * plant.inputs)
        // plant.inputs
    )
    accept, peak = _within(plant, radius), designs[0].peak if designs else 1.0
    attempt = partial(search, spaces, degrees_between(1, most), radius)
    short = attempt(Limits(peak), accept, progress, _BRIEF_WORK if briefly else WORK_TO_FIND)
    if not designs or (briefly and short.peak_ratio > _ROBUST_ENOUGH):
        return short
    # Order is cheap, so a short controller is given up for a longer one that is not too noisy.
    noise = _NOISE_SHARE * MOST_NOISE * float(spaces[0].reference.noise_gains.max())
    if short.controller and short.noise_gain <= noise:
        return short
    quiet = attempt(Limits(peak, noise), accept, progress, _QUIET_WORK)
    if quiet.noise_gain <= noise and quiet.peak_ratio <= max(short.peak_ratio, GOOD_ENOUGH):
        return quiet
    if plant.order <= _MOST_BASELINE_ORDER:
        lqg, limit = designs[0].controller(), _NOISE_SHARE * MOST_NOISE
        found = imitations(plant, lqg, scaled.units, radius, request.max_order, limit)
        with suppress(CipherloopError, *NUMERICAL_FAILURES):
            if long := next(filter(accept, islice(found, 3)), None):
                return Outcome(long, GOOD_ENOUGH)

    def regret(outcome: Outcome) -> tuple[bool, float]:
        loudness = outcome.noise_gain / noise
        return loudness > 1, max(outcome.peak_ratio, 1) * max(loudness, 1) ** TOO_NOISY_POWER

    return min(short, quiet, key=regret)


def _within(plant: Plant, radius: float) -> Accept:
    def accept(controller: Controller) -> Controller | None:
        reached = ClosedLoop(plant, controller).pole_radius
        return controller if reached <= radius and reached < 1 else None

    return accept


def _finished(
    plant: Plant, integral: bool, radius: float | None, controller: Controller, method: str
) -> Design:
    controller = replace(with_tracking(plant, controller), name="integer design")
    controller = with_anti_windup(plant, controller)
    certificate = certify(plant, controller)
    radius = radius if radius and radius < 1 else max(certificate.pole_radius, _FASTEST_RADIUS)
    designs = lqg_designs(Scaled.of(plant, integral, radius), radius)
    baseline = designs[0].controller() if designs and plant.order <= _MOST_BASELINE_ORDER else None
    certificate = replace(certificate, baseline=certify(plant, baseline) if baseline else None)
    return Design(
        plant=plant,
        controller=controller,
        certificate=certificate,
        method=method,
        baseline=baseline,
    )
