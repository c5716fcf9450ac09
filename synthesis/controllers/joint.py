"""A plant and a controller as one system, whose state is the plant's and then the controller's."""

from collections.abc import Iterator
from dataclasses import dataclass

from flint import arb_mat, fmpq_mat

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from plants import Plant
from synthesis.controllers.controller import Controller, require_compatible


@dataclass(frozen=True, eq=False)
class Effect:
    """What a quantity adds, exactly, to the loop's next state and to ``[u; y]``."""

    state: fmpq_mat
    signals: fmpq_mat


class JointSystem:
    """`free` is the effect of the state itself. `noise` adds to ``y``, and `load` to ``u``.

    `cut` is the applied input less the wanted one. It reaches the plant and the anti-windup, and
    its ``u`` is the wanted one.
    """

    def __init__(self, plant: Plant, controller: Controller) -> None:
        require_compatible(plant, controller)
        L = exact.matrix(controller.L)
        A, B, C, D = (exact.matrix(getattr(plant, key)) for key in "ABCD")
        F, G, P, H, J, Q = (exact.matrix(getattr(controller, key)) for key in "FGPHJQ")
        n, k, m, p = plant.order, controller.order, plant.inputs, plant.outputs
        solve = (exact.identity(m) - J * D).inv()

        def close(width: int, **terms: fmpq_mat) -> Effect:
            """`terms` add to the plant's next state x, the controller's z, to u and to y."""
            x, z, u, y = (
                terms.get(key, fmpq_mat(height, width))
                for key, height in zip("xzuy", (n, k, m, p), strict=True)
            )
            u = solve * (u + J * y)
            y = y + D * u
            return Effect(exact.block([[x + B * u], [z + G * y]]), exact.block([[u], [y]]))

        first, second = close(n, x=A, y=C), close(k, z=F, u=H)
        self.free = Effect(
            exact.block([[first.state, second.state]]),
            exact.block([[first.signals, second.signals]]),
        )
        self.reference = close(controller.references, z=P, u=Q)
        self.noise, self.load = close(p, y=exact.identity(p)), close(m, u=exact.identity(m))
        self.cut = close(m, x=B, y=D, z=L)

    def start(self, state: Array) -> Effect:
        """The effect of starting in this state."""
        column = exact.matrix(state[:, None])
        return Effect(self.free.state * column, self.free.signals * column)

    def impulse(self, effect: Effect) -> Iterator[arb_mat]:
        """``[u; y]`` at each step after a unit of that quantity, at the working precision."""
        A, C, state = arb_mat(self.free.state), arb_mat(self.free.signals), arb_mat(effect.state)
        yield arb_mat(effect.signals)
        while True:
            yield (C * state).mid()
            state = (A * state).mid()
