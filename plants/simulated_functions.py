"""A `NonlinearPlant` as a run simulates it."""

from collections.abc import Callable

import numpy as np

from cipherloop_core.arrays import Array
from plants.equations import UndefinedError
from plants.nonlinear import NonlinearPlant, advance, equations_of, measure
from plants.simulated import Motion, Simulated


class SimulatedFunctions(Simulated):
    def __init__(self, plant: NonlinearPlant) -> None:
        self._plant = plant
        self.linearization, self.operating_point = plant.linearization, plant.operating_point

    def at_rest_with(self, y: Array) -> tuple[Array, Array] | None:
        return self._rest_of(*equations_of(self._plant), y)

    def start(self, x: Array, u: Array) -> Motion:
        return _Running(self._plant, x)


class _Running(Motion):
    def __init__(self, plant: NonlinearPlant, x: Array) -> None:
        self._plant, self._x, self._steps = plant, x, 0

    def state(self) -> Array:
        return self._x

    def measure(self) -> Array:
        return self._guarded(measure, self._plant.linearization.outputs)

    def advance(self, u: Array) -> None:
        self._x = self._guarded(advance, len(self._x), u, self._steps * self._plant.dt)
        self._steps += 1

    def close(self) -> None:
        """It holds nothing."""

    def _guarded(self, function: Callable[..., Array], size: int, *arguments: object) -> Array:
        if self.fault is None:
            try:
                return function(self._plant, self._x, *arguments)
            except UndefinedError as error:
                self.fault = (
                    f"The plant's {error}. Define the function for every state and input that the "
                    "loop can reach."
                )
        return np.full((size, self._x.shape[1]), np.nan)
