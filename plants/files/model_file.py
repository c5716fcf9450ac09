"""What plant and controller files share: the forms of a model, and the properties beside it."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import PrivateAttr

from cipherloop_core.arrays import Array, as_array, as_period
from cipherloop_core.errors import InputError
from cipherloop_core.formats.limits import Unreadable, Workspace
from cipherloop_core.formats.schema import VersionedSchema, hints
from plants.files.finding import find_model
from plants.files.forms import Form, choose_form
from plants.files.role import Role
from plants.realization.delays import delay_matrix, in_samples
from plants.realization.model import Model
from plants.realization.notation import read_fractions, read_matrices, read_roots
from plants.signals import LABEL_KEYS


class ModelFile(VersionedSchema):
    """The keys that plants and controllers have in common."""

    VERSION: ClassVar[int] = 3
    FORMS: ClassVar[tuple[Form, ...]] = (
        Form("matrices", ("A", "B", "C"), ("D", "E"), shared=True),
        Form("fraction", ("num", "den"), shared=True),
        Form("roots", ("poles", "gain"), ("zeros",), shared=True),
    )
    ALIASES: ClassVar[dict[str, str]] = {
        "ts": "dt",
        "numerator": "num",
        "denominator": "den",
        "input_delay": "delay",
        "delay_samples": "delay",
        "iodelaymatrix": "IODelay",
        "inputname": "input_names",
        "outputname": "output_names",
    }

    HINTS: ClassVar[dict[str, str]] = {
        **hints("'dt', in seconds", "period sample_time sampling_time sampling_period"),
        **hints("'dt', the period in seconds", "fs sample_rate sampling_rate"),
        **hints("'delay_s', in seconds", "dead_time time_delay transport_delay theta"),
        **hints("'input_names'", "inputs input_labels"),
        **hints("'output_names'", "outputs output_labels"),
        **hints("'continuous', which is true or false", "discrete domain time_base"),
    }
    # MATLAB's jsonencode writes both NaN and Inf as null. Only these keys may hold it.
    NULLABLE: ClassVar[tuple[str, ...]] = ("format", "version", *LABEL_KEYS)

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
    delay: Any = 0
    delay_s: Any = 0
    input_names: Any = None
    output_names: Any = None
    # Properties of MATLAB's models that change their meaning, and so must not be passed over. Its
    # delays are in seconds in a continuous model, and in samples in a discrete one.
    InputDelay: Any = 0
    OutputDelay: Any = 0
    IODelay: Any = 0
    E: Any = None
    Variable: Literal["s", "p", "z", "q", "z^-1", "q^-1"] = "z"
    TimeUnit: Literal["seconds"] = "seconds"

    _notes: tuple[str, ...] = PrivateAttr(())

    @classmethod
    def role(cls) -> Role:
        raise NotImplementedError

    @property
    def notes(self) -> tuple[str, ...]:
        """What was decided about keys that were in doubt."""
        return self._notes

    @classmethod
    def parse(cls, document: Any) -> Self:
        notes: tuple[str, ...] = ()
        if isinstance(document, dict):
            found = find_model(document, cls.role())
            document, notes = found.keys, found.notes
            for key, value in list(document.items()):
                if cls._passes_over(key, value, document):
                    del document[key]
                elif value is None and cls.canonical(key) not in (None, *cls.NULLABLE):
                    raise InputError(
                        f"{key} is null, which is how MATLAB writes NaN and Inf. Give its value, "
                        "or leave the key out."
                    )
        file = super().parse(document)
        file.remember(notes)
        # MATLAB's marks of a continuous model.
        if isinstance(file.dt, int | float) and file.dt == 0 and file.dt is not False:
            return file.model_copy(update={"dt": None, "continuous": True})
        return file.as_continuous() if file.Variable in ("s", "p") else file

    def remember(self, notes: tuple[str, ...]) -> None:
        self._notes = notes

    def as_continuous(self) -> Self:
        """The same file read as a continuous model, unless it says that it is not one."""
        said = self.model_fields_set
        if ("continuous" in said and not self.continuous) or (
            "Variable" in said and self.Variable not in ("s", "p")
        ):
            raise InputError(
                "it is marked both as discrete and as continuous. Check continuous, Variable and "
                "--continuous."
            )
        return self.model_copy(update={"continuous": True})

    def period(self, dt: Any) -> float:
        if dt is None:
            raise InputError(
                "the model is continuous, and its sampling period is not specified. Give dt in "
                "seconds with continuous = true, pass --dt, or sample it first with MATLAB's c2d."
                if self.continuous
                else "the sampling period is not specified. Give dt (or Ts) in seconds, or pass "
                "--dt; for a continuous model, add continuous = true or --continuous."
            )
        return as_period(dt)

    def form(self) -> str:
        """The name of the one form that the file gives."""
        given = {key: getattr(self, key) for key in self.given(*type(self).model_fields)}
        try:
            return choose_form(given, self.FORMS, self.role().name).name
        except InputError as error:
            # With no state matrix beside them, P and D were hardly meant as matrices.
            offers = [] if given.keys() & {"A", "F"} else filter(None, map(self.hint, given))
            raise InputError(" ".join([str(error), *dict.fromkeys(offers)])) from None

    def model(self) -> Model:
        form = self.form()
        if form == "fraction":
            return read_fractions(self.num, self.den, self.Variable.endswith("^-1"))
        if form == "roots":
            return read_roots(self.zeros, self.poles, self.gain)
        A, B, C = (() if part is None else part for part in (self.A, self.B, self.C))
        matrices = read_matrices(A, B, C, 0 if self.D is None else self.D)
        E, order = as_array("E", [] if self.E is None else self.E), len(matrices[0])
        if E.size == order**2 and not np.array_equal(E.ravel(), np.eye(order).ravel()):
            raise InputError(
                "E makes it a descriptor model. Give inv(E) A and inv(E) B instead; or if E is "
                "something else, save the model without it."
            )
        return matrices

    def delays(self, shape: tuple[int, int], period_s: float, in_seconds: bool) -> Array:
        """All delays together, in samples. `in_seconds` is about those that MATLAB names."""
        matlab = delay_matrix("InputDelay", self.InputDelay, shape)
        matlab = matlab + delay_matrix("OutputDelay", self.OutputDelay, shape, "output")
        matlab = matlab + delay_matrix("IODelay", self.IODelay, shape)
        samples = delay_matrix("delay", self.delay, shape) + matlab * (not in_seconds)
        seconds = delay_matrix("delay_s", self.delay_s, shape) + matlab * in_seconds
        return in_samples(samples, seconds, shape, period_s)

    @classmethod
    def _passes_over(cls, key: str, value: Any, document: dict[str, Any]) -> bool:
        """Whether a key says nothing about the model. One that cannot be honoured is an error."""
        folded = key.lower().replace("_", "")
        if folded == "internaldelay":
            if isinstance(value, Unreadable) or as_array(key, value).any():
                raise InputError(
                    f"{key} puts a delay inside the model, which its matrices leave out. In "
                    "MATLAB, save ssdata(absorbDelay(c2d(sys, Ts))) instead."
                )
            return True
        if folded == "offsets" and isinstance(value, dict):
            raise InputError(f"{key} makes the model affine. Save it as deviations, without them.")
        if isinstance(document, Workspace) and folded in ("format", "version"):
            kind = document.get("format")
            return not (isinstance(kind, str) and kind.startswith("cipherloop"))
        # MATLAB's jsonencode writes an empty name as [].
        return cls.canonical(key) in ("name", "source") and (
            isinstance(value, list | np.ndarray | Unreadable | None)
            or (isinstance(document, Workspace) and not isinstance(value, str))
        )
