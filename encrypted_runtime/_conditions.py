"""What a run puts the loop through. Every loop of a run, plain or encrypted, gets the same."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plants._arrays import Array, as_array, as_vector


@dataclass(frozen=True, eq=False)
class Schedule:
    """A signal that takes ``values[i]`` from step ``starts[i]`` on."""

    starts: Array
    values: Array

    @classmethod
    def of(cls, name: str, value: object, width: int, each: str) -> "Schedule":
        return cls(np.zeros(1, int), per_signal(name, value, width, each)[None])

    def columns(self, loops: int) -> Iterator[Array]:
        """The signal at step 0, 1, 2 and so on, repeated for each loop."""
        for i, value in enumerate(self.values):
            column = np.repeat(value[:, None], loops, axis=1)
            if i + 1 == len(self.starts):
                yield from itertools.repeat(column)
            yield from itertools.repeat(column, self.starts[i + 1] - self.starts[i])

    def at(self, steps: Array) -> Array:
        return self.values[np.searchsorted(self.starts, steps, side="right") - 1]


@dataclass(frozen=True, eq=False)
class Conditions:
    """`initial_states` has a column for each loop."""

    steps: int
    initial_states: Array
    reference: Schedule

    @property
    def loops(self) -> int:
        return self.initial_states.shape[1]

    @property
    def last_change(self) -> int:
        """The step from which everything that drives the loop is constant."""
        return int(self.reference.starts[-1])


def per_signal(name: str, value: object, width: int, each: str) -> Array:
    """One number for all signals, or one for each."""
    array = as_array(name, value)
    return as_vector(name, np.full(width, array) if array.ndim == 0 else array, width, each)
