"""The names and units of a plant's signals."""

import re
import reprlib
from typing import Any, TypedDict

import numpy as np

from cipherloop_core.errors import InputError

# Labels are for plots and tables, which have no room for more.
_LONGEST = 60


class SignalLabels(TypedDict, total=False):
    """For each, one text for every signal; an empty one stands for none."""

    input_names: Any
    output_names: Any
    input_units: Any
    output_units: Any


LABEL_KEYS = tuple(SignalLabels.__annotations__)


def flat_texts(value: Any) -> list[Any]:
    """The items of a text, a list or one of MATLAB's cells, where an empty array is no text."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple):
        return [text for item in value for text in flat_texts(item) or [""]]
    return [] if value is None else [value]


def as_texts(name: str, value: object, count: int) -> tuple[str, ...]:
    """`count` texts, or none at all."""
    texts = flat_texts(value)
    if all(isinstance(text, str) for text in texts):
        if not "".join(texts).strip():
            return ()
        if len(texts) == count:
            # JSON and MATLAB can hold half a surrogate pair, which nothing can print or store.
            return tuple(text.strip().encode(errors="replace").decode() for text in texts)
    raise InputError(f"{name} is {reprlib.repr(value)}. Give a list of {count} text(s).")


def chosen_names(labels: tuple[str, ...], letter: str) -> tuple[str, ...]:
    """python-control's labels, without those that it makes up, such as ``u[0]``."""
    return tuple("" if re.fullmatch(rf"{letter}\[\d+\]", label) else label for label in labels)


def label(letter: str, index: int, names: tuple[str, ...], units: tuple[str, ...]) -> str:
    """Such as "cart position (m)"; "y1" for a signal with no name."""
    name = (names[index] if names else "") or f"{letter}{index + 1}"
    unit = units[index] if units else ""
    return name[:_LONGEST] + (f" ({unit[:_LONGEST]})" if unit else "")
