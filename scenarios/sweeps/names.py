"""The names in a sweep that its tables' own keys do not cover."""

from collections.abc import Mapping, Sequence
from typing import Any

from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.schema import as_choice
from plants.catalogue.models import parameter_names
from synthesis.controller_file import ControllerFile


def require_known_names(documents: Sequence[Mapping[str, Any]]) -> None:
    """Refuse a sweep whose every case has a wrong name, such as that of a model's parameter.

    A name that suits some cases is no typing error: the model may be what varies.
    """
    faults = []
    for document in documents:
        try:
            return _check(document)
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _check(document: Mapping[str, Any]) -> None:
    plant, actual = document["plant"], document.get("actual_plant", {})
    # A table that names no plant changes the parameters of the nominal one.
    named = actual if actual.get("model") or actual.get("file") else plant
    for name, table, source in (("plant", plant, plant), ("actual_plant", actual, named)):
        with located(f"{name}.parameters"):
            if keys := _keys(table, "parameters"):
                if source.get("model") is None:
                    raise InputError(
                        f"{keys[0]!r} is given, but only a built-in model has parameters. Vary "
                        f"{name}.file instead, or give a model."
                    )
                parameter_names(source["model"], keys)
    with located("plant.operating_point"):
        for key in _keys(plant, "operating_point"):
            as_choice("key", key, "xuyr")
    with located("controller.pid"):
        if _keys(document["controller"], "pid"):
            ControllerFile.parse(document["controller"]["pid"])


def _keys(table: Mapping[str, Any], name: str) -> list[str]:
    return list(table[name]) if isinstance(table.get(name), dict) else []
