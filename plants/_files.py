"""The plant file."""

from typing import Any, ClassVar

from plants._arrays import as_period
from plants._atomic import PathLike
from plants._documents import located, read_document, write_document
from plants._errors import InputError
from plants._linear import Plant, state_space, transfer_function
from plants._schema import VersionedSchema


class PlantFile(VersionedSchema):
    FORMAT: ClassVar[str] = "cipherloop-plant"

    name: str = ""
    source: str = ""
    dt: Any = None
    continuous: bool = False
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    num: Any = None
    den: Any = None

    def build(self) -> Plant:
        common: dict[str, Any] = self.model_dump(include={"name", "source", "continuous"})
        common["dt"] = as_period(self.dt)
        if bool(self.given("A", "B", "C", "D")) == bool(self.given("num", "den")):
            raise InputError("give the plant in one form: A, B, C, D or num, den.")
        if self.given("num", "den"):
            self.require("num", "den")
            return transfer_function(self.num, self.den, **common)
        self.require("A", "B", "C")
        return state_space(self.A, self.B, self.C, 0 if self.D is None else self.D, **common)


def load_plant(path: PathLike) -> Plant:
    """Read a plant file. Raises `InputError`, naming the file, if it is not a valid plant."""
    with located(path):
        return PlantFile.parse(read_document(path)).build()


def save_plant(plant: Plant, path: PathLike) -> None:
    """Write a plant as JSON, atomically and at full precision."""
    labels = {"name": plant.name, "source": plant.source, "dt": plant.dt}
    matrices = {key: getattr(plant, key).tolist() for key in "ABCD"}
    write_document(path, PlantFile.header() | labels | matrices)
