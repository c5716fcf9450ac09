"""How a controller takes its reference, and how a converted one starts."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from flint import fmpq_mat
from numpy.typing import ArrayLike

from cipherloop_core import exact
from cipherloop_core.arrays import Array, as_vector
from cipherloop_core.errors import InputError
from plants import Plant, from_system
from plants.foreign import System
from plants.units import natural_units
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.controllers.controller import Controller, require_compatible


def with_tracking(plant: Plant, controller: Controller) -> Controller:
    """Set P so that ``y`` settles on a constant ``r``, or as near as the plant allows.

    The controller must be in observer form, where ``H'`` feeds each output's own state.
    """
    entry = controller.H.T / (controller.H**2).sum(axis=1)
    probe = replace(controller, P=entry, Q=np.zeros((plant.inputs, plant.inputs)))
    loop = ClosedLoop(plant, probe)
    gains = np.zeros((plant.inputs, plant.outputs))
    if loop.pole_radius < 1:
        units = natural_units(plant)
        response = loop.response("reference", "measurement")(loop.angles[::8])
        response = response / units.outputs[:, None] * units.inputs
        left, sizes, right = np.linalg.svd(response[0].real, full_matrices=False)
        # A plant with a zero at z = 1 cannot hold its output anywhere but at zero.
        held = sizes > 1e-8 * np.abs(response).max()
        gains = (
            units.inputs[:, None] * (right[held].T / sizes[held] @ left[:, held].T) / units.outputs
        )
    return replace(controller, P=entry @ gains, Q=np.zeros_like(gains))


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
    F, G, H, J = (exact.matrix(getattr(converted, key)) for key in "FGHJ")
    forced, row, rows, missing = fmpq_mat(converted.order, 1), H, [], []
    # Fed the original's y, it must give the original's u. Its first `order` steps fix its state.
    for y, u in itertools.islice(_free_response(plant, original, start), converted.order):
        rows.append([row])
        missing.append([u - H * forced - J * y])
        forced, row = F * forced + G * y, row * F
    if not rows:
        return converted
    observability = exact.block(rows)
    if plant.inputs > 1 or observability.rank() < converted.order:
        raise InputError("the controller is not one that convert() made. Convert it again.")
    return replace(
        converted, initial_state=exact.to_array(observability.solve(exact.block(missing)))
    )


def _free_response(
    plant: Plant, c: Controller, start: Array
) -> Iterator[tuple[fmpq_mat, fmpq_mat]]:
    """``y`` and ``u`` at each step, exactly, with no reference."""
    require_compatible(plant, c)
    A, B, C, D, F, G, H, J = map(
        exact.matrix, (plant.A, plant.B, plant.C, plant.D, c.F, c.G, c.H, c.J)
    )
    x, z = exact.matrix(start[:, None]), exact.matrix(c.initial_state[:, None])
    solve = (exact.identity(plant.inputs) - J * D).inv()
    while True:
        u = solve * (H * z + J * (C * x))
        y = C * x + D * u
        yield y, u
        x, z = A * x + B * u, F * z + G * y
