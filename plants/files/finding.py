"""Find the model in a file: the struct that holds it, and the form that its keys make."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import Unreadable, Workspace

Canonical: TypeAlias = Callable[[str], str | None]

_SHORT_NAMES = {"z": "zeros", "p": "poles", "k": "gain"}
_DELAYS = ("delay", "delay_s", "InputDelay", "OutputDelay", "IODelay")


@dataclass(frozen=True)
class Form:
    """The keys that one way of writing a model needs, and those that it may have.

    A `weak` form's key is also a common name for other things, so any other form goes before it.
    """

    name: str
    needs: tuple[str, ...]
    takes: tuple[str, ...] = ()
    weak: bool = False


def choose_form(given: Mapping[str, Any], forms: Sequence[Form], role: str) -> Form:
    """The one form that the keys make. A key that it would leave unused is an error."""
    whole = _whole(given, forms)
    if len(whole) == 1:
        form = whole[0]
        unused = [key for key in _foreign_keys(form, forms) if not _is_blank(given.get(key))]
        if unused:
            raise InputError(
                f"{unused[0]} has no meaning beside {', '.join(form.needs)}. Remove it, or give "
                f"the {role} in a form that has it."
            )
        return form
    begun = [form for form in forms if given.keys() & form.needs]
    if len(begun) == 1:
        missing = [key for key in begun[0].needs if key not in given]
        raise InputError(
            f"{' and '.join(missing)} missing. Give all of {', '.join(begun[0].needs)}."
        )
    choices = "; or ".join(", ".join(form.needs) for form in whole or forms)
    raise InputError(
        f"it holds {'several forms of' if whole else 'no'} {role}. Give one: {choices}."
    )


def find_model(
    document: dict[str, Any], forms: Sequence[Form], role: str, canonical: Canonical
) -> dict[str, Any]:
    """The model's keys in one table, with what lies beside its struct, such as the period.

    From a workspace, the variables that are named like the keys of another form are left out.
    """

    def forms_in(table: Any) -> list[Form]:
        keys = map(canonical, _with_long_names(table)) if isinstance(table, dict) else ()
        return _whole(set(keys), forms)

    def strength(table: Any) -> int:
        return max((2 - form.weak for form in forms_in(table)), default=0)

    document = _with_long_names(document)
    strengths = {key: strength(value) for key, value in document.items() if strength(value)}
    structs = [key for key in strengths if key.lower() == role] or [
        key for key, own in strengths.items() if own == max(strengths.values()) > strength(document)
    ]
    if len(structs) > 1:
        raise InputError(f"{' and '.join(structs)} each hold a model. Name the one to use {role}.")
    if structs:
        inner = _with_long_names(document[structs[0]])
        # A b or c that lies beside a PID is not its set-point weight.
        taken = {*map(canonical, inner), "B", "C"}
        if role != "plant" and len(strengths) + (strength(document) == 2) > 1:
            # Dead time that lies beside both a plant and its controller is the plant's.
            taken |= set(_DELAYS)
        beside = {
            key: value
            for key, value in document.items()
            if not (isinstance(value, dict) or canonical(key) in taken - {None})
        }
        found, document = forms_in(inner), type(document)(beside | inner)
    elif not (found := forms_in(document)):
        for key, value in document.items():
            if isinstance(value, Unreadable):
                raise InputError(f"{key} {value.reason}.")
    if isinstance(document, Workspace) and len(found) == 1:
        unrelated = _foreign_keys(found[0], forms)
        return Workspace({k: v for k, v in document.items() if canonical(k) not in unrelated})
    return document


def _whole(keys: Collection[str | None], forms: Sequence[Form]) -> list[Form]:
    whole = [form for form in forms if all(key in keys for key in form.needs)]
    return [form for form in whole if not form.weak] or whole[:1]


def _foreign_keys(form: Form, forms: Sequence[Form]) -> list[str]:
    every = dict.fromkeys(key for other in forms for key in (*other.needs, *other.takes))
    return [key for key in every if key not in (*form.needs, *form.takes)]


def _is_blank(value: Any) -> bool:
    """Nothing, an empty list or a zero: leaving it out changes nothing."""
    if isinstance(value, list | np.ndarray):
        return len(value) == 0
    return value is None or value == 0


def _with_long_names(document: dict[str, Any]) -> dict[str, Any]:
    """MATLAB's z, p and k, if all three are there. Alone, P and K are a controller's matrices."""
    kind, keys = Workspace if isinstance(document, Workspace) else dict, map(str.lower, document)
    if not set(keys) >= _SHORT_NAMES.keys():
        return kind(document)
    renamed = kind({_SHORT_NAMES.get(key.lower(), key): value for key, value in document.items()})
    for key in ("zeros", "poles"):
        # jsonencode writes a cell with two real roots as [[a, b]], which is no complex root.
        match renamed[key]:
            case [[float() | int() as first, float() | int() as second]] if second:
                renamed[key] = [first, second]
    return renamed
