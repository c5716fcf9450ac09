"""Controllers as people have them: transfer functions, matrices, and other libraries' systems."""

from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

from cipherloop_core.arrays import Array, as_period
from cipherloop_core.errors import InputError
from cipherloop_core.formats.schema import as_choice
from plants import Plant, from_system
from plants.foreign import System, read_system
from plants.realization.model import Matrices, Model, Plane, shape_of
from plants.realization.notation import read_fractions
from plants.realization.route import realize
from plants.realization.sampling import SAMPLING_RULES
from synthesis.controllers.controller import Controller, Recipe, revised, stacked
from synthesis.controllers.wiring import Wiring, wiring_of

Sampling: TypeAlias = Literal["tustin", "backward", "forward", "zoh"]

# A direct term from u that is this near to 1 leaves the output to rounding.
_SINGULAR = 1e-9


def error_transfer_function(
    num: Any,
    den: Any,
    *,
    dt: float,
    continuous: bool = False,
    sampling: Sampling = "tustin",
    name: str = "",
) -> Controller:
    """``u = C(r - y)``, in descending powers of ``z``, or of ``s`` if `continuous`.

    For a transfer matrix, ``num[i][j]`` and ``den[i][j]`` lead from error j to input i.
    """
    model = read_fractions(num, den)
    wiring = wiring_of(model)
    return revised(wired(model, wiring, Plane(continuous, as_period(dt)), sampling), name=name)


def wired(
    model: Model, wiring: Wiring, plane: Plane, sampling: str, delays: Array | None = None
) -> Controller:
    """Realise and sample a system, and connect its inputs to ``y``, ``r`` and the applied ``u``."""
    rule = as_choice("sampling rule", sampling, SAMPLING_RULES)
    delays = np.zeros(shape_of(model)) if delays is None else delays
    realization = realize(model, plane, delays, rule, "controller")
    F, B, H, D = realization.matrices
    if wiring.rows is not None:
        H, D = H[wiring.rows], D[wiring.rows]
    L = None
    if wiring.u is not None:
        L = B @ wiring.u
        F, B, H, D = _fed_back((F, B, H, D), wiring.u)
    G, P, J, Q = (0.0 + gain @ part for gain in (B, D) for part in (wiring.y, wiring.r))
    notes = (*wiring.notes, *realization.notes)
    c = Controller(F=F, G=G, P=P, H=H, J=J, Q=Q, L=L, dt=plane.period_s, notes=notes)
    recipe = Recipe((rule,), partial(wired, model, wiring, plane, delays=delays))
    return recipe.given_to(c) if plane.continuous else c


def _fed_back(system: Matrices, u: Array) -> Matrices:
    """The system with its own output at the inputs that `u` selects.

    That is the controller while no limit acts. What a limit cuts off enters through the same
    columns of B, which are therefore its anti-windup.
    """
    A, B, C, D = system
    rest = np.eye(len(C)) - D @ u
    if np.abs(np.linalg.eigvals(rest)).min() < _SINGULAR:
        raise InputError(
            "the controller's direct term from the applied input has a gain of 1, so its output "
            "has no solution. Remove that term, or check the labels of its inputs."
        )
    H, direct = np.linalg.solve(rest, C), np.linalg.solve(rest, D)
    return A + B @ u @ H, B + B @ u @ direct, H, direct


def rewired(c: Controller, continuous: bool, sampling: str, delays: Array) -> Controller:
    """Sample a controller that holds continuous matrices, and delay it, ``y`` before ``r``."""
    y, r = np.split(np.eye(delays.shape[1]), [c.J.shape[1]], axis=1)
    plane = Plane(continuous, c.dt)
    result = wired(stacked(c), Wiring(y, r, ()), plane, sampling, delays)
    if not c.L.any():
        return result
    # The cut is known only after the step, so the direct term that a rule may give it is left out.
    cut = realize((c.F, c.L, c.H, 0 * c.H @ c.L), plane, 0 * c.H @ c.L, sampling, "controller")
    return revised(result, L=np.pad(cut.matrices[1], ((0, result.order - c.order), (0, 0))))


def as_loop(plant: Plant | System, controller: Controller | System) -> tuple[Plant, Controller]:
    """Another library's controller acts on ``r - y``, unless its inputs' labels say otherwise.

    A continuous one is sampled at the plant's period by Tustin's rule.
    """
    plant = from_system(plant)
    if isinstance(controller, Controller):
        return plant, controller
    foreign = read_system(controller, "controller")
    wiring = wiring_of(foreign.model, foreign.input_names, foreign.output_names, plant)
    plane = Plane(foreign.period_s is None, foreign.period_s or plant.dt)
    return plant, revised(wired(foreign.model, wiring, plane, "tustin"), name=foreign.name)
