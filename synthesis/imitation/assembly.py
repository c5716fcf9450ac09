"""From ``gamma v = Y y`` to a controller, with the reference term that keeps the old response."""

import numpy as np

from cipherloop_core.arrays import Array
from synthesis.controllers.controller import Controller
from synthesis.controllers.matching import matching_input
from synthesis.imitation.original import Original


def assembled(original: Original, gamma: Array, Y: Array, basis: Array) -> Controller:
    """The block observer form, in the user's units: gamma is the first block column of F."""
    units, (degree, m) = original.units, (len(Y) - 1, len(basis))
    gamma = np.pad(np.rint(gamma), ((0, degree + 1 - len(gamma)), (0, 0), (0, 0)))
    # Each state keeps the unit of one input, so that H is the identity unless they are rotated.
    mixing = basis * (units.inputs[:, None] / units.inputs)
    Y = Y * (units.inputs[:, None] / units.outputs)
    F, G = np.eye(degree * m, k=m), (Y[1:] - gamma[1:] @ Y[0]).reshape(degree * m, -1)
    F[:, :m] = -gamma[1:].reshape(-1, m)
    H, J = mixing @ np.eye(m, degree * m), mixing @ Y[0]
    feedback = Controller(F=F, G=G, H=H, J=J, dt=original.loop.plant.dt)
    Q, P = matching_input(feedback, original.joint.impulse(original.joint.reference))
    return Controller(F=F, G=G, P=P, H=H, J=J, Q=Q, dt=feedback.dt)
