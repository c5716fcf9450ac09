"""The controller file."""

import math
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from cipherloop_core.arrays import Array, as_array, as_vector
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.documents import read_document, write_document
from cipherloop_core.formats.schema import as_choice, hints
from cipherloop_core.sizes import MAX_ORDER
from plants import Plant, from_system
from plants.files.finding import find_model
from plants.files.forms import Form
from plants.files.model_file import ModelFile
from plants.files.plant_file import PlantFile
from plants.files.role import Role
from plants.foreign import System
from plants.realization.model import Plane, shape_of
from plants.signals import as_texts, flat_texts
from synthesis.certificate.figures import Certificate
from synthesis.controller_doubts import NICKNAMES, RIVALS, controller_doubts
from synthesis.controllers.controller import Controller, Recipe, revised
from synthesis.controllers.forms import Sampling, rewired, wired
from synthesis.controllers.pid_form import per_loop, pid
from synthesis.controllers.wiring import wiring_of
from synthesis.request import Design

_FORMULAS: dict[str, Sampling] = {
    "ForwardEuler": "forward",
    "BackwardEuler": "backward",
    "Trapezoidal": "tustin",
}
# Keys may be in either case, so a PID's weights b and c arrive as B and C.
_PID_KEYS = ("ki", "kd", "tf", "N", "ti", "td", "tt", "B", "C", "IFormula", "DFormula")
_ABSENT_IF_INFINITE = {"ti": "integral", "N": "filter", "tt": "anti-windup"}
_NO_RULE = (
    'no rule is named, and MATLAB\'s pid uses forward Euler: for that, add sampling = "forward"'
)


