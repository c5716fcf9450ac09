"""An FMU as a plant."""

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array, as_period, per_signal, require_same_period, set_fields
from cipherloop_core.errors import InputError, located
from plants.fmu.archive import Unpacked
from plants.fmu.description import Description
from plants.fmu.linear_model import LinearModel, linear_model
from plants.fmu.messages import Setup
from plants.fmu.options import CO_SIMULATION, EXCHANGE, FmuChoices
from plants.fmu.probing import NoRestError
from plants.fmu.process import Fleet, FmuError
from plants.fmu.simulation import SimulatedFmu
from plants.linear import Plant
from plants.points import as_point, as_vectors


def _of_the_model(name: str) -> Any:
    return property(lambda self: getattr(self.linearization, name))


class FmuPlant(Plant):
    """What `load_plant` gives for an FMU. A design takes its linear model, and a run simulates it.

    It has the attributes of a `Plant`, which are those of its `linearization`. That is worked out
    when it is first needed. An FMU that can only be stepped has none, and raises an `InputError`
    then: it serves as the `actual_plant` of `simulate`.
    """

    A, B, C, D, dt = map(_of_the_model, ("A", "B", "C", "D", "dt"))
    notes, unsampled, added_states = map(_of_the_model, ("notes", "unsampled", "added_states"))
    _fmu: "Fmu"

    def __init__(self, fmu: "Fmu") -> None:
        set_fields(self, _fmu=fmu, **_labels(fmu.name, fmu.setup))

    @property
    def linearization(self) -> Plant:
        """The linear model, in deviations from the `operating_point`."""
        return self._fmu.model.plant

    @property
    def operating_point(self) -> Mapping[str, Array]:
        """The state "x", the input "u" and the output "y" at which it was linearised."""
        return self._fmu.model.point

    @property
    def inputs(self) -> int:
        """Number of entries of ``u``."""
        return len(self.input_names)

    @property
    def outputs(self) -> int:
        """Number of entries of ``y``."""
        return len(self.output_names)

    def __repr__(self) -> str:
        return f"<FmuPlant {self.name}: {self._fmu.summary}>"


def fmu_of(plant: FmuPlant) -> "Fmu":
    return plant._fmu  # noqa: SLF001


