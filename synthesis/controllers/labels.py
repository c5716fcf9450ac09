"""What a signal's label says: which kind of signal it is, and its place among its kind."""

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from cipherloop_core.arrays import Array

# Measurement, reference, error, applied input; or unknown.
Kind: TypeAlias = Literal["y", "r", "e", "u", ""]

_STEMS: dict[Kind, tuple[str, ...]] = {
    "y": ("y", "ym", "meas", "measurement", "pv"),
    "r": ("r", "ref", "reference", "sp", "setpoint", "yd", "yref", "ysp"),
    "e": ("e", "err", "error"),
    "u": ("u", "ua", "uapp", "uapplied", "applied", "usat", "mv"),
}
_APPLIED_WORDS = {"applied", "sat", "saturated"}
# Words of references and of feedforward, neither of which depends on the loop.
_OUTSIDE_WORDS = {
    *_STEMS["r"],
    *("w", "set", "target", "goal", "wanted", "desired", "des", "demand", "cmd", "command"),
    *("c", "uc", "xd", "xr", "xref", "yr", "d", "dist", "disturbance", "load", "ff", "uff"),
}
_INDEXED = re.compile(r"(.*?)[\s_\[(]*(\d*)[\])]?")


def kind_of(label: str, measured: Sequence[str], driven: Sequence[str]) -> Kind:
    """`measured` and `driven` are the names that the loop's outputs and inputs go by."""
    if not label:
        return ""
    if label in measured:
        return "y"
    for kind, stems in _STEMS.items():
        if _split(label)[0] in stems:
            return kind
    return "u" if label in driven or _words(label) & _APPLIED_WORDS else ""


def comes_from_outside(label: str, measured: Sequence[str]) -> bool:
    """Whether a label of no known kind reads like a reference, as "level wanted" does."""
    return bool(_words(label) & _OUTSIDE_WORDS or any(name and name in label for name in measured))


def in_order(labels: Sequence[str], names: Sequence[str]) -> Array:
    """By the plant's names where each label holds one, or else by the numbers of a common stem."""
    held = [
        max((name for name in names if name and name in label), key=len, default="")
        for label in labels
    ]
    if all(held) and sorted(held) == sorted(names) == sorted(set(names)):
        return np.array([held.index(name) for name in names], int)
    stems, numbers = zip(*map(_split, labels), strict=True) if labels else ((), ())
    return np.argsort(numbers if len(set(stems)) == 1 else np.zeros(len(labels)), kind="stable")


def _split(label: str) -> tuple[str, int]:
    match = _INDEXED.fullmatch(label.strip().lower().replace("\n", " "))
    assert match
    return re.sub(r"[\s_-]", "", match[1]), int(match[2][:9] or 0)


def _words(label: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", label)}
