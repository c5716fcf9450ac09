"""The one closed loop. Signals are arrays with a column for each loop of a fleet."""

from typing import Protocol

import numpy as np

from encrypted_runtime._conditions import Conditions
from plants import Plant
from plants._arrays import Array
from synthesis import Controller


class Stepper(Protocol):
    """A controller as the loop sees it: plaintext, encrypted or remote."""

    def advance(self, y: Array, r: Array) -> Array:
        """Take this step's measurement and reference, and return the input."""

    def expected_input(self, r: Array) -> Array:
        """What `advance` would return for a measurement of zero. Nothing changes."""


class PlainController:
    """The unencrypted baseline, in doubles. `last` holds the x, y and r of its latest step."""

    def __init__(self, controller: Controller, loops: int) -> None:
        c, self._order = controller, controller.order
        self._matrix = np.block([[c.F, c.G, c.P], [c.H, c.J, c.Q]])
        self._H, self._Q = c.H, c.Q
        self._state = np.repeat(c.initial_state[:, None], loops, axis=1)
        self.last = np.zeros((self._matrix.shape[1], loops))

    def advance(self, y: Array, r: Array) -> Array:
        self.last = np.concatenate((self._state, y, r))
        following = self._matrix.dot(self.last)
        self._state = following[: self._order]
        return following[self._order :]

    def expected_input(self, r: Array) -> Array:
        return self._H @ self._state + self._Q @ r


class Loop:
    """A plant under a controller whose direct gain from y to u is `J`."""

    def __init__(self, plant: Plant, J: Array, controller: Stepper, conditions: Conditions) -> None:
        self.state = conditions.initial_states
        self._plant, self._controller = plant, controller
        self._references = conditions.reference.columns(conditions.loops)
        self._J = J
        self._solve = np.linalg.inv(np.eye(len(J)) - J @ plant.D) if plant.D.any() else None

    def step(self) -> tuple[Array, Array]:
        """Advance one period; return its output and input."""
        plant, x, r = self._plant, self.state, next(self._references)
        y = plant.C.dot(x)
        if self._solve is None:
            u = self._controller.advance(y, r)
        else:
            # With feedthrough the measurement depends on the input that it is about to cause.
            expected = self._solve @ (self._controller.expected_input(r) + self._J @ y)
            u = self._controller.advance(y + plant.D @ expected, r)
            y = y + plant.D @ u
        self.state = plant.A.dot(x) + plant.B.dot(u)
        return y, u
