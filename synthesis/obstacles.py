"""Why a stable loop has no conversion, as far as that can be told."""

import itertools

import numpy as np
from flint import fmpq_poly

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.display import radius_text
from cipherloop_core.errors import InfeasibleError
from cipherloop_core.sizes import MAX_CONTROLLER_ORDER
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.controllers.fractions import (
    controller_fraction,
    describe_roots,
    nearly_integer_factor,
    plant_fraction,
    shared_roots,
)

_WAY_OUT = 'run it unchanged with mode = "reencrypt"'
# A zero this near 1 is on the unit circle but for rounding.
_ON_CIRCLE = 1e-9


class NotConvertibleError(InfeasibleError):
    """The loop is stable, but no integer controller was found that keeps its response."""


def shared_with_zeros(Dc: fmpq_poly, Np: fmpq_poly) -> Array:
    """The controller's poles that cancel a zero of the plant, and that no integer F can have."""
    shared = shared_roots([Dc // nearly_integer_factor(Dc), Np])
    # Roots at the origin up to rounding are met by a power of z.
    return shared[np.abs(shared) > 1e-6]


def require_no_shared_root(Dc: fmpq_poly, Np: fmpq_poly) -> None:
    if (shared := shared_with_zeros(Dc, Np)).size:
        raise NotConvertibleError(
            f"the controller's denominator Dc and the plant's numerator Np have a common factor, "
            f"with root(s) {describe_roots(shared)}: no integer controller can cancel that zero. "
            f"Move the controller's pole off it, or {_WAY_OUT}."
        )


def why_not_converted(
    loop: ClosedLoop, max_order: int, radius: float, generic: bool
) -> NotConvertibleError:
    plant, c = loop.plant, loop.controller
    remedies = ["raise --max-order"] * (max_order < MAX_CONTROLLER_ORDER) + [
        "drop --generic"
    ] * generic
    remedy = f"To go on, {', '.join([*remedies, 'raise --pole-radius'])}, or {_WAY_OUT}."
    if plant.D.size == 1:
        (Dp, Np), Dc = plant_fraction(plant), controller_fraction(c).denominator
        require_no_shared_root(Dc, Np)
        if generic and (reason := _interlacing(Dp, Np)):
            return NotConvertibleError(
                f"no generic controller can stabilise this plant: {reason}, so every controller "
                f"needs an unstable pole of its own. Drop --generic, or {_WAY_OUT}."
            )
        least = (Dp * Dc).degree() - int(c.J.any() and not plant.D.any())
        if max_order < least:
            return NotConvertibleError(
                f"a conversion of this loop needs order {least} at least, above the maximum of "
                f"{max_order}. {remedy}"
            )
    poles = np.linalg.eigvals(c.F)
    slowest = poles[np.abs(poles - 1) > _ON_CIRCLE]
    slowest = slowest[np.abs(slowest) > radius**2]
    cause = (
        f" The controller's pole(s) at {describe_roots(slowest[:6])} are too slow, or unstable, "
        "for a numerator to imitate."
    )
    return NotConvertibleError(
        f"found no {'generic' if generic else 'integer'} controller up to order {max_order} with "
        f"pole radius {radius_text(radius)} that keeps the reference response."
        f"{cause if slowest.size else ''} {remedy}"
    )


def _interlacing(Dp: fmpq_poly, Np: fmpq_poly) -> str | None:
    """The breach, if there is one, of the parity condition of Youla, Bongiorno and Lu.

    A generic denominator is positive beyond 1, and so is a stable polynomial. At each real zero
    there the loop's polynomial is ``Dp Dc``, so Dp must have the same sign at all of them.
    """
    zeros, poles = (r[r.imag == 0].real for r in (exact.roots(Np), exact.roots(Dp)))
    ends = [*sorted(zeros[zeros > 1 - _ON_CIRCLE]), np.inf]
    for low, high in itertools.pairwise(ends):
        between = poles[(low < poles) & (poles < high)]
        if len(between) % 2 and (high < np.inf or Np.degree() < Dp.degree()):
            return (
                f"an odd number of its real poles ({describe_roots(between)}) lies between its "
                f"zeros at {low:.6g} and {'infinity' if high == np.inf else f'{high:.6g}'}"
            )
    return None
