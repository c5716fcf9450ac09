"""The ways of writing a model down, and which of them a file's keys make."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cipherloop_core.errors import InputError


@dataclass(frozen=True)
class Form:
    """The keys that one way of writing a model needs, and those that it may have.

    A `weak` form's key is also a common name for other things, so any other form goes before it.
    A `shared` form serves plants and controllers alike, so its keys do not tell which it is.
    """

    name: str
    needs: tuple[str, ...]
    takes: tuple[str, ...] = ()
    weak: bool = False
    shared: bool = False

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self.needs, *self.takes)


def choose_form(given: Mapping[str, Any], forms: Sequence[Form], role: str) -> Form:
    """The one form that the keys make. A key that it would leave unused is an error."""
    whole = whole_forms(given, forms)
    whole = [form for form in whole if not form.weak] or whole[:1]
    if len(whole) == 1:
        form = whole[0]
        unused = [k for k in keys_of(forms) if k not in form.keys and not is_blank(given.get(k))]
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


def whole_forms(keys: Collection[str], forms: Sequence[Form]) -> list[Form]:
    return [form for form in forms if all(key in keys for key in form.needs)]


def keys_of(forms: Sequence[Form]) -> list[str]:
    return list(dict.fromkeys(key for form in forms for key in form.keys))


def is_blank(value: Any) -> bool:
    """Nothing, an empty list or zeros: leaving it out changes nothing."""
    if isinstance(value, np.ndarray):
        return value.size == 0 or (value.dtype.kind in "iufc" and not value.any())
    return len(value) == 0 if isinstance(value, list) else value is None or value == 0
