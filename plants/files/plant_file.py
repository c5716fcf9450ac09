"""The plant file."""

from pathlib import Path
from typing import Any, ClassVar

from cipherloop_core.arrays import as_period, set_fields
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.documents import parse_document, read_bytes, write_document
from cipherloop_core.options import declared, option, taking
from plants.building import build_plant, from_system
from plants.files.model_file import ModelFile
from plants.files.role import Role, shared_doubts
from plants.fmu.options import FmuChoices, is_fmu
from plants.foreign import System
from plants.linear import Plant
from plants.realization.model import shape_of
from plants.signals import LABEL_KEYS


class PlantFile(ModelFile):
    FORMAT: ClassVar[str] = "cipherloop-plant"
    ALIASES: ClassVar[dict[str, str]] = ModelFile.ALIASES | {
        "inputunit": "input_units",
        "outputunit": "output_units",
    }

    input_units: Any = None
    output_units: Any = None

    @classmethod
    def role(cls) -> Role:
        return Role("plant", cls.FORMS, cls.canonical, shared_doubts)

    def build(self, name: str, dt: float | None = None, continuous: bool = False) -> Plant:
        """`name` is for a model that has none. The others are those of `load_plant`."""
        file = self.as_continuous() if continuous else self
        model = file.model()
        period_s = file.period(
            dt if dt is not None and (file.continuous or file.dt is None) else file.dt
        )
        if dt is not None and as_period(dt) != period_s:
            raise InputError(
                f"it is already sampled at {period_s:g} s, and cannot be sampled at {dt:g} s. "
                "Give a continuous model, or leave dt out."
            )
        delays = file.delays(shape_of(model), period_s, in_seconds=file.continuous)
        labels = {key: getattr(file, key) for key in ("source", *LABEL_KEYS)}
        plant = build_plant(
            model, period_s, file.continuous, delays, 0, name=file.name or name, **labels
        )
        set_fields(plant, notes=(*plant.notes, *file.notes))
        return plant


@declared
class Loading(FmuChoices):
    """The request of `load_plant`."""

    path: PathLike = option("The file.", kw_only=False)
    dt: float | None = option(
        "Supplies a missing sampling period, or replaces that of a continuous model.", default=None
    )
    continuous: bool = option("For a continuous model whose file does not say so.", default=False)


@taking(Loading)
def load_plant(options: Loading) -> Plant:
    """Read a plant from JSON, TOML, ``.mat``, ``.npz`` or ``.fmu``. An `InputError` names the file.

    A nameless model takes its file's name. An FMU gives an `FmuPlant`. Loading one runs its code.
    """
    with located(options.path):
        return plant_from(read_bytes(options.path), options)


def plant_from(data: bytes, options: Loading) -> Plant:
    path = Path(options.path)
    if is_fmu(path):
        from plants.fmu.plant import Fmu, FmuPlant

        return FmuPlant(Fmu(data, str(path), options.dt, options))
    if given := options.given():
        raise InputError(
            f"only an FMU takes {' and '.join(given)}, and this file holds a linear model. Remove "
            "that, or give an FMU."
        )
    file = PlantFile.parse(parse_document(data, path))
    return file.build(path.stem, options.dt, options.continuous)


def save_plant(plant: Plant | System, path: PathLike) -> None:
    """Write a plant as JSON, atomically and at full precision."""
    plant = from_system(plant)
    labels = {key: list(texts) for key in LABEL_KEYS if (texts := getattr(plant, key))}
    about = {"name": plant.name, "source": plant.source, "dt": plant.dt}
    matrices = {key: getattr(plant, key).tolist() for key in "ABCD"}
    write_document(path, PlantFile.header(2 if labels else 1) | about | labels | matrices)