class Fmu:
    """An FMU with the user's choices. It has started once, which shows that it can."""

    def __init__(self, data: bytes, file: str, dt: float | None, choices: FmuChoices) -> None:
        self._file, self.name, self._choices = file, Path(file).stem, choices
        self._description, self._dt = (
            Description(Unpacked(data)),
            None if dt is None else as_period(dt),
        )
        # Until it is stepped, the period makes no difference.
        self.setup = self._description.setup(choices, self._dt or self._description.period_s or 1)
        self._starts, self._beside = dict[object, Array](), dict[object, SimulatedFmu]()
        self._start(self.setup)

    @property
    def summary(self) -> str:
        tool, kind = self._description.tool, EXCHANGE if self.setup.exchange else CO_SIMULATION
        return f"an FMU for FMI {self.setup.version} {kind}{f', from {tool}' * bool(tool)}"

    @cached_property
    def model(self) -> LinearModel:
        with located(self._file):
            if self.setup.states and not (self._dt or self._description.period_s):
                raise InputError("an FMU has no sampling period. Give dt, or --dt, in seconds.")
            model = self._linearized(self.setup, self._given)
        if not self._dt:
            note = "the period is the step that the FMU proposes, so give dt to choose it"
            set_fields(model.plant, notes=(*model.plant.notes, note))
        return model

    def simulated(self) -> SimulatedFmu:
        return self._simulated(self.model)

    def beside(self, model: Plant, point: Mapping[str, ArrayLike]) -> SimulatedFmu:
        """As the actual plant of a controller that was made for `model` at this `point`."""
        require_same_period(model.dt, self._dt or model.dt, "actual plant")
        if not point and self._choices.operating_point is not None:
            point = self._own_point(model.dt)
        rest = {
            key: per_signal(f"the operating point's {key}", point.get(key, 0), size, key)
            for key, size in (("u", model.inputs), ("y", model.outputs))
        }
        key = model, *(values.tobytes() for values in rest.values())
        if key not in self._beside:
            self._beside[key] = self._as_actual(model, rest)
        actual = self._beside[key]
        if point.keys() & rest.keys() or not actual.needs_a_point:
            return actual
        doubt = (
            f"no operating point is given, so the model's signals count from 0, and the FMU "
            f"{self.name} may not rest there. Give the u and y at which the model was taken as "
            "operating_point."
        )
        return replace(actual, warnings=(doubt,))

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TypeError("an FMU's files end with this process. Pass its path, and load it there.")

    def __deepcopy__(self, memo: object) -> "Fmu":
        return self

    def _own_point(self, period_s: float) -> dict[str, Array]:
        with located(self._file):
            point = self._linearized(replace(self.setup, period_s=period_s), self._given).point
        return {key: point[key] for key in "uy"}

    @property
    def _given(self) -> dict[str, Array]:
        given = as_point(self._choices.operating_point) or {}
        return as_vectors({key: value for key, value in given.items() if str(key).lower() != "r"})

    def _as_actual(self, model: Plant, rest: dict[str, Array]) -> SimulatedFmu:
        own = self._choices
        inputs = own.inputs or _shared(model.input_names, [v.name for v in self.setup.inputs])
        outputs = own.outputs or _shared(model.output_names, [v.name for v in self.setup.outputs])
        setup = self._description.setup(replace(own, inputs=inputs, outputs=outputs), model.dt)
        if (len(setup.inputs), len(setup.outputs)) != (model.inputs, model.outputs):
            raise InputError(
                f"the FMU {self.name} goes from {', '.join(v.name for v in setup.inputs)} to "
                f"{', '.join(v.name for v in setup.outputs)}, and the model has {model.inputs} "
                f"input(s) and {model.outputs} output(s). Choose with its inputs and outputs."
            )
        # It may need another input to hold the same output.
        with suppress(InputError):
            try:
                own_model = self._linearized(setup, {"y": rest["y"]})
            except NoRestError:
                own_model = self._linearized(setup, {"u": rest["u"]})
            away = not all(np.allclose(own_model.point[key], rest[key]) for key in rest)
            return replace(self._simulated(own_model).about(rest), needs_a_point=away)
        note = f"{self.summary}, which is only stepped; the model stands in for it in the analysis"
        stand_in = replace(model, notes=(note,), **_labels(self.name, setup))
        set_fields(stand_in, added_states=model.added_states)
        first, point = self._start(setup)[: model.outputs], rest | {"x": np.zeros(model.order)}
        files = self._description.files
        stepped = SimulatedFmu(files, self.name, replace(setup, kept=()), stand_in, point, first)
        return replace(stepped, needs_a_point=bool(first.any()))

    def _simulated(self, model: LinearModel) -> SimulatedFmu:
        files = self._description.files
        return SimulatedFmu(files, self.name, model.setup, model.plant, model.point, model.start)

    def _linearized(self, setup: Setup, given: Mapping[str, Array]) -> LinearModel:
        start = self._start(setup)[len(setup.outputs) :]
        model = linear_model(setup, start, given, _labels(self.name, setup))
        set_fields(model.plant, notes=(self.summary, *model.plant.notes))
        return model

    def _start(self, setup: Setup) -> Array:
        """The outputs, states and inputs at the start values."""
        if (key := (setup.inputs, setup.outputs)) not in self._starts:
            try:
                with closing(Fleet(replace(setup, period_s=0), 1)) as fleet:
                    self._starts[key] = np.nan_to_num(fleet.read()[0], posinf=0, neginf=0)
            except FmuError as error:
                raise InputError(
                    f"it does not start: {error}. Check its parameters, and that this computer has "
                    "the libraries and the licence that its exporter asks for."
                ) from None
        return self._starts[key]


def _shared(wanted: Sequence[str], offered: Sequence[str]) -> Sequence[str] | None:
    """The model's own names, in its order, if the FMU has them all."""
    return wanted if wanted and set(wanted) <= set(offered) else None


def _labels(name: str, setup: Setup) -> dict[str, Any]:
    signals = {"input": setup.inputs, "output": setup.outputs}
    return {"name": name} | {
        f"{side}_{key}s": tuple(getattr(each, key) for each in variables)
        for side, variables in signals.items()
        for key in ("name", "unit")
    }
