"""Which signal each input of a controller takes, going by its label."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from plants import Plant

_STEMS = {
    "y": ("y", "ym", "meas", "measurement", "pv"),
    "r": ("r", "ref", "reference", "sp", "setpoint", "yd", "yref", "ysp"),
    "e": ("e", "err", "error"),
}
_INDEXED = re.compile(r"(.*?)[\s_\[(]*(\d*)[\])]?")


@dataclass(frozen=True, eq=False)
class Wiring:
    """The system's inputs are ``y @ measurements + r @ references``."""

    y: Array
    r: Array
    notes: tuple[str, ...]


def wiring_of(labels: Sequence[str], count: int, plant: Plant | None = None) -> Wiring:
    """Inputs are errors, ``r - y``, unless the labels name measurements and other signals too.

    A label is a stem such as y, r or e, with or without a number; or one of the plant's names.
    """
    names = plant.output_names if plant else ()
    kinds = ["y" if label and label in names else _kind(label) for label in labels]
    if "y" not in kinds and "e" not in kinds:
        kinds = []
    if len(set(kinds)) < 2:
        errors = np.eye(count)[:, _in_order(labels, names) if kinds else np.arange(count)]
        return Wiring(-errors, errors, ("acts on the error r - y",))

    def columns(*wanted: str) -> Array:
        at = [i for i, kind in enumerate(kinds) if kind in wanted]
        return np.eye(count)[:, at].take(_in_order([labels[i] for i in at], names), axis=1)

    y, r, e = columns("y"), columns("r", ""), columns("e")
    sizes = {part.shape[1] for part in (y, r, e) if part.size}
    measured = (y if y.size else e).shape[1]
    if (e.size and (len(sizes) > 1 or "" in kinds)) or (plant and measured != plant.outputs):
        raise InputError(
            f"the controller's inputs are labelled {', '.join(labels)}, which does not tell what "
            "each takes. Label one y[0], y[1].. for each output, and the references r[0], r[1].."
        )
    if e.size:
        y, r = (y if y.size else 0) - e, (r if r.size else 0) + e
    return Wiring(
        y, r, (f"inputs {', '.join(labels)} taken by their labels, with their own signs",)
    )


def output_order(labels: Sequence[str], count: int, plant: Plant) -> Array:
    """For each of the plant's inputs, the controller's output that drives it."""
    return _in_order(labels, plant.input_names) if labels else np.arange(count)


def _split(label: str) -> tuple[str, int]:
    match = _INDEXED.fullmatch(label.strip().lower().replace("\n", " "))
    assert match
    return re.sub(r"[\s_-]", "", match[1]), int(match[2][:9] or 0)


def _kind(label: str) -> str:
    return next((kind for kind, stems in _STEMS.items() if _split(label)[0] in stems), "")


def _in_order(labels: Sequence[str], names: Sequence[str]) -> Array:
    """By the plant's names where each label holds one, or else by the numbers of a common stem."""
    held = [
        max((name for name in names if name and name in label), key=len, default="")
        for label in labels
    ]
    if all(held) and sorted(held) == sorted(set(names)):
        return np.array([held.index(name) for name in names], int)
    stems, numbers = zip(*map(_split, labels), strict=True) if labels else ((), ())
    return np.argsort(numbers if len(set(stems)) == 1 else np.zeros(len(labels)), kind="stable")
