"""How a controller takes its reference, and how a converted one starts."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import as_vector
from cipherloop_core.errors import InputError
from plants import Plant, from_system
from plants.foreign import System
from plants.units import natural_units
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.controllers.controller import Controller
from synthesis.controllers.joint import JointSystem
from synthesis.controllers.matching import matching_state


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
    state = np.append(start, original.initial_state)
    if not (converted.order and state.any()):
        return replace(converted, initial_state=np.zeros(converted.order))
    joint = JointSystem(plant, original)
    matched = matching_state(converted, joint.impulse(joint.start(state)))
    return replace(converted, initial_state=matched)
