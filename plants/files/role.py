"""What the search for a model must know about the kind of model that is wanted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from plants.files.forms import Form, is_blank

DELAYS = ("delay", "delay_s", "InputDelay", "OutputDelay", "IODelay")


@dataclass(frozen=True)
class Doubt:
    """What becomes of a key whose name has other common meanings, among unrelated variables.

    `meaning` is what the key would be in the model. To be "unused" is to be left out with no note,
    because the key could not change the model.
    """

    outcome: Literal["taken", "left out", "refused", "unused"]
    meaning: str = ""


# From the form, and the variables that would be its keys, to the doubts about those keys.
Doubts: TypeAlias = Callable[[Form, Mapping[str, Any]], dict[str, Doubt]]


@dataclass(frozen=True)
class Role:
    """`nicknames` are other names, in lower case, of a struct that is meant as this model.

    `rivals` pairs a key with a variable, in lower case, beside which it may be the other model's.
    """

    name: Literal["plant", "controller"]
    forms: tuple[Form, ...]
    canonical: Callable[[str], str | None]
    doubts: Doubts
    nicknames: tuple[str, ...] = ()
    rivals: tuple[tuple[str, str], ...] = ()

    @property
    def other(self) -> str:
        return "controller" if self.name == "plant" else "plant"

    @property
    def remedy(self) -> str:
        return f"Save the {self.name}'s variables alone, or in a struct named {self.name}."

    def spellings(self, table: Mapping[str, Any]) -> dict[str, str]:
        """For each key, the variable that gives it. The exact name goes before any other."""
        names = sorted(table, key=lambda name: self.canonical(name) == name)
        return {key: name for name in names if (key := self.canonical(name))}


def shared_doubts(form: Form, given: Mapping[str, Any]) -> dict[str, Doubt]:
    """Those about the keys that plants and controllers both have."""
    order = len(A) if isinstance(A := given.get("A"), np.ndarray) and A.ndim else 1
    # An E as large as A may make a descriptor model, which is refused when the model is read.
    descriptor = isinstance(E := given.get("E"), np.ndarray) and E.size == order**2
    return ({} if descriptor or is_blank(E) else {"E": Doubt("left out")}) | {
        "D": Doubt("taken", "the direct term"),
        "delay": Doubt("taken", "dead time in samples"),
    }
