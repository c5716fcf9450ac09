"""The one closed loop. Signals are arrays with a column for each loop of a fleet."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.loop.conditions import Conditions, rounded
from synthesis import Controller


class Stepper(Protocol):
    """A controller as the loop sees it: plaintext, encrypted or remote."""

    def advance(self, y: Array, r: Array) -> Array:
        """Take this step's measurement and reference, and return the input."""

    def expected_input(self, r: Array) -> Array:
        """What `advance` would return for a measurement of zero. Nothing changes."""


class PlainController:
    """The unencrypted baseline, in doubles. `last` holds x, y and r of its latest step."""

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
    """The plant of `conditions` under a `stepper` for `controller`, which is `Conditions.running`.

    Without a stepper the controller runs in plaintext. `wanted` is the latest input before limits,
    as it came over the network. `ages` replace that network's own.
    Once a nonlinear plant has failed, `fault` says how and what to do, and the signals are NaN.
    """

    def __init__(
        self,
        conditions: Conditions,
        controller: Controller,
        stepper: Stepper | None = None,
        ages: Iterator[int] | None = None,
    ) -> None:
        plant, loops, J = conditions.plant, conditions.loops, controller.J
        self._state, self.steps = conditions.initial_states, 0
        self.saturated_steps, self.last_saturated = 0, -1
        self.wanted = self._cut = np.zeros((plant.inputs, loops))
        self._applied = np.repeat(conditions.initial_input, loops, axis=1)
        simulated = conditions.nonlinear
        self._motion = simulated.start(self._state, self._applied) if simulated else None
        self._conditions, self._J, self._line = conditions, J, conditions.delay_line(ages)
        self._controller = stepper or PlainController(controller, loops)
        self._takes_cut = controller.references > conditions.reference.values.shape[1]
        self._references = conditions.reference.columns(loops)
        disturbed = conditions.disturbance.values.any()
        self._loads = conditions.disturbance.columns(loops) if disturbed else None
        self._random = np.random.default_rng([conditions.seed, 1])
        self._solve = np.linalg.inv(np.eye(len(J)) - J @ plant.D) if plant.D.any() else None

    @property
    def age(self) -> int:
        return self._line.age if self._line else 0

    @property
    def state(self) -> Array:
        return self._motion.state() if self._motion else self._state

    @property
    def fault(self) -> str | None:
        return self._motion.fault if self._motion else None

    def close(self) -> None:
        if self._motion:
            self._motion.close()

    def step(self) -> tuple[Array, Array]:
        """Advance one period; return the true output, and the input as the actuator applied it."""
        c, x, r, motion = self._conditions, self._state, next(self._references), self._motion
        plant, load = c.plant, None if self._loads is None else next(self._loads)
        if self._takes_cut:
            r = np.concatenate((r, self._cut))
        y = motion.measure() if motion else plant.C.dot(x)
        if self._solve is not None and load is not None:
            y = y + plant.D @ load
        measured = y if c.noise is None else y + c.noise * self._random.standard_normal(y.shape)
        late = self._line.arriving() if self._line else None
        if self._solve is not None:
            # With feedthrough the measurement depends on the input that it is about to cause.
            if (expected := late) is None:
                expected = self._solve @ (self._controller.expected_input(r) + self._J @ measured)
            expected = c.limits.apply(expected, self._applied) if c.limits else expected
            measured = measured + plant.D @ expected
        if c.quantum is not None:
            measured = rounded(measured + c.rest.y[:, None], c.quantum) - c.rest.y[:, None]
        u = self.wanted = self._controller.advance(measured, r)
        if self._line:
            u = self.wanted = self._line.pass_on(u, late)
        if c.limits:
            u = self._applied = c.limits.apply(u, self._applied)
            self._cut = u - self.wanted
            if np.count_nonzero(self._cut):
                self.saturated_steps, self.last_saturated = self.saturated_steps + 1, self.steps
        if self._solve is not None:
            y = y + plant.D @ u
        acting = u if load is None else u + load
        if motion:
            motion.advance(acting)
        else:
            self._state = plant.A.dot(x) + plant.B.dot(acting)
        self.steps += 1
        return y, u
