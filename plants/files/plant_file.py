"""The plant file."""

import math
from typing import Any, ClassVar

from cipherloop_core.arrays import as_array, as_period
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from cipherloop_core.formats.documents import located, read_document, write_document
from plants.files.model_file import ModelFile
from plants.foreign import System
from plants.linear import Plant, state_space, transfer_function
from plants.systems import from_system


class PlantFile(ModelFile):
    FORMAT: ClassVar[str] = "cipherloop-plant"
    ROLE: ClassVar[str] = "plant"
    ALIASES: ClassVar[dict[str, str]] = ModelFile.ALIASES | {
        "input_delay": "delay",
        "delay_samples": "delay",
    }

    delay: Any = 0
    # MATLAB's own names: seconds in a continuous model, and samples in a discrete one.
    InputDelay: Any = 0
    OutputDelay: Any = 0
    IODelay: Any = 0

    def build(self, dt: float | None = None) -> Plant:
        """`dt` supplies a missing period, or replaces that of a continuous model."""
        form = self.form()
        period_s = self.period(
            dt if dt is not None and (self.continuous or self.dt is None) else self.dt
        )
        if dt is not None and as_period(dt) != period_s:
            raise InputError(
                f"it is already sampled at {period_s:g} s, and cannot be sampled at {dt:g} s. "
                "Give a continuous model, or leave dt out."
            )
        common: dict[str, Any] = self.model_dump(include={"name", "source", "continuous"})
        common |= {"dt": period_s, "delay": self._delay(period_s)}
        if form == "A":
            return state_space(*self.matrices(), **common)
        return transfer_function(*self.fraction(), **common)

    def _delay(self, period_s: float) -> float:
        total = 0.0
        for key in ("delay", "InputDelay", "OutputDelay", "IODelay"):
            values = set(as_array(key, getattr(self, key)).flat) or {0.0}
            if len(values) > 1:
                raise InputError(f"{key} differs between signals. Give one delay, or add states.")
            total += float(values.pop()) / (period_s if self.continuous and key != "delay" else 1)
        if abs(total) > 1e9 or not math.isclose(total, round(total)):
            raise InputError(
                f"the delay is {total:g} samples of {period_s:g} s. Give a whole number of "
                "samples, or choose a dt that divides the delay."
            )
        return round(total)


def load_plant(path: PathLike, *, dt: float | None = None) -> Plant:
    """Read a plant from JSON, TOML, ``.mat`` or ``.npz``. An `InputError` names the file.

    `dt` supplies a missing sampling period, or replaces that of a continuous model.
    """
    with located(path):
        return PlantFile.parse(read_document(path)).build(dt)


def save_plant(plant: Plant | System, path: PathLike) -> None:
    """Write a plant as JSON, atomically and at full precision."""
    plant = from_system(plant)
    labels = {"name": plant.name, "source": plant.source, "dt": plant.dt}
    matrices = {key: getattr(plant, key).tolist() for key in "ABCD"}
    write_document(path, PlantFile.header() | labels | matrices)
