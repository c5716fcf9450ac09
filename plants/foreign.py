"""Systems of python-control and SciPy. Neither library is imported until one is asked for."""

import reprlib
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cipherloop_core.arrays import Array, as_period
from cipherloop_core.errors import InputError
from plants.realization.model import Model
from plants.realization.notation import read_fractions, read_matrices, read_roots


class System(Protocol):
    """A python-control or SciPy system: state space, transfer function or zeros and poles."""

    @property
    def dt(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class Foreign:
    """A system in the form in which it was given. `period_s` is set if it is discrete."""

    model: Model
    period_s: float | None
    name: str
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]


def read_system(system: Any, role: str) -> Foreign:
    libraries = {kind.__module__.split(".")[0] for kind in type(system).__mro__}
    linear = any(hasattr(system, key) for key in ("A", "den", "gain"))
    if hasattr(system, "updfcn") and not linear and role == "plant":
        raise InputError(
            "the plant is nonlinear. Pass cipherloop.NonlinearPlant(system, dt=..., "
            "operating_point=...), which linearises it."
        )
    if not libraries & {"control", "scipy"} or not linear:
        raise InputError(
            f"the {role} is {reprlib.repr(system)}. Give a {role.capitalize()}, or a linear system "
            f"of python-control or SciPy; for a file, call load_{role}."
        )
    dt = system.dt
    continuous = dt is None if "control" not in libraries else dt is not None and dt == 0
    # python-control gives a plain gain no time base, and it needs none.
    continuous = continuous or (dt is None and len(system.poles()) == 0)
    if not continuous and (dt is None or dt is True):
        raise InputError(
            f"the {role}'s sampling period is not specified (dt={dt}). Build the system with dt "
            "in seconds."
        )
    name = str(getattr(system, "name", ""))
    return Foreign(
        _model(system, "control" in libraries),
        None if continuous else as_period(dt),
        "" if name.startswith("sys[") else name,
        tuple(getattr(system, "input_labels", ())),
        tuple(getattr(system, "output_labels", ())),
    )


def _model(system: Any, by_control: bool) -> Model:
    """Neither library's own conversions are used, as they round and drop small coefficients."""
    if hasattr(system, "A"):
        return read_matrices(*(np.asarray(getattr(system, key)) for key in "ABCD"))
    if by_control:
        return read_fractions(list(map(list, system.num)), list(map(list, system.den)))
    # SciPy's have one input, and a row for each output.
    if hasattr(system, "den"):
        return read_fractions([[row] for row in np.atleast_2d(system.num)], system.den)
    rows = np.atleast_2d(system.zeros)
    gains = np.broadcast_to(np.ravel(system.gain), len(rows))
    return [read_roots(z, system.poles, k)[0] for z, k in zip(rows, gains, strict=True)]


def control_system(A: Array, B: Array, C: Array, D: Array, dt: float, **labels: Any) -> Any:
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed. Run: pip install control") from None
    return control.ss(*(np.array(matrix, float) for matrix in (A, B, C, D)), dt, **labels)


def scipy_system(A: Array, B: Array, C: Array, D: Array, dt: float) -> Any:
    from scipy.signal import StateSpace

    return StateSpace(*(np.array(matrix, float) for matrix in (A, B, C, D)), dt=dt)
