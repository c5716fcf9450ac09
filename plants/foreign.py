"""Systems of python-control and SciPy. Neither library is imported until one is asked for."""

import reprlib
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import block_diag

from cipherloop_core.arrays import Array, as_period
from cipherloop_core.errors import InputError
from plants.realization import Matrices, balanced, minimal, monic_fraction, observer_form


class System(Protocol):
    """A python-control or SciPy system: state space, transfer function or zeros and poles."""

    @property
    def dt(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class Foreign:
    """`fraction` is set for a single-loop transfer function, and `period_s` if it is discrete."""

    matrices: Matrices
    fraction: tuple[Array, Array] | None
    period_s: float | None
    name: str
    input_names: tuple[str, ...]


def read_system(system: Any, role: str) -> Foreign:
    libraries = {kind.__module__.split(".")[0] for kind in type(system).__mro__}
    if "scipy" in libraries and hasattr(system, "to_tf") and not hasattr(system, "A"):
        system = system.to_tf()
    if not libraries & {"control", "scipy"} or not (hasattr(system, "A") or hasattr(system, "den")):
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
    fraction = None
    if hasattr(system, "A"):
        A, B, C, D = (np.asarray(getattr(system, key)) for key in "ABCD")
        matrices = (A, B, C, D)
    else:
        entries = _entries(system, "control" in libraries)
        parts = [
            [balanced(*observer_form(*monic_fraction(*e, continuous))) for e in row]
            for row in entries
        ]
        fraction = entries[0][0] if len(entries) == len(entries[0]) == 1 else None
        matrices = parts[0][0] if fraction else _joined(parts)
    name = str(getattr(system, "name", ""))
    return Foreign(
        matrices,
        fraction,
        None if continuous else as_period(dt),
        "" if name.startswith("sys[") else name,
        tuple(getattr(system, "input_labels", ())),
    )


def control_system(A: Array, B: Array, C: Array, D: Array, dt: float, **labels: Any) -> Any:
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed. Run: pip install control") from None
    return control.ss(*(np.array(matrix, float) for matrix in (A, B, C, D)), dt, **labels)


def scipy_system(A: Array, B: Array, C: Array, D: Array, dt: float) -> Any:
    from scipy.signal import StateSpace

    return StateSpace(*(np.array(matrix, float) for matrix in (A, B, C, D)), dt=dt)


def _entries(system: Any, by_control: bool) -> list[list[tuple[Array, Array]]]:
    if by_control:
        return [list(zip(*rows, strict=True)) for rows in zip(system.num, system.den, strict=True)]
    return [[(numerator, system.den)] for numerator in np.atleast_2d(system.num)]


def _joined(parts: list[list[Matrices]]) -> Matrices:
    """Realising each entry repeats shared poles, and an unstable copy could not be moved."""
    A = block_diag(*(part[0] for row in parts for part in row))
    B = np.vstack([block_diag(*(part[1] for part in row)) for row in parts])
    C = block_diag(*(np.hstack([part[2] for part in row]) for row in parts))
    return minimal(A, B, C, np.block([[part[3] for part in row] for row in parts]))
