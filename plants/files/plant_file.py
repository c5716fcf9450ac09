"""The plant file."""

from pathlib import Path
from typing import Any, ClassVar

from cipherloop_core.arrays import as_period, set_fields
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.documents import read_document, write_document
from plants.building import build_plant, from_system
from plants.files.model_file import ModelFile
from plants.files.role import Role, shared_doubts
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


def load_plant(path: PathLike, *, dt: float | None = None, continuous: bool = False) -> Plant:
    """Read a plant from JSON, TOML, ``.mat`` or ``.npz``. An `InputError` names the file.

    `dt` supplies a missing sampling period, or replaces that of a continuous model. `continuous`
    is for a continuous model whose file does not say so. A nameless model takes its file's name.
    """
    with located(path):
        return PlantFile.parse(read_document(path)).build(Path(path).stem, dt, continuous)


def save_plant(plant: Plant | System, path: PathLike) -> None:
    """Write a plant as JSON, atomically and at full precision."""
    plant = from_system(plant)
    labels = {key: list(texts) for key in LABEL_KEYS if (texts := getattr(plant, key))}
    about = {"name": plant.name, "source": plant.source, "dt": plant.dt}
    matrices = {key: getattr(plant, key).tolist() for key in "ABCD"}
    write_document(path, PlantFile.header(2 if labels else 1) | about | labels | matrices)
