"""Find a nonlinear plant's operating point, and its linear model there."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from cipherloop_core.arrays import Array, as_vector
from cipherloop_core.errors import InputError
from cipherloop_core.formats.schema import as_choice
from plants.realization.model import Matrices

# The step of a central difference, as a share of the value or of 1: about the cube root of 1e-16.
_STEP = 5e-6
# A point is at rest if its drift is under this share of the terms that make it up.
_AT_REST = 1e-3
# Unknowns start off zero, where an input that is clipped at 0 would have no slope.
_GUESS = 0.1


def linearized(
    dynamics: Callable[[Array, Array], ArrayLike],
    output: Callable[[Array], ArrayLike],
    continuous: bool,
    point: Mapping[str, ArrayLike],
    sizes: tuple[int, int] | None,
) -> tuple[dict[str, Array], Matrices]:
    """The whole operating point, and A, B, C, D. Given their `sizes`, x and u are solved for."""
    given = {
        as_choice("key of the operating point", key, "xuy"): as_vector(
            f"the operating point's {key}", value
        )
        for key, value in point.items()
    }
    if sizes is None and not given.keys() >= {"x", "u"}:
        raise InputError(
            "a plant with no linearisation needs its operating point. Give "
            'operating_point={"x": ..., "u": ...} and dt.'
        )
    n, m = sizes or (given["x"].size, given["u"].size)
    unknown = np.repeat(["x" not in given, "u" not in given], [n, m]) & bool(given)
    both = np.append(
        *(
            as_vector(key, given.get(key, np.zeros(size)), size, key)
            for key, size in (("x", n), ("u", m))
        )
    )

    def functions(at: Array) -> Array:
        values = np.ravel(dynamics(at[:n].copy(), at[n:].copy())).astype(float)
        if values.size != n:
            raise InputError(f"dynamics returned {values.size} value(s). Return {n}, as x has.")
        return np.append(values, output(at[:n].copy()))

    def drift(at: Array) -> Array:
        values = functions(at)
        off = (
            values[n:] - as_vector("y", given["y"], len(values) - n, "output")
            if "y" in given
            else np.zeros(0)
        )
        return np.append(values[:n] - (0 if continuous else at[:n]), off)

    if unknown.any():
        spread = np.eye(n + m)[:, unknown]
        guess = np.full(unknown.sum(), _GUESS)
        found = least_squares(
            lambda v: drift(both + spread @ v), guess, xtol=1e-14, ftol=1e-14, gtol=None
        )
        both = both + spread @ found.x
    steps = np.diag(_STEP * np.maximum(np.abs(both), 1))
    slopes = np.array(
        [(functions(both + h) - functions(both - h)) / (2 * h.sum()) for h in steps]
    ).T
    left = drift(both)
    terms = np.abs(slopes - (not continuous) * np.eye(*slopes.shape) * (np.arange(n + m) < n))
    if not np.all(np.abs(left) <= (terms @ (_AT_REST * np.abs(both) + _STEP))[: len(left)]):
        raise InputError(
            f"the plant is not at rest at x = {both[:n].tolist()}, u = {both[n:].tolist()}: it is "
            f"off by {left.tolist()}. Give an operating point at which it stays."
        )
    whole = {"x": both[:n], "u": both[n:], "y": functions(both)[n:]}
    return whole, (slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])