class ControllerFile(ModelFile):
    FORMAT: ClassVar[str] = "cipherloop-controller"
    FORMS: ClassVar[tuple[Form, ...]] = (
        Form("own", ("F", "G", "H"), ("P", "J", "Q", "L")),
        *ModelFile.FORMS,
        Form("pid", ("kp",), _PID_KEYS),
        Form("pid", ("ki",), _PID_KEYS, weak=True),
        Form("pid", ("kd",), _PID_KEYS, weak=True),
        Form("static", ("K",), ("Q",), weak=True),
        Form("static", ("J",), ("Q",), weak=True),
        Form("matrices", ("D",), weak=True),
    )
    ALIASES: ClassVar[dict[str, str]] = ModelFile.ALIASES | {"discretization": "sampling"}
    HINTS: ClassVar[dict[str, str]] = ModelFile.HINTS | {
        **hints("a PID's gains 'kp', 'ki' and 'kd'", "p i d proportional integral derivative"),
        **hints("'kp'", "kc p_gain"),
        **hints("'ki'", "i_gain"),
        **hints("'kd'", "d_gain"),
        **hints("'ti'", "tau_i tn reset_time integral_time"),
        **hints("'td'", "tau_d tv derivative_time"),
        **hints("'tf' in seconds, or 'N'", "filter tau_f filter_time filter_coefficient"),
        **hints("'tt', a time in seconds", "kb kaw taw anti_windup tracking_time"),
        **hints("the set-point weights 'b' and 'c'", "beta gamma setpoint_weight"),
        **hints("'Q', the reference gain", "nbar kr"),
        **hints("'initial_state'", "x0"),
        **hints(
            "'input_min' and 'input_max', in a scenario's [plant]",
            "limits output_limits saturation u_min u_max",
        ),
    }
    NULLABLE: ClassVar[tuple[str, ...]] = (
        *ModelFile.NULLABLE,
        *_ABSENT_IF_INFINITE,
        *("original", "method", "certificate"),
    )

    sampling: Sampling = "tustin"
    F: Any = None
    G: Any = None
    P: Any = None
    H: Any = None
    J: Any = None
    Q: Any = None
    L: Any = None
    K: Any = None
    kp: Any = None
    ki: Any = None
    kd: Any = None
    tf: Any = None
    N: Any = None
    ti: Any = None
    td: Any = None
    tt: Any = None
    IFormula: Any = None
    DFormula: Any = None
    initial_state: Any = None
    original: Any = None
    # Written for people to read. Nothing is proved from them: a certificate is always recomputed.
    method: Any = None
    certificate: Any = None

    @classmethod
    def role(cls) -> Role:
        return Role("controller", cls.FORMS, cls.canonical, controller_doubts, NICKNAMES, RIVALS)

    def build(
        self,
        name: str,
        dt: float | None = None,
        *,
        resample: bool = False,
        plant: Plant | None = None,
    ) -> Controller:
        """`name` is for a controller that has none, and `plant` gives the names of the signals.

        One that is continuous or has no state takes `dt` if it has no period, or if `resample`.
        """
        form = self.form()
        timeless = form == "static" or (form == "matrices" and not self._has_state())
        continuous = self.continuous or form == "pid"
        follows = (continuous or timeless) and dt is not None and (resample or self.dt is None)
        period_s = self.period(dt if follows else self.dt)
        if "sampling" in self.model_fields_set and not continuous:
            raise InputError(
                "a sampling rule is given for a discrete model. Add continuous = true."
            )
        controller = self._controller(form, period_s, plant)
        with located("original"):
            original = None if self.original is None else self.parse(self.original).build("")
        built = replace(
            controller,
            name=self.name or name or controller.name,
            initial_state=self.initial_state,
            original=original,
            notes=(*controller.notes, *self.notes),
        )
        if not controller.recipe:
            return built
        resampled = partial(self._resampled, period_s, plant)
        formulas = tuple(self._formulas()) if form == "pid" else ()
        return Recipe(controller.recipe.rules, resampled, formulas).given_to(built)

    def _resampled(self, dt: float, plant: Plant | None, rule: str) -> Controller:
        keys = {"sampling": rule, "IFormula": None, "DFormula": None}
        return self.model_copy(update=keys).build("", dt, resample=True, plant=plant)

    def _has_state(self) -> bool:
        return self.A is not None and as_array("A", self.A).size > 0

    def _controller(self, form: str, dt: float, plant: Plant | None) -> Controller:
        if form == "pid":
            given = self._pid(dt)
        elif form == "static":
            J = self.J if self.K is None else 0.0 - as_array("K", self.K)
            law = "u = J y + Q r" if self.K is None else "u = -K y + Q r"
            given = Controller(J=J, Q=self.Q, dt=dt, notes=(f"static, {law}",))
        elif form == "own":
            given = Controller(**{key: getattr(self, key) for key in "FGPHJQL"}, dt=dt)
        else:
            model = self.model()
            height, count = shape_of(model)
            inputs = as_texts("input_names", self.input_names, count)
            outputs = as_texts("output_names", self.output_names, height)
            wiring = wiring_of(model, inputs, outputs, plant)
            delays = self.delays(shape_of(model), dt, self.continuous)
            return wired(model, wiring, Plane(self.continuous, dt), self.sampling, delays)
        # A delay on a measurement is also one on its reference, as it would be on their difference.
        delays = self.delays(given.J.shape, dt, self.continuous or self.dt is None)
        if given.references == delays.shape[1]:
            on_references = delays
        else:
            on_references = np.repeat(delays.min(axis=1)[:, None], given.references, axis=1)
        unsampled = form == "own" and self.continuous
        if not (unsampled or delays.any()):
            return given
        result = rewired(given, unsampled, self.sampling, np.hstack([delays, on_references]))
        notes = result.notes if form == "own" else (*given.notes, *result.notes[1:])
        result = revised(result, name=given.name, notes=notes)
        # A delayed PID was sampled before it was delayed. Of this recipe, only the rules are used.
        return given.recipe.given_to(result) if given.recipe else result

    def _pid(self, dt: float) -> Controller:
        """The parallel form, or with `ti` and `td` the standard one, where the filter is td / N."""
        defaults = {"kp": 0, "ki": 0, "kd": 0, "tf": 0, "td": 0, "b": 1, "c": 1}
        keys = self.given("kp", "ki", "kd", "tf", "td", "B", "C")
        given = {key.lower(): getattr(self, key) for key in keys}
        divisors = {key: _divisors(key, getattr(self, key)) for key in ("ti", "N")}
        kp, ki, kd, tf, td, b, c, ti, N = per_loop(**defaults | given | divisors)
        if (self.given("ti", "td") and (ki.any() or kd.any())) or len(self.given("tf", "N")) > 1:
            raise InputError("the PID is given twice over. Give ki, kd or ti, td; and tf or N.")
        with np.errstate(over="ignore"):
            ki = ki + kp / np.where(ti, ti, np.inf)
            tf = tf + np.where(td, td, 1) / np.where(N, N, np.inf)
        integral, derivative = self._rules()
        controller = pid(
            kp,
            ki,
            kd + kp * td,
            tf=tf,
            b=b,
            c=c,
            tt=None if _is_infinite(self.tt) else self.tt,
            dt=dt,
            sampling=integral,
            derivative_sampling=derivative,
        )
        notes = [
            f"{key} is null, read as Inf: no {term}"
            for key, term in _ABSENT_IF_INFINITE.items()
            if key in self.model_fields_set and _holds_null(getattr(self, key))
        ]
        if controller.order and not (self._formulas() or "sampling" in self.model_fields_set):
            notes.append(_NO_RULE)
        return revised(controller, notes=(*controller.notes, *notes))

    def _formulas(self) -> dict[str, Sampling]:
        """The rules that are named. A continuous pid of MATLAB's has empty texts for them."""
        texts = {key: getattr(self, key) for key in ("IFormula", "DFormula")}
        return {
            key: _FORMULAS[as_choice(key, text, _FORMULAS)]
            for key, text in texts.items()
            if flat_texts(text) not in ([], [""])
        }

    def _rules(self) -> tuple[Sampling, Sampling]:
        """For the integral and the derivative. A file that names a formula is MATLAB's."""
        named = self._formulas()
        rest = "forward" if named and "sampling" not in self.model_fields_set else self.sampling
        return named.get("IFormula", rest), named.get("DFormula", rest)


