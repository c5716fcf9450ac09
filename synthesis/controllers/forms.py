"""Controllers as people have them: PID gains, transfer functions, and other libraries' systems."""

from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import as_number, as_period
from cipherloop_core.errors import InputError
from cipherloop_core.formats.schema import as_choice
from plants import Plant, from_system
from plants.foreign import System, read_system
from plants.realization import (
    SAMPLING_RULES,
    Matrices,
    balanced,
    monic_fraction,
    observer_form,
    sampled,
)
from synthesis.controllers.controller import Controller

Sampling: TypeAlias = Literal["tustin", "backward", "forward", "zoh"]


def pid(
    kp: float,
    ki: float = 0.0,
    kd: float = 0.0,
    *,
    tf: float = 0.0,
    dt: float,
    sampling: Sampling = "tustin",
    name: str = "PID",
) -> Controller:
    """``u = (kp + ki / s + kd s / (tf s + 1)) (r - y)``, sampled every `dt` seconds.

    `tf` is the derivative filter's time constant in seconds. Only the "backward" rule can sample a
    derivative without one. The integrator's pole is exactly 1 under every rule.
    """
    kp, ki, kd, tf = (as_number(*pair) for pair in (("kp", kp), ("ki", ki), ("kd", kd), ("tf", tf)))
    dt, rule = as_period(dt), as_choice("sampling rule", sampling, SAMPLING_RULES)
    if tf < 0 or (kd and not tf and rule != "backward"):
        raise InputError(
            f"the derivative needs a filter, and tf is {tf:g}: without one a PID is improper. Give "
            'tf in seconds, such as kd / kp / 10, or use sampling = "backward".'
        )
    terms = [_first_order(0, ki, 0, dt, rule)] if ki else []
    if kd and tf:
        terms.append(_first_order(-1 / tf, -kd / tf / tf, kd / tf, dt, rule))
    elif kd:
        terms.append((0, -kd / dt, 1, kd / dt))
    poles, B, C, D = np.array(terms, float).reshape(-1, 4).T
    return error_feedback(
        (np.diag(poles), B[:, None], C[None], np.array([[kp + D.sum()]])), dt, name
    )


def error_transfer_function(
    num: ArrayLike,
    den: ArrayLike,
    *,
    dt: float,
    continuous: bool = False,
    sampling: Sampling = "tustin",
    name: str = "",
) -> Controller:
    """``u = C(r - y)``, in descending powers of ``z``, or of ``s`` if `continuous`."""
    matrices = observer_form(*monic_fraction(num, den, continuous))
    controller = error_feedback(balanced(*matrices) if continuous else matrices, dt, name)
    return discretized(controller, sampling) if continuous else controller


def error_feedback(matrices: Matrices, dt: float, name: str) -> Controller:
    """The controller that applies a system to ``r - y``."""
    A, B, C, D = matrices
    return Controller(F=A, G=0.0 - B, P=B, H=C, J=0.0 - D, Q=D, dt=dt, name=name)


def discretized(c: Controller, sampling: str) -> Controller:
    """Read the matrices as those of a continuous controller, and sample them at its `dt`."""
    rule = as_choice("sampling rule", sampling, SAMPLING_RULES)
    with np.errstate(all="ignore"):
        F, B, H, D = sampled(c._stacked(), c.dt, rule)
    (G, P), (J, Q) = (np.split(matrix, [c.G.shape[1]], axis=1) for matrix in (B, D))
    return Controller(F=F, G=G, P=P, H=H, J=J, Q=Q, dt=c.dt, name=c.name)


def as_loop(plant: Plant | System, controller: Controller | System) -> tuple[Plant, Controller]:
    """Another library's controller acts on ``r - y``, unless its inputs are those of `to_control`.

    A continuous one is sampled at the plant's period by Tustin's rule.
    """
    plant = from_system(plant)
    if isinstance(controller, Controller):
        return plant, controller
    foreign = read_system(controller, "controller")
    dt, (F, B, H, D), p = foreign.period_s or plant.dt, foreign.matrices, plant.outputs
    if "".join(name.split("[")[0] for name in foreign.input_names) == "y" * p + "r" * max(
        D.shape[1] - p, 1
    ):
        result = Controller(
            F=F, G=B[:, :p], P=B[:, p:], H=H, J=D[:, :p], Q=D[:, p:], dt=dt, name=foreign.name
        )
    else:
        result = error_feedback(foreign.matrices, dt, foreign.name)
    return plant, result if foreign.period_s else discretized(result, "tustin")


def _first_order(
    pole: float, gain: float, direct: float, dt: float, rule: str
) -> tuple[float, ...]:
    """``direct + gain / (s - pole)``, sampled."""
    A, B, C, D = (np.array([[as_number("a PID term", value)]]) for value in (pole, gain, 1, direct))
    return tuple(matrix.item() for matrix in sampled((A, B, C, D), dt, rule))
