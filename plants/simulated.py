"""What a run needs of a plant that is more than its linear model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from plants.equations import Equations
from plants.linear import Plant
from plants.resting import resting_point


class Motion(ABC):
    """A fleet of one plant under way, with a column for each loop. All values are deviations.

    Once the plant has failed, `fault` says how and what to do, and the values are NaN.
    """

    fault: str | None = None

    @abstractmethod
    def state(self) -> Array: ...

    @abstractmethod
    def measure(self) -> Array: ...

    @abstractmethod
    def advance(self, u: Array) -> None:
        """Hold this input for a period."""

    @abstractmethod
    def close(self) -> None: ...


class Simulated(ABC):
    """Unless it `shows_states`, those of `linearization` are not its own, and cannot be set."""

    linearization: Plant
    operating_point: Mapping[str, Array] | None
    warnings: tuple[str, ...] = ()

    @property
    def shows_states(self) -> bool:
        return True

    def own_start(self) -> Array:
        """The state in which it starts if the user gives none, as a deviation."""
        return np.zeros(self.linearization.order)

    @abstractmethod
    def at_rest_with(self, y: Array) -> tuple[Array, Array] | None:
        """The state and the input that hold this output, all as deviations; None if none do."""

    @abstractmethod
    def start(self, x: Array, u: Array) -> Motion:
        """From these states, after these inputs."""

    @staticmethod
    def _rest_of(
        equations: Equations, own: Mapping[str, Array], y: Array
    ) -> tuple[Array, Array] | None:
        try:
            point = resting_point(equations, {**own, "y": own["y"] + y}, exact=True)[0]
        except InputError:
            return None
        return point[: equations.states] - own["x"], point[equations.states :] - own["u"]
