"""What plant and controller files share: the forms of a model, and where a file keeps them."""

import reprlib
from typing import Any, ClassVar, Literal, Self

import numpy as np

from cipherloop_core.arrays import (
    MAX_ORDER,
    Array,
    as_array,
    as_number,
    as_period,
    as_square,
    as_vector,
    require_at_most,
)
from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import Unreadable, Workspace
from cipherloop_core.formats.schema import VersionedSchema

_SHORT_NAMES = {"z": "zeros", "p": "poles", "k": "gain"}


class ModelFile(VersionedSchema):
    """`FORMS` maps a key that marks each form to all that it needs, in order of preference."""

    ROLE: ClassVar[str]
    FORMS: ClassVar[dict[str, tuple[str, ...]]] = {
        "A": ("A", "B", "C"),
        "den": ("num", "den"),
        "poles": ("poles", "gain"),
    }
    ALIASES: ClassVar[dict[str, str]] = {"ts": "dt", "numerator": "num", "denominator": "den"}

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
    zeros: Any = None
    poles: Any = None
    gain: Any = None
    # Properties of MATLAB's models that change their meaning, and so must not be passed over.
    E: Any = None
    Variable: Literal["s", "p", "z", "q", "z^-1", "q^-1"] = "z"
    TimeUnit: Literal["seconds"] = "seconds"

    @classmethod
    def parse(cls, document: Any) -> Self:
        if isinstance(document, dict):
            document = cls._unwrapped(_with_long_names(document))
            # MATLAB's jsonencode writes an empty name as [].
            for key in [key for key in document if cls.canonical(key) in ("name", "source")]:
                if isinstance(document[key], list | np.ndarray | Unreadable | None):
                    del document[key]
        file = super().parse(document)
        # MATLAB's mark of a continuous model.
        unsampled = isinstance(file.dt, int | float) and file.dt == 0 and file.dt is not False
        return file.model_copy(update={"dt": None, "continuous": True}) if unsampled else file

    def period(self, dt: Any) -> float:
        if dt is None and self.continuous:
            raise InputError(
                "the model is continuous, and its sampling period is not specified. Give dt in "
                "seconds with continuous = true, or sample it first, as with MATLAB's c2d."
            )
        return as_period(dt)

    def matrices(self) -> tuple[Any, Any, Any, Any]:
        if self.E is not None:
            E, order = as_array("E", self.E), len(as_square("A", self.A))
            if E.size == order**2 and not np.array_equal(E.ravel(), np.eye(order).ravel()):
                raise InputError(
                    "E makes it a descriptor model. Give inv(E) A and inv(E) B instead."
                )
        return self.A, self.B, self.C, 0 if self.D is None else self.D

    def form(self) -> str:
        """The one form that the file gives."""
        begun = [mark for mark, keys in self.FORMS.items() if self.given(mark, *keys)]
        whole = [
            mark for mark in begun if len(self.given(*self.FORMS[mark])) == len(self.FORMS[mark])
        ]
        if len(whole) == 1:
            return whole[0]
        if len(begun) == 1:
            self.require(*self.FORMS[begun[0]])
        forms = "; or ".join(", ".join(self.FORMS[mark] or [mark]) for mark in whole or self.FORMS)
        raise InputError(
            f"it holds {'several forms of' if whole else 'no'} {self.ROLE}. Give one: {forms}."
        )

    def fraction(self) -> tuple[Any, Any]:
        if self.form() == "den":
            if not self.Variable.endswith("^-1"):
                return self.num, self.den
            num, den = as_vector("num", self.num), as_vector("den", self.den)
            return np.pad(num, (0, max(den.size - num.size, 0))), np.pad(
                den, (0, max(num.size - den.size, 0))
            )
        zeros = _polynomial("zeros", [] if self.zeros is None else self.zeros)
        with np.errstate(over="ignore", invalid="ignore"):
            return as_number("gain", self.gain) * zeros, _polynomial("poles", self.poles)

    @classmethod
    def _holds_model(cls, document: Any) -> bool:
        if not isinstance(document, dict):
            return False
        names = {cls.canonical(key) for key in _with_long_names(document)}
        return any(names >= {mark, *keys} for mark, keys in cls.FORMS.items())

    @classmethod
    def _unwrapped(cls, document: dict[str, Any]) -> dict[str, Any]:
        """The struct that holds the model, with what lies beside it, such as the period."""
        if cls._holds_model(document):
            return document
        structs = [key for key, value in document.items() if cls._holds_model(value)]
        structs = [key for key in structs if key.lower() == cls.ROLE] or structs
        if len(structs) > 1:
            raise InputError(
                f"{' and '.join(structs)} each hold a model. Name the one to use {cls.ROLE}."
            )
        if not structs:
            for key, value in document.items():
                if isinstance(value, Unreadable):
                    raise InputError(f"{key} {value.reason}.")
            return document
        inner = _with_long_names(document[structs[0]])
        taken = {cls.canonical(key) for key in inner}
        beside = {
            key: value
            for key, value in document.items()
            if not (
                cls._holds_model(value)
                or isinstance(value, dict)
                or cls.canonical(key) in taken - {None}
            )
        }
        return type(document)(beside | inner)


def _with_long_names(document: dict[str, Any]) -> dict[str, Any]:
    """MATLAB's z, p and k, if all three are there. Alone, P is a controller's matrix."""
    short = {key.lower() for key in document} >= _SHORT_NAMES.keys()
    names = _SHORT_NAMES if short else {}
    kind = Workspace if isinstance(document, Workspace) else dict
    return kind({names.get(key.lower(), key): value for key, value in document.items()})


def _polynomial(name: str, roots: Any) -> Array:
    entries = roots.ravel().tolist() if isinstance(roots, np.ndarray) else roots
    entries = entries if isinstance(entries, list) else [entries]
    if len(entries) == 1 and isinstance(entries[0], list):
        entries = entries[0]
    require_at_most(f"the number of {name}", len(entries), MAX_ORDER)
    with np.errstate(all="ignore"):
        values = np.array([_complex(name, entry) for entry in entries], complex)
        polynomial = np.atleast_1d(np.poly(values))
        if np.any(np.abs(polynomial.imag) > 1e-9 * np.atleast_1d(np.poly(-np.abs(values)))):
            raise InputError(f"the {name} are not in conjugate pairs. Give a-bj for each a+bj.")
    return polynomial.real


def _complex(name: str, entry: Any) -> complex:
    """A number, text such as "0.5+0.2j", or a pair [real, imaginary]."""
    if isinstance(entry, str) and "," not in entry:
        try:
            entry = complex(entry.replace(" ", "").replace("i", "j"))
        except ValueError:
            raise InputError(
                f'{name} holds {reprlib.repr(entry)}. Write it as "0.5+0.2j".'
            ) from None
    if isinstance(entry, complex):
        entry = [entry.real, entry.imag]
    parts = entry if isinstance(entry, list) and len(entry) in (1, 2) else [entry]
    return complex(*(as_number(name, part) for part in parts))
