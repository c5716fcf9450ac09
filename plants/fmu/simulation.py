"""An FMU as a run simulates it."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from cipherloop_core.arrays import Array
from plants.equations import shown
from plants.fmu.archive import Unpacked
from plants.fmu.messages import Setup
from plants.fmu.probing import SEARCH_CALLS, Probe
from plants.fmu.process import Fleet, FmuError
from plants.linear import Plant
from plants.simulated import Motion, Simulated


@dataclass(frozen=True, eq=False)
class SimulatedFmu(Simulated):
    """If `setup` keeps no states the FMU is only stepped, and `linearization` is a stand-in.

    `first` is the state at the FMU's start values, or for a stand-in the output there.
    """

    files: Unpacked
    name: str
    setup: Setup
    linearization: Plant
    operating_point: Mapping[str, Array]
    first: Array
    # Whether it may not rest where its signals count from.
    needs_a_point: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def shows_states(self) -> bool:
        return bool(self.setup.kept)

    def own_start(self) -> Array:
        point, linear = self.operating_point, self.linearization
        if self.shows_states:
            return np.append(self.first, np.zeros(linear.added_states)) - point["x"]
        # The stand-in sizes the plan, for which it should start about as far from rest.
        return np.linalg.lstsq(linear.C, self.first - point["y"], rcond=None)[0]

    def about(self, point: Mapping[str, Array]) -> "SimulatedFmu":
        """With its signals counted from another point, at which it need not rest."""
        return replace(self, operating_point={**self.operating_point, **point})

    def at_rest_with(self, y: Array) -> tuple[Array, Array] | None:
        own, n = self.operating_point, len(self.setup.kept)
        with closing(Probe(self.setup)) as probe:
            found = self._rest_of(probe.equations(SEARCH_CALLS), {**own, "x": own["x"][:n]}, y)
        if found and self.linearization.added_states:
            return np.append(*found), found[1]
        return found

    def start(self, x: Array, u: Array) -> Motion:
        return _Running(self, x, u)


class _Running(Motion):
    """Each input is sent at once and its answer read late, so the FMU works in the meantime."""

    def __init__(self, plant: SimulatedFmu, x: Array, u: Array) -> None:
        self._plant, self._steps, self._due = plant, 0, True
        point, self._n = plant.operating_point, len(plant.setup.kept)
        self._rest_u, self._rest_y = point["u"][:, None], point["y"][:, None]
        self._outputs, self._seen, self._first = len(point["y"]), np.zeros(0), x
        self._last_input = x[self._n :] if plant.linearization.added_states and self._n else u
        starts = x[: self._n].T + point["x"][: self._n], self._last_input.T + point["u"]
        self._fleet = Fleet(plant.setup, x.shape[1], *(starts if self._n else ()))

    def state(self) -> Array:
        n, p, seen = self._n, self._outputs, self._read()
        if not n:
            return self._first
        x = seen[p : p + n] - self._plant.operating_point["x"][:n, None]
        return np.vstack([x, self._last_input]) if len(self._first) > n else x

    def measure(self) -> Array:
        return self._read()[: self._outputs] - self._rest_y

    def advance(self, u: Array) -> None:
        self._read()
        if self.fault is None:
            self._fleet.step((u + self._rest_u).T)
            self._steps, self._due, self._last_input = self._steps + 1, True, u

    def close(self) -> None:
        self._fleet.close()

    def _read(self) -> Array:
        if self._due:
            self._due = False
            try:
                self._seen = self._fleet.read().T
                # This is the quickest test that every number is finite.
                if (total := sum(self._seen.ravel().tolist())) - total:
                    raise FmuError("it gave a value that is no finite number")
            except FmuError as error:
                self._seen = np.full((self._outputs + self._n, self._first.shape[1]), np.nan)
                self.fault = self._told(error)
        return self._seen

    def _told(self, error: FmuError) -> str:
        setup, name = self._plant.setup, self._plant.name
        if not self._steps:
            return f"The FMU {name} failed at its start: {error}. Check the initial state."
        time_s = setup.start_s + (self._steps - 1) * setup.period_s
        u = shown((self._last_input + self._rest_u)[:, 0])
        return (
            f"The FMU {name} failed in the period after {time_s:g} s, under u = {u}: {error}. "
            "Keep the loop where the model holds, as with input_min and input_max, or mend the "
            "model."
        )
