"""PID controllers: one loop or several side by side, with set-point weights."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from cipherloop_core.arrays import Array, as_period, as_vector, require_at_most
from cipherloop_core.errors import InputError
from cipherloop_core.formats.schema import as_choice
from cipherloop_core.sizes import MAX_SIGNALS
from plants.realization.model import Plane
from plants.realization.notation import read_matrices
from plants.realization.route import realize
from plants.realization.sampling import RULE_NAMES, SAMPLING_RULES
from synthesis.controllers.controller import Controller, Recipe
from synthesis.controllers.forms import Sampling


def pid(
    kp: ArrayLike = 0.0,
    ki: ArrayLike = 0.0,
    kd: ArrayLike = 0.0,
    *,
    tf: ArrayLike = 0.0,
    b: ArrayLike = 1.0,
    c: ArrayLike = 1.0,
    tt: ArrayLike | None = None,
    dt: float,
    sampling: Sampling = "tustin",
    derivative_sampling: Sampling | None = None,
    name: str = "PID",
) -> Controller:
    """``u = kp (b r - y) + ki / s (r - y) + kd s / (tf s + 1) (c r - y)``, sampled every `dt`.

    With a list for any of the gains, there is a loop from each output to the input of that number.

    Parameters
    ----------
    tf
        The derivative filter's time constant in seconds. Only the "backward" rule can sample a
        derivative without one.
    b, c
        The set-point weights.
    tt
        Anti-windup by back-calculation: each step adds ``dt / tt`` of what the actuator cut off to
        the integral. In seconds; ``sqrt(ti td)``, or ``ti`` for a PI, is usual.
    sampling, derivative_sampling
        The rule, and another for the derivative alone. The integrator's pole is exactly 1 under
        every rule.
    """
    gains = per_loop(kp=kp, ki=ki, kd=kd, tf=tf, b=b, c=c, tt=0 if tt is None else tt)
    dt, rule = as_period(dt), as_choice("sampling rule", sampling, SAMPLING_RULES)
    other = as_choice("sampling rule", derivative_sampling or rule, SAMPLING_RULES)
    if tt is not None and gains[6].min() <= dt / 2:
        raise InputError(
            f"tt is {gains[6].min():g} s, at which the integral would not settle while the "
            f"actuator is held. Give over half the period of {dt:g} s, or leave it out."
        )
    return _sampled(gains, dt, name, rule, other)


def _sampled(gains: Array, dt: float, name: str, rule: str, other: str = "") -> Controller:
    """`rule` is for the integral, and for the derivative unless there is an `other`."""
    other = other or rule
    loops = [_one_loop(loop, dt, (rule, other)) for loop in gains.T.tolist()]
    F, G, P, H, J, Q, L = (block_diag(*parts) for parts in zip(*loops, strict=True))
    form = "a PID on r - y" if len(loops) == 1 else f"{len(loops)} PIDs side by side, on r - y"
    if np.any(gains[4:6] != 1):
        weights = (", ".join(f"{weight:g}" for weight in row) for row in gains[4:6])
        form += ", with set-point weights b = {} and c = {}".format(*weights)
    terms = {"integral": (gains[1], rule), "derivative": (gains[2], other)}
    used = {term: how for term, (gain, how) in terms.items() if gain.any()}
    rules = [f"{term} by {RULE_NAMES[how]}" for term, how in used.items()]
    notes = (form, *([", ".join(rules)] if rules else []))
    c = Controller(F=F, G=G, P=P, H=H, J=J, Q=Q, L=L, dt=dt, name=name, notes=notes)
    overriding = ("derivative_sampling",) * (other != rule)
    return Recipe(tuple(used.values()), partial(_sampled, gains, dt, name), overriding).given_to(c)


def per_loop(**gains: object) -> Array:
    """A row for each argument, with a column for each loop. One number serves all loops."""
    rows = [as_vector(name, value) for name, value in gains.items()]
    loops = max(1, *map(len, rows))
    require_at_most("the number of loops", loops, MAX_SIGNALS)
    for name, row in zip(gains, rows, strict=True):
        if len(row) not in (1, loops):
            raise InputError(f"{name} has {len(row)} entries. Give one, or one for each loop.")
    return np.array([np.broadcast_to(row, loops) for row in rows])


def _one_loop(gains: list[float], dt: float, rules: tuple[str, str]) -> tuple[Array, ...]:
    kp, ki, kd, tf, b, c, tt = gains
    if tf < 0 or (kd and not tf and rules[1] != "backward"):
        raise InputError(
            f"the derivative needs a filter, and tf is {tf:g}: without one a PID is improper. Give "
            'tf in seconds, such as kd / kp / 10, or use sampling = "backward".'
        )
    terms = [(*_first_order(0, ki, 0, dt, rules[0]), 1.0)] if ki else []
    if kd and tf:
        terms.append((*_first_order(-1 / tf, -kd / tf / tf, kd / tf, dt, rules[1]), c))
    elif kd:
        terms.append((0, -kd / dt, 1, kd / dt, c))
    poles, B, C, D, weights = np.array(terms, float).reshape(-1, 5).T
    L = np.eye(len(poles), 1) * (dt / tt if tt and ki else 0)
    with np.errstate(all="ignore"):
        direct = np.array([[0.0 - kp - D.sum()]]), np.array([[kp * b + D @ weights]])
        return np.diag(poles), 0.0 - B[:, None], (B * weights)[:, None], C[None], *direct, L


def _first_order(pole: float, gain: float, direct: float, dt: float, rule: str) -> list[float]:
    """``direct + gain / (s - pole)``, sampled."""
    term = read_matrices(pole, gain, 1, direct)
    sampled = realize(term, Plane(True, dt), np.zeros((1, 1)), rule, "controller")
    return [matrix.item() for matrix in sampled.matrices]