def _is_infinite(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value == math.inf)


def _holds_null(value: Any) -> bool:
    return value is None or (isinstance(value, list) and any(item is None for item in value))


def _divisors(name: str, value: Any) -> Array:
    """One positive number, or one for each loop. Zero stands for Inf, which leaves a term out."""
    if _is_infinite(value):
        return np.zeros(1)
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    absent = [_is_infinite(item) for item in value] if isinstance(value, list) else [False]
    if any(absent):
        value = [1 if infinite else item for item, infinite in zip(value, absent, strict=True)]
    numbers = as_vector(name, value)
    if numbers.min(initial=1) <= 0:
        raise InputError(f"{name} is {numbers.min():g}. Give a number above zero.")
    return np.where(absent, 0, numbers) if any(absent) else numbers


def load_controller(
    path: PathLike, *, dt: float | None = None, plant: Plant | System | None = None
) -> Controller:
    """Read a controller from JSON, TOML, ``.mat`` or ``.npz``.

    `dt` is the period for PID gains, or a static or continuous controller, whose file states none.
    With `plant`, the file's `input_names` and `output_names` may use the names of the plant's
    signals, and `dt` is the plant's by default. A nameless controller takes its file's name. A
    certificate in the file is ignored: call `certify`.
    """
    if plant is not None:
        plant = from_system(plant)
        dt = plant.dt if dt is None else dt
    with located(path):
        return ControllerFile.parse(read_document(path)).build(Path(path).stem, dt, plant=plant)


def require_two_models(path: PathLike) -> None:
    """Refuse a file that is given as both plant and controller, and holds only the plant."""
    with located(path):
        document, role = read_document(path), ControllerFile.role()
        place = find_model(document, role).place
        if place == find_model(document, PlantFile.role()).place:
            raise InputError(
                f"{', '.join(place[1:])} are the plant, and it holds no controller beside them. "
                "Add K; or Kp, Ki; or F, G, H; or a struct named controller."
            )


def made_for_same_plant(path: PathLike, certificate: Certificate) -> bool:
    """Whether the file shows its original's loop with the figures that `certificate` finds."""
    stored = ControllerFile.parse(read_document(path)).certificate
    then = stored.get("baseline") if isinstance(stored, dict) else None
    pairs = [
        (then.get(key), getattr(certificate.baseline, key, None))
        for key in ("pole_radius", "peak_sensitivity", "noise_gain")
        if isinstance(then, dict)
    ]
    return bool(pairs) and all(
        isinstance(old, float) and new is not None and math.isclose(old, new, rel_tol=1e-7)
        for old, new in pairs
    )


def save_controller(controller: Controller | Design, path: PathLike) -> None:
    """Write JSON, atomically and at full precision. A design adds its certificate."""
    proof = {}
    if isinstance(controller, Design):
        proof = {"method": controller.method, "certificate": _figures(controller.certificate)}
        controller = controller.controller
    version = 2 if controller.order > MAX_ORDER or controller.L.any() else 1
    write_document(path, ControllerFile.header(version) | _document(controller) | proof)


def _document(controller: Controller) -> dict[str, Any]:
    document: dict[str, Any] = {"name": controller.name, "dt": controller.dt}
    document |= {key: getattr(controller, key).tolist() for key in "FGPHJQ"}
    if controller.L.any():
        document["L"] = controller.L.tolist()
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
    return figures | {"faithful": certificate.faithful, "warnings": list(certificate.warnings)}
