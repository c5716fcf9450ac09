"""A scenario: a plant, a controller or the wish for one, and how to run them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import plants
from cipherloop_core.arrays import Array, as_number
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.documents import parse_document, read_bytes, read_document
from cipherloop_core.formats.schema import Schema, suggestion
from cipherloop_core.options import Options
from encrypted_runtime import Run, RunInterrupted, RunStoppedError, simulate
from encrypted_runtime.loop.conditions import starting_point
from encrypted_runtime.loop.limits import OperatingPoint, point_of
from encrypted_runtime.network.channel import NetworkTable
from encrypted_runtime.network.trace import parse_trace
from encrypted_runtime.simulation.attacks import Attacker
from encrypted_runtime.simulation.options import Simulating
from encrypted_runtime.simulation.range_proposal import propose_ranges
from encrypted_runtime.simulation.result import with_details
from encrypted_runtime.simulation.simulate import simulated_form, staged
from plants import FmuPlant, NonlinearPlant, Plant
from plants.building import with_dead_time
from plants.catalogue.models import MODELS
from plants.files.plant_file import Loading, plant_from
from plants.fmu.options import dotted, is_fmu
from plants.fmu.plant import fmu_of
from scenarios.scenario_file import (
    Change,
    ControllerSource,
    ControllerTable,
    EncryptionTable,
    ModelTable,
    PlantTable,
    RunTable,
    ScenarioAttack,
    ScenarioFile,
)
from scenarios.set_ups import compare_set_ups
from synthesis import Controller, Design, convert, stabilize
from synthesis.controller_file import ControllerFile
from synthesis.obstacles import NotConvertibleError
from synthesis.options import Converting, Designing

BUILTIN = Path(__file__).with_name("builtin")
# Each says where the plant starts, so one that is given later takes the place of the other.
STARTS = ("initial_state", "initial_output")


@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario file that has been read, with the files that it names. See `load_scenario`."""

    name: str
    plant: Plant
    nonlinear: NonlinearPlant | FmuPlant | None
    controller: Controller | None
    # The keys of ``[controller]``, and the arguments of `simulate`.
    _synthesis: Mapping[str, Any] = field(repr=False)
    _options: Mapping[str, Any] = field(repr=False)
    # Whether the file names a mode; and why the controller has no conversion, once that is known.
    _names_mode: bool = field(default=True, repr=False)
    _compares: bool = field(default=False, repr=False)
    _obstacles: list[str] = field(default_factory=list, repr=False)
    # A label and the `describe` line of each model that came from a file.
    read_from_files: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    def design(self, progress: Callable[[int, int], None] | None = None) -> Design | None:
        """Design or convert the controller; None if the given one runs as it is.

        One that has no conversion does so too, in re-encrypting mode, unless a mode is named.
        """
        table = {**self._synthesis, "progress": progress}
        if self.controller is None:
            design = stabilize(self.plant, **_taken_by(Designing, table))
            if table["generic"] and not design.controller.is_generic:
                return convert(self.plant, design.controller, generic=True, progress=progress)
            return design
        ready = self.controller.is_generic if table["generic"] else self.controller.is_integer
        if ready or self._options["mode"] == "reencrypt" or self._obstacles:
            return None
        table["plant_state"] = self._start() if table["match_transient"] else None
        try:
            return convert(self.plant, self.controller, **_taken_by(Converting, table))
        except NotConvertibleError as error:
            if self._names_mode:
                raise
            self._obstacles.append(str(error))
            return None

    def run(self, design: Design | None = None, **overrides: Any) -> Run:
        """Run it, with `design` if that was made already. `overrides` go to `simulate`."""
        self.check(**overrides)
        design = design or self.design()
        controller = design.controller if design else self.controller
        options = self._options_with(overrides)
        assert controller is not None
        remarks = []
        if self._obstacles and not design and "mode" not in overrides:
            options["mode"] = "reencrypt"
            remarks.append(
                "the controller runs unchanged in re-encrypting mode, as it has no conversion: "
                + self._obstacles[0]
            )
        try:
            job = partial(simulate, self.nonlinear or self.plant, controller)
            run = compare_set_ups(job, options) if self._compares else job(**options)
        except (RunStoppedError, RunInterrupted) as error:
            error.run = error.run and _remarked(error.run, remarks)
            raise
        return _remarked(run, remarks)

    def ranges(self, controller: Controller | None = None, **overrides: Any) -> dict[str, Any]:
        """Propose keywords for `provision` or `EncryptedController`, from a run in plaintext.

        They are the three ranges, with room to spare; and the scenario's limits and operating
        point. `controller` takes the place of the scenario's own.
        """
        if not (controller := controller or self.controller):
            design = self.design()
            assert design
            controller = design.controller
        options = self._options_with(overrides)
        return propose_ranges(Simulating(self.nonlinear or self.plant, controller, **options))

    def _options_with(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        restarts = any(overrides.get(key) is not None for key in STARTS)
        return {**self._options, **dict.fromkeys(STARTS if restarts else ()), **overrides}

    def check(self, **overrides: Any) -> None:
        """Refuse at once what `run` would, as far as that needs no design."""
        plant = self.plant
        stand_in = Controller(J=np.zeros((plant.inputs, plant.outputs)), dt=plant.dt)
        options = self._options_with(overrides)
        staged(Simulating(self.nonlinear or plant, self.controller or stand_in, **options))

    def _start(self) -> Array | None:
        """The model's initial state as a deviation, unless it is that of another plant's states."""
        assert self.controller
        asked = Simulating(self.plant, self.controller, **self._options)
        simulated = staged(replace(asked, plant=self.nonlinear or self.plant))[2]
        actual, own = simulated.plant, simulated_form(self.nonlinear)
        if simulated.nonlinear and not simulated.nonlinear.shows_states:
            return None
        alike = actual.order - actual.added_states == self.plant.order - self.plant.added_states
        if not alike and asked.initial_output is None:
            return None
        point = point_of(self.nonlinear or self.plant, asked.operating_point)
        rest = OperatingPoint.of(point, self.plant, self.controller.references)
        start = starting_point(own or self.plant, rest, asked)[0]
        return start if start.any() or any(getattr(asked, k) is not None for k in STARTS) else None


def _taken_by(request: type[Options], values: Mapping[str, Any]) -> dict[str, Any]:
    return {each.name: values[each.name] for each in request.declarations() if each.name in values}


def _remarked(run: Run, remarks: list[str]) -> Run:
    return with_details(run, remarks=(*remarks, *run.details.remarks))


def load_scenario(source: PathLike) -> Scenario:
    """Read a scenario from a TOML file, or take a built-in one by name."""
    path = find_scenario(source)
    with located(source):
        return build_scenario(
            read_document(path), path.stem, lambda name: read_bytes(path.parent / name)
        )


def find_scenario(source: PathLike) -> Path:
    path, names = Path(source), sorted(file.stem for file in BUILTIN.glob("*.toml"))
    if str(source).lower() in names and not path.is_file():
        return BUILTIN / f"{str(source).lower()}.toml"
    if not path.exists() and not path.suffix:
        raise InputError(
            f"{source} is neither a file nor a built-in scenario. {suggestion(str(source), names)}"
        )
    return path


def build_scenario(
    document: dict[str, Any], name: str, read: Callable[[str], bytes], may_compare: bool = True
) -> Scenario:
    """`read` gives the contents of a file that the scenario names."""
    file = ScenarioFile.parse(document)
    with located("[plant]"):
        plant_table = PlantTable.parse(file.plant)
        point = vars(plant_table)["operating_point"]
        plant, nonlinear = _plant(plant_table, read, point)
        plant = plants.from_system(plant)
    with located("[controller]"):
        table = ControllerTable.parse(file.controller)
        controller = _controller(table, plant, plant_table.dt is not None, read)
    with located("[encryption]"):
        encryption = EncryptionTable.parse(file.encryption)
        options = encryption.model_dump()
    with located("[run]"):
        options |= RunTable.parse(file.run).model_dump()
    options |= plant_table.model_dump(exclude=set(ModelTable.model_fields))
    if isinstance(nonlinear, FmuPlant):
        # The FMU now holds the point that it found from what may have been rough guesses.
        options["operating_point"] = {k: v for k, v in (point or {}).items() if k.lower() == "r"}
    wishes = table.model_dump()
    options["anti_windup"] = wishes["anti_windup"]
    models = [("plant", plant_table.file and plant), ("controller", table.file and controller)]
    if file.actual_plant:
        with located("[actual_plant]"):
            actual_table = _actual(file.actual_plant, plant_table, plant)
            linear, other = _plant(actual_table, read)
            options["actual_plant"] = other or linear
        models.append(("actual plant", actual_table.file and linear))
    if "network" in file.model_fields_set:
        with located("[network]"):
            options["network"] = _network(NetworkTable.parse(file.network), read)
    for key in ("reference", "input_disturbance"):
        with located(key):
            options[key] = _signal(options[key])
    with located("[attack]"):
        attack = ScenarioAttack.parse(file.attack)
    if file.attack:
        options["attack"] = attack.model_dump(exclude={"compare"}, exclude_unset=True)
        Attacker(options["attack"], plant)
    names_mode = "mode" in encryption.model_fields_set or options["hide_state_matrix"]
    lines = tuple((f"{role} {model.name}", _line(model)) for role, model in models if model)
    given = file.name or name, plant, nonlinear, controller
    return Scenario(*given, wishes, options, names_mode, attack.compare and may_compare, [], lines)


def _line(model: Any) -> str:
    """An actual plant's linear model is worked out with the run, at the model's operating point."""
    if not isinstance(model, FmuPlant):
        return str(model.describe())
    signals = f"from {', '.join(model.input_labels)} to {', '.join(model.output_labels)}"
    return f"{signals}; {fmu_of(model).summary}"


def _network(table: Schema, read: Callable[[str], bytes]) -> dict[str, Any]:
    keys = table.model_dump(exclude_unset=True)
    if isinstance(name := keys.get("trace"), str):
        with located(name):
            keys["trace"] = parse_trace(read(name))
    return keys


def _signal(value: Any) -> Any:
    """A list of tables becomes the mapping from times to values that `simulate` takes."""
    if isinstance(value, dict) or (
        isinstance(value, list) and any(isinstance(v, dict) for v in value)
    ):
        changes = map(Change.parse, [value] if isinstance(value, dict) else value)
        return {as_number("time", change.time): change.value for change in changes}
    return value


def _actual(keys: Any, nominal: ModelTable, plant: Plant) -> ModelTable:
    """A table that names no plant changes the parameters of the nominal one."""
    table = ModelTable.parse(keys)
    inherited: dict[str, Any] = {"dt": plant.dt}
    if not table.given("file", "model"):
        inherited = nominal.model_dump(include=set(ModelTable.model_fields)) | inherited
        parameters = dotted(nominal.parameters) | dotted(table.parameters)
        table = table.model_copy(update={"parameters": parameters})
    return ModelTable.parse(inherited | table.model_dump(exclude_unset=True))


def _plant(
    table: ModelTable, read: Callable[[str], bytes], point: Any = None
) -> tuple[Plant, NonlinearPlant | FmuPlant | None]:
    plant, nonlinear = _undelayed(table, read, point)
    if isinstance(plant, FmuPlant):
        if table.delay_s:
            raise InputError("an FMU takes no delay_s. Give the delay under [network].")
        return plant, plant
    if table.delay_s is None or (delayed := with_dead_time(plant, table.delay_s)) is plant:
        return plant, nonlinear
    if nonlinear:
        raise InputError("a nonlinear plant takes no delay_s. Give the delay under [network].")
    return delayed, None


def _undelayed(
    table: ModelTable, read: Callable[[str], bytes], point: Any
) -> tuple[Plant, NonlinearPlant | None]:
    if len(table.given("file", "model")) != 1:
        raise InputError(f"give either file, or a model out of {', '.join(MODELS)}.")
    if (
        table.nonlinear
        and not is_fmu(table.file)
        and (table.model or "").lower() != "cart-pendulum"
    ):
        raise InputError(
            'only model = "cart-pendulum" has a nonlinear form. '
            "For your own dynamics, give an FMU, or use cipherloop.NonlinearPlant from Python."
        )
    if table.file is not None:
        if table.parameters and not is_fmu(table.file):
            raise InputError(
                "parameters belong to a built-in model or an FMU, and this plant is neither. "
                "Remove them, or give a model."
            )
        keys = table.model_dump(include={each.name for each in Loading.declarations()})
        keys["operating_point"] = point if is_fmu(table.file) else None
        with located(table.file):
            return plant_from(read(table.file), Loading(table.file, **keys)), None
    if chosen := table.given("inputs", "outputs", "interface"):
        raise InputError(f"only an FMU takes {chosen[0]}. Remove it, or give an FMU as the file.")
    parameters = table.parameters | ({} if table.dt is None else {"dt": table.dt})
    plant = plants.built_in(table.model or "", **parameters)
    return plant, plants.nonlinear_cart_pendulum(**parameters) if table.nonlinear else None


def _controller(
    table: ControllerSource, plant: Plant, resample: bool, read: Callable[[str], bytes]
) -> Controller | None:
    sources = table.given("file", "pid")
    if not sources:
        return None
    if len(sources) > 1 or any(table.model_dump(include={"integral", "strictly_proper"}).values()):
        raise InputError("give one of: file; pid; or a design's integral and strictly_proper.")
    with located(table.file or "pid"):
        document = table.pid if table.file is None else parse_document(read(table.file), table.file)
        name = Path(table.file or "").stem
        return ControllerFile.parse(document).build(name, plant.dt, resample=resample, plant=plant)
