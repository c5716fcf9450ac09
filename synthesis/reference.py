"""How a controller takes its reference, and how a converted one starts."""

from dataclasses import replace

import numpy as np
from flint import fmpq_mat
from numpy.typing import ArrayLike

from cipherloop_core import exact
from cipherloop_core.arrays import as_vector
from cipherloop_core.errors import InputError
from plants import Plant, from_system
from plants.foreign import System
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.controllers.controller import Controller


def with_tracking(plant: Plant, controller: Controller) -> Controller:
    """Set P so that ``y`` settles on a constant ``r``, or as near as the plant allows.

    The controller must be in observer form, where ``H'`` feeds each output's own state.
    """
    probe = replace(controller, P=controller.H.T, Q=np.zeros((plant.inputs, plant.inputs)))
    loop = ClosedLoop(plant, probe)
    gains = np.zeros((plant.inputs, plant.outputs))
    if loop.pole_radius < 1:
        response = loop.response("reference", "measurement")(loop.angles[::8])
        left, sizes, right = np.linalg.svd(response[0].real, full_matrices=False)
        # A plant with a zero at z = 1 cannot hold its output anywhere but at zero.
        held = sizes > 1e-8 * np.abs(response).max()
        gains = right[held].T / sizes[held] @ left[:, held].T
    return replace(controller, P=controller.H.T @ gains, Q=np.zeros_like(gains))


def match_transient(
    plant: Plant | System, converted: Controller, plant_state: ArrayLike
) -> Controller:
    """Give a converted controller the initial state that reproduces its original's transient.

    With the plant starting from `plant_state`, ``u`` and ``y`` are then those of the original
    loop at every step, for any reference.
    """
    plant, original = from_system(plant), converted.original
    if original is None:
        raise InputError("the controller has no original to match. Give the result of convert().")
    start = as_vector("the plant's initial state", plant_state, plant.order, "state of the plant")
    loop = ClosedLoop(plant, original)
    F, G, H, J = (exact.matrix(getattr(converted, key)) for key in "FGHJ")
    state = exact.matrix(np.concatenate([start, original.initial_state])[:, None])
    forced, row, rows, missing = fmpq_mat(converted.order, 1), H, [], []
    # Fed the original's y, it must give the original's u. Its first `order` steps fix its state.
    for _ in range(converted.order):
        y, u = loop.from_state["measurement"] * state, loop.from_state["input"] * state
        rows.append([row])
        missing.append([u - H * forced - J * y])
        state, forced, row = loop.A * state, F * forced + G * y, row * F
    if not rows:
        return converted
    observability = exact.block(rows)
    if plant.inputs > 1 or observability.rank() < converted.order:
        raise InputError("the controller is not one that convert() made. Convert it again.")
    return replace(
        converted, initial_state=exact.to_array(observability.solve(exact.block(missing)))
    )
