"""The names in a sweep that its tables' own keys do not cover."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.schema import as_choice
from plants.catalogue.models import parameter_names
from plants.fmu.archive import Unpacked
from plants.fmu.description import Description
from plants.fmu.options import is_fmu
from plants.fmu.variables import Variables
from synthesis.controller_file import ControllerFile


class _Case(Protocol):
    @property
    def document(self) -> Mapping[str, Any]: ...

    def read(self, name: str) -> bytes: ...


def require_known_names(cases: Sequence[_Case]) -> None:
    """Refuse a sweep whose every case has a wrong name, such as that of a model's parameter.

    A name that suits some cases is no typing error: the model may be what varies.
    """
    faults, known = [], dict[str, Variables]()
    for case in cases:
        try:
            return _check(case, known)
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _check(case: _Case, known: dict[str, Variables]) -> None:
    document = case.document
    plant, actual = document["plant"], document.get("actual_plant", {})
    # A table that names no plant changes the parameters of the nominal one.
    named = actual if actual.get("model") or actual.get("file") else plant
    for name, table, source in (("plant", plant, plant), ("actual_plant", actual, named)):
        with located(f"{name}.parameters"):
            if keys := _keys(table, "parameters"):
                if is_fmu(file := source.get("file")):
                    _require_parameters(case, file, keys, known)
                    continue
                if source.get("model") is None:
                    raise InputError(
                        f"{keys[0]!r} is given, but only a built-in model has parameters, or an "
                        f"FMU. Vary {name}.file instead, or give a model."
                    )
                parameter_names(source["model"], keys)
    with located("plant.operating_point"):
        for key in _keys(plant, "operating_point"):
            as_choice("key", key, "xuyr")
    with located("controller.pid"):
        if _keys(document["controller"], "pid"):
            ControllerFile.parse(document["controller"]["pid"])


def _require_parameters(
    case: _Case, file: str, keys: list[str], known: dict[str, Variables]
) -> None:
    """Only the FMU's description is read, and none of its code runs."""
    with located(file):
        if file not in known:
            known[file] = Description(Unpacked(case.read(file))).variables
        for key in keys:
            known[file].parameter(key)


def _keys(table: Mapping[str, Any], name: str) -> list[str]:
    return list(table[name]) if isinstance(table.get(name), dict) else []
