"""State-space matrices from a transfer function, and from a continuous model."""

from typing import TypeAlias

import numpy as np
from scipy.linalg import expm, matrix_balance

from cipherloop_core.arrays import MAX_MAGNITUDE, MAX_ORDER, Array, as_vector, require_at_most
from cipherloop_core.errors import InfeasibleError, InputError

Matrices: TypeAlias = tuple[Array, Array, Array, Array]


def monic_fraction(num: object, den: object, continuous: bool) -> tuple[Array, Array]:
    """Check a transfer function; return it with no leading dust and a monic denominator."""
    numerator = np.trim_zeros(as_vector("num", _unwrapped(num)), "f")
    denominator = np.trim_zeros(as_vector("den", _unwrapped(den)), "f")
    if denominator.size == 0:
        raise InputError("den is zero. Give the denominator's coefficients, highest power first.")
    require_at_most(
        "the degree of num or den", max(numerator.size, denominator.size) - 1, MAX_ORDER
    )
    with np.errstate(all="ignore"):
        numerator = as_vector("num / den[0]", numerator / denominator[0])
        denominator = as_vector("den / den[0]", denominator / denominator[0])
        numerator = numerator[_dust(numerator, denominator, continuous) :]
    if numerator.size > denominator.size:
        raise InputError(
            f"the transfer function is improper: num has degree {numerator.size - 1} and den "
            f"{denominator.size - 1}, so it would need future inputs. Check that the two are not "
            "swapped, or add a filter pole to den."
        )
    return numerator, denominator


def _unwrapped(value: object) -> object:
    """python-control and MATLAB's cells wrap a single loop's coefficients in two more lists."""
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list | np.ndarray):
        value = value[0]
    if (
        isinstance(value, list)
        and len(value) > 1
        and isinstance(value[0], list)
        and len(value[0]) > 1
    ):
        raise InputError(
            "num and den describe one loop. For several inputs or outputs, give A, B, C, D."
        )
    return value


def _dust(numerator: Array, denominator: Array, continuous: bool) -> int:
    """How many leading coefficients are only rounding.

    ``ss2tf`` subtracts two polynomials of the denominator's size, so its dust is tiny beside that.
    A truly small gain is too, but it is not tiny beside the rest of its own numerator.
    """
    powers = np.arange(1, denominator.size)
    fastest = np.max(np.abs(denominator[1:]) ** (1 / powers), initial=0) if continuous else 1
    scaled, usual = (
        np.abs(p) * (fastest or 1.0) ** (denominator.size - p.size - np.arange(p.size, dtype=float))
        for p in (numerator, denominator)
    )
    largest = scaled.max(initial=0)
    beside_den = scaled <= 2.0**-46 * usual.max()
    # A difference of nearly equal doubles has only a few significant bits.
    few_bits = np.frexp(numerator)[0] * 2.0**10 % 1 == 0
    dust = (scaled <= 1e-13 * largest) | beside_den & (
        scaled <= np.where(few_bits, 1e-3, 1e-7) * largest
    )
    return int(np.argmin(dust)) if dust.size else 0


def without_common_factors(
    numerator: Array, denominator: Array, continuous: bool
) -> tuple[Array, Array]:
    """Cancel the stable poles that are also zeros. An unstable one is an error."""
    while numerator.size > 1:
        zeros, poles = np.roots(numerator), np.roots(denominator)
        margins = -poles.real if continuous else 1 - np.abs(poles)
        sizes = np.maximum(np.abs(poles), 1e-6 * np.abs(poles).max()) if continuous else 1
        gaps = np.abs(zeros[:, None] - poles)
        common = (gaps <= 1e-7 * sizes) & ((margins <= 1e-12 * sizes) | (gaps <= 1e-6 * margins))
        if not common.any():
            break
        i, j = np.argwhere(common)[0]
        if (margins <= 1e-12 * sizes)[j]:
            raise InfeasibleError(
                f"the plant cannot be stabilised: num and den share the unstable root "
                f"{np.real_if_close(poles[j]):.6g}, an unstable pole-zero cancellation. If that "
                "mode is not in the real plant, divide it out of both."
            )
        # A repeated root is computed less exactly, so take the one that fits both better.
        root = min(
            zeros[i],
            poles[j],
            key=lambda r: sum(abs(np.polyval(p / p[0], r)) for p in (numerator, denominator)),
        )
        factor = np.poly(
            [root, root.conjugate()] if abs(root.imag) > 1e-7 * abs(root) else [root]
        ).real
        if factor.size > numerator.size or factor.size == denominator.size:
            break
        numerator, denominator = (np.polydiv(p, factor)[0] for p in (numerator, denominator))
    return numerator, denominator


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


# How much of each period's change is taken at its end.
_IMPLICITNESS = {"tustin": 0.5, "backward": 1.0, "forward": 0.0}
SAMPLING_RULES = (*_IMPLICITNESS, "zoh")


def sampled(matrices: Matrices, period_s: float, rule: str) -> Matrices:
    """Sample a continuous system by one of the `SAMPLING_RULES`."""
    A, B, C, D = matrices
    if rule == "zoh" or A.size == 0:
        return (*zero_order_hold(A, B, period_s), C, D)
    share, identity = _IMPLICITNESS[rule], np.eye(len(A))
    try:
        solve = np.linalg.inv(identity - share * period_s * A)
    except np.linalg.LinAlgError:
        raise InputError(
            f'the {rule} rule maps a pole to infinity. Use sampling = "zoh".'
        ) from None
    B = solve @ B * period_s
    return solve @ (identity + (1 - share) * period_s * A), B, C @ solve, D + share * C @ B


def minimal(A: Array, B: Array, C: Array, D: Array) -> Matrices:
    """Drop the states that the inputs cannot reach, then those that the outputs cannot see."""
    for _ in range(2):
        basis, fresh = np.zeros((len(A), 0)), B / (np.linalg.norm(B, axis=0) + 1e-300)
        while fresh.size and basis.shape[1] < len(A):
            for _ in range(2):
                fresh = fresh - basis @ (basis.T @ fresh)
            directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
            directions = directions[:, sizes > 1e-10]
            basis, fresh = np.hstack([basis, directions]), A @ directions / (np.linalg.norm(A) or 1)
        A, B, C, D = (basis.T @ A @ basis).T, (C @ basis).T, (basis.T @ B).T, D.T
    return A, B, C, D
