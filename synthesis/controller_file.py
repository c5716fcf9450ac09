"""The controller file."""

import math
from dataclasses import asdict, replace
from typing import Any, ClassVar

from cipherloop_core.arrays import as_number, as_positive
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from cipherloop_core.formats.documents import located, read_document, write_document
from cipherloop_core.formats.schema import as_choice
from plants import state_space
from plants.files.model_file import ModelFile
from synthesis.certificate.figures import Certificate
from synthesis.controllers.controller import Controller
from synthesis.controllers.forms import (
    Sampling,
    discretized,
    error_feedback,
    error_transfer_function,
    pid,
)
from synthesis.request import Design

_FORMULAS: dict[str, Sampling] = {
    "ForwardEuler": "forward",
    "BackwardEuler": "backward",
    "Trapezoidal": "tustin",
}


class ControllerFile(ModelFile):
    FORMAT: ClassVar[str] = "cipherloop-controller"
    ROLE: ClassVar[str] = "controller"
    FORMS: ClassVar[dict[str, tuple[str, ...]]] = {
        "F": ("F", "G", "H"),
        **ModelFile.FORMS,
        "kp": ("kp",),
    }
    ALIASES: ClassVar[dict[str, str]] = ModelFile.ALIASES | {"discretization": "sampling"}

    sampling: Sampling = "tustin"
    F: Any = None
    G: Any = None
    P: Any = None
    H: Any = None
    J: Any = None
    Q: Any = None
    kp: Any = None
    ki: Any = 0.0
    kd: Any = 0.0
    tf: Any = None
    N: Any = None
    ti: Any = None
    td: Any = None
    IFormula: Any = None
    DFormula: Any = None
    initial_state: Any = None
    original: Any = None
    # Written for people to read, and never used: a certificate is always recomputed.
    method: Any = None
    certificate: Any = None

    def build(self, dt: float | None = None, *, resample: bool = False) -> Controller:
        """A continuous controller takes `dt` if it has no period, or if `resample`."""
        form = self.form()
        continuous = self.continuous or form == "kp"
        follows = continuous and dt is not None and (resample or self.dt is None)
        dt = self.period(dt if follows else self.dt)
        if "sampling" in self.model_fields_set and not continuous:
            raise InputError(
                "a sampling rule is given for a discrete model. Add continuous = true."
            )
        if form == "kp":
            controller = self._pid(dt)
        elif form in ("den", "poles"):
            controller = error_transfer_function(
                *self.fraction(), dt=dt, continuous=continuous, sampling=self.sampling
            )
        else:
            controller = self._state_space(form, dt)
            controller = discretized(controller, self.sampling) if continuous else controller
        with located("original"):
            original = None if self.original is None else self.parse(self.original).build()
        name = self.name or controller.name
        return replace(controller, name=name, initial_state=self.initial_state, original=original)

    def _state_space(self, form: str, dt: float) -> Controller:
        if form == "F":
            return Controller(**{key: getattr(self, key) for key in "FGPHJQ"}, dt=dt)
        system = state_space(*self.matrices(), dt=dt)
        return error_feedback((system.A, system.B, system.C, system.D), dt, "")

    def _pid(self, dt: float) -> Controller:
        """The parallel form, or with `ti` and `td` the standard one, where the filter is td / N."""
        for weight in (self.B, self.C):
            if isinstance(weight, int | float) and weight != 1:
                raise InputError("set-point weights b and c are not read. Give F, G, P, H, J, Q.")
        kp, ki, kd = (as_number(key, getattr(self, key)) for key in ("kp", "ki", "kd"))
        if (self.given("ti", "td") and (ki or kd)) or len(self.given("tf", "N")) > 1:
            raise InputError("the PID is given twice over. Give ki, kd or ti, td; and tf or N.")
        td = None if self.td is None else as_number("td", self.td)
        ki = ki if _unlimited(self.ti) else kp / as_positive("ti", self.ti)
        tf = 0 if self.tf is None else self.tf
        tf = tf if _unlimited(self.N) else (td or 1) / as_positive("N", self.N)
        formulas = {
            rule for rule in (self.IFormula, self.DFormula) if isinstance(rule, str) and rule
        }
        if len(formulas) > 1:
            raise InputError("IFormula and DFormula differ. Use one rule, or give num and den.")
        rule = (
            _FORMULAS[as_choice("formula", formulas.pop(), _FORMULAS)]
            if formulas
            else self.sampling
        )
        return pid(kp, ki, kd if td is None else kp * td, tf=tf, dt=dt, sampling=rule)


def _unlimited(value: Any) -> bool:
    """MATLAB writes an absent integral time or filter as Inf."""
    return value is None or (isinstance(value, float) and value == math.inf)


def load_controller(path: PathLike, *, dt: float | None = None) -> Controller:
    """Read a controller from JSON, TOML, ``.mat`` or ``.npz``.

    `dt` is the period for PID gains or a continuous controller whose file states none. A
    certificate in the file is ignored: call `certify`.
    """
    with located(path):
        return ControllerFile.parse(read_document(path)).build(dt)


def save_controller(controller: Controller | Design, path: PathLike) -> None:
    """Write JSON, atomically and at full precision. A design adds its certificate."""
    proof = {}
    if isinstance(controller, Design):
        proof = {"method": controller.method, "certificate": _figures(controller.certificate)}
        controller = controller.controller
    write_document(path, ControllerFile.header() | _document(controller) | proof)


def _document(controller: Controller) -> dict[str, Any]:
    document: dict[str, Any] = {"name": controller.name, "dt": controller.dt}
    document |= {key: getattr(controller, key).tolist() for key in "FGPHJQ"}
    if controller.initial_state.any():
        document["initial_state"] = controller.initial_state.tolist()
    if controller.original:
        document["original"] = _document(controller.original)
    return document


def _figures(certificate: Certificate) -> dict[str, Any]:
    """JSON has no infinity: a margin that nothing limits is written as null."""
    figures = {
        key: None if value == math.inf else value for key, value in asdict(certificate).items()
    }
    figures["baseline"] = certificate.baseline and _figures(certificate.baseline)
    return figures | {"warnings": list(certificate.warnings)}
