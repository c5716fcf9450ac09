"""The controller file."""

import math
from dataclasses import asdict, replace
from typing import Any, ClassVar

from plants import InputError
from plants._arrays import as_period
from plants._atomic import PathLike
from plants._documents import located, read_document, write_document
from plants._schema import VersionedSchema
from synthesis._certificate import Certificate
from synthesis._controller import Controller
from synthesis._request import Design


class ControllerFile(VersionedSchema):
    FORMAT: ClassVar[str] = "cipherloop-controller"

    name: str = ""
    source: str = ""
    dt: Any = None
    F: Any = None
    G: Any = None
    P: Any = None
    H: Any = None
    J: Any = None
    Q: Any = None
    num: Any = None
    den: Any = None
    initial_state: Any = None
    original: Any = None
    # Written for people to read, and never used: a certificate is always recomputed.
    method: Any = None
    certificate: Any = None

    def build(self) -> Controller:
        dt = as_period(self.dt)
        if bool(self.given(*"FGPHJQ")) == bool(self.given("num", "den")):
            raise InputError("give the controller in one form: F, G, P, H, J, Q or num, den.")
        if self.given("num", "den"):
            self.require("num", "den")
            controller = Controller.from_transfer_function(self.num, self.den, dt=dt)
        else:
            self.require("F", "G", "H")
            controller = Controller(**{key: getattr(self, key) for key in "FGPHJQ"}, dt=dt)
        with located("original"):
            original = None if self.original is None else self.parse(self.original).build()
        return replace(
            controller, name=self.name, initial_state=self.initial_state, original=original
        )


def load_controller(path: PathLike) -> Controller:
    """Read a controller file. A certificate in it is ignored: call `certify`."""
    with located(path):
        return ControllerFile.parse(read_document(path)).build()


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
