"""A nonlinear plant's linear model at a point, and what that model leaves out."""

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from plants.equations import Equations
from plants.realization.model import Matrices
from plants.slopes import Side, differing, one_side, steeper_side


def linearized(equations: Equations, point: Array) -> tuple[Matrices, list[str]]:
    """A, B, C and D; and a note on each variable in which the functions are not smooth."""
    n, columns, notes = equations.states, [], []
    for index, carried in enumerate(equations.carried.T):
        name = f"x{index + 1}" if index < n else f"u{index - n + 1}"
        above, below = (one_side(equations, point, index, sign) for sign in (1, -1))
        _require_slopes(name, equations.place(point), above, below)
        taken = steeper_side(above, below, carried)
        other = below if taken is above else above
        side = f"{'above' if taken is above else 'below'} {point[index] + 0.0:.6g}"
        kinks = differing(above, below)
        if not other.defined:
            notes.append(f"defined only for {name} {side}, so the slope is that side's")
        elif kinks.any():
            row = kinks.argmax()
            notes.append(
                f"a kink in {name}: the model has the slope {side}, {taken.slopes[row]:.6g}, and "
                f"on the other side it is {other.slopes[row]:.6g}"
            )
        if above.jumps.any() or below.jumps.any():
            notes.append(f"a jump in {name}, which the model leaves out")
        if index >= n and not taken.slopes.any():
            notes.append(f"{name} has no effect at this point")
        columns.append(np.where(~kinks & (other.errors < taken.errors), other.slopes, taken.slopes))
    if not np.array_equal(equations(point), equations(point)):
        notes.append("the functions differ from call to call, so the slopes may be far off")
    slopes = np.array(columns).T
    return (slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:]), notes


def state_slopes(equations: Equations, point: Array) -> Array:
    """A alone, with 0 for any slope that does not exist."""
    n, columns = equations.states, []
    for index, carried in enumerate(equations.carried.T[:n]):
        above, below = (one_side(equations, point, index, sign) for sign in (1, -1))
        columns.append(steeper_side(above, below, carried).slopes)
    return np.nan_to_num(np.array(columns).T[:n], posinf=0, neginf=0)


def _require_slopes(name: str, place: str, *sides: Side) -> None:
    slopes = np.array([side.slopes for side in sides if side.defined])
    if not slopes.size:
        raise InputError(
            f"the functions are not defined on either side of {name} at {place}. Give an operating "
            "point inside the range where they are."
        )
    if np.isinf(slopes).any():
        raise InputError(
            f"the slope in {name} is infinite at {place}, as a square root's is at 0, so there is "
            "no linear model. Give an operating point where the plant will work, and start from "
            "this one with initial_output."
        )
    if np.isnan(slopes).any():
        raise InputError(
            f"the slope in {name} at {place} is different at every step size, so the functions are "
            "noisy or coarsely rounded there. Take the noise out, or give your own linearisation."
        )
