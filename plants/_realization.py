"""State-space matrices from a transfer function, and from a continuous model."""

from typing import TypeAlias

import numpy as np
from scipy.linalg import expm, matrix_balance

from plants._arrays import MAX_MAGNITUDE, MAX_ORDER, Array, as_vector, require_at_most
from plants._errors import InputError

Matrices: TypeAlias = tuple[Array, Array, Array, Array]


def monic_fraction(num: object, den: object) -> tuple[Array, Array]:
    """Check a transfer function; return it with no leading zeros and a monic denominator."""
    numerator = np.trim_zeros(as_vector("num", num), "f")
    denominator = np.trim_zeros(as_vector("den", den), "f")
    if denominator.size == 0:
        raise InputError("den is zero. Give the denominator's coefficients, highest power first.")
    require_at_most("the degree of den", denominator.size - 1, MAX_ORDER)
    if numerator.size > denominator.size:
        raise InputError(
            f"the transfer function is improper: num has degree {numerator.size - 1} and den "
            f"{denominator.size - 1}, so it would need future inputs. Check that the two are not "
            "swapped, or add a filter pole to den."
        )
    with np.errstate(over="ignore"):
        numerator, denominator = numerator / denominator[0], denominator / denominator[0]
    return as_vector("num / den[0]", numerator), as_vector("den / den[0]", denominator)


def observer_form(numerator: Array, denominator: Array) -> Matrices:
    """Realise a proper fraction with a monic denominator, whose coefficients enter A unchanged."""
    order = denominator.size - 1
    padded = np.concatenate([np.zeros(order + 1 - numerator.size), numerator])
    A = np.eye(order, k=1)
    A[:, :1] = 0.0 - denominator[1:, None]
    B = (padded[1:] - padded[0] * denominator[1:])[:, None]
    return A, B, np.eye(1, order), padded[:1, None]


def balanced(A: Array, B: Array, C: Array, D: Array) -> Matrices:
    """Rescale the states by powers of two, which loses nothing, to even out the entries of A."""
    if A.size == 0:
        return A, B, C, D
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    return A, B / scale[:, None], C * scale, D


def zero_order_hold(A: Array, B: Array, period_s: float) -> tuple[Array, Array]:
    """Sample ``x' = A x + B u`` with ``u`` held over each period."""
    order, inputs = B.shape
    generator = np.block([[A, B], [np.zeros((inputs, order + inputs))]])
    with np.errstate(all="ignore"):
        step = expm(generator * period_s)
    if not np.all(np.abs(step) <= MAX_MAGNITUDE):
        raise InputError(
            f"the model grows past {MAX_MAGNITUDE:g} within one period of {period_s:g} s. "
            "Check its units, or shorten dt."
        )
    return step[:order, :order], step[:order, order:]
