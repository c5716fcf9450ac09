"""An integer design that imitates the LQG baseline, for where every short one is too noisy."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from plants import Plant
from plants.units import Units
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.controllers.controller import Controller
from synthesis.imitation.assembly import assembled
from synthesis.imitation.denominators import simple_denominators
from synthesis.imitation.numerators import Candidate
from synthesis.imitation.original import Original
from synthesis.imitation.shortest import Imitator

# In about seconds. It comes after one search, and may come before another.
_WORK = 6.0


def imitations(
    plant: Plant, baseline: Controller, units: Units, radius: float, max_order: int, noise: float
) -> Iterator[Controller]:
    """Faithful ones with at most `noise` times its noise gain, the best first, all unproved.

    They are judged in `units`, so that the user's play no part.
    """
    y, u = units.outputs, units.inputs[:, None]
    scaled = replace(baseline, G=baseline.G * y, H=baseline.H / u)
    original = Original(ClosedLoop(units.applied(plant), scaled), radius, np.zeros(plant.order))

    def quiet(candidate: Candidate) -> bool:
        return candidate.response.noise_gain <= noise * candidate.frame.usual.noise_gain

    imitator = Imitator(original, max_order, quiet, _WORK)
    with np.errstate(all="ignore"):
        imitator.search(simple_denominators(original, generic=True), None)
    for found in sorted(imitator.found, key=lambda found: found.rank):
        if found.faithful:
            c = assembled(original, found.gamma, found.Y, found.basis)
            # As in every design, the states take the unit of the first input.
            yield Controller(F=c.F, G=c.G * u[0] / y, H=c.H * u / u[0], dt=c.dt)
