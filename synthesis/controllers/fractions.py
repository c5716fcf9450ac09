"""Single-loop plants and controllers as exact fractions of polynomials, and the way back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq_poly, fmpz_poly

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError
from plants import Plant
from synthesis.controllers.controller import LARGEST_INTEGER, Controller

# Roots this close were equal before their model was rounded to doubles.
SAME_ROOT = 1e-9


@dataclass(frozen=True)
class ControllerFraction:
    """``denominator u = feedback y + sum(feedforward[i] r[i])``, with a monic denominator."""

    denominator: fmpq_poly
    feedback: fmpq_poly
    feedforward: tuple[fmpq_poly, ...]

    def realize(self, dt: float, name: str) -> Controller:
        """The observer canonical form: the denominator's coefficients are the first column of F."""
        order = self.denominator.degree()
        denominator = exact.coefficients(self.denominator)
        direct, gains = [], []
        for numerator in (self.feedback, *self.feedforward):
            # The direct term is rounded first, so that the others make up for its rounding.
            direct.append(exact.to_float(numerator[order]))
            rest = numerator - self.denominator * exact.rational(direct[-1])
            gains.append(exact.coefficients(rest, order)[1:])
        if np.abs(denominator).max() >= LARGEST_INTEGER or not np.abs(gains).max(initial=0) < 1e60:
            raise InfeasibleError("the controller's coefficients are too large for doubles.")
        F = np.eye(order, k=1)
        F[:, :1] = -denominator[1:, None]
        B, D = np.array(gains).T, np.array([direct])
        return Controller(
            F=F,
            G=B[:, :1],
            P=B[:, 1:],
            H=np.eye(1, order),
            J=D[:, :1],
            Q=D[:, 1:],
            dt=dt,
            name=name,
        )


def plant_fraction(plant: Plant) -> tuple[fmpq_poly, fmpq_poly]:
    """Coprime ``(Dp, Np)`` of a single-loop plant, with ``Dp`` monic."""
    A, B, C, D = (exact.matrix(getattr(plant, key)) for key in "ABCD")
    denominator = A.charpoly()
    Dp, Np = cancelled([denominator, exact.numerators(A, B, C, D, denominator)[0][0]])
    return Dp, Np


def controller_fraction(controller: Controller) -> ControllerFraction:
    """The fraction of a controller with one output, without its hidden modes."""
    F = exact.matrix(controller.F)
    B = exact.matrix(np.hstack([controller.G, controller.P]))
    D = exact.matrix(np.hstack([controller.J, controller.Q]))
    denominator = F.charpoly()
    row = exact.numerators(F, B, exact.matrix(controller.H), D, denominator)[0]
    denominator, feedback, *feedforward = cancelled([denominator, *row])
    return ControllerFraction(denominator, feedback, tuple(feedforward))


def cancelled(polynomials: Sequence[fmpq_poly]) -> list[fmpq_poly]:
    """Divide out the factor common to all, exactly or up to rounding; the first stays monic."""
    common = polynomials[0]
    for other in polynomials[1:]:
        common = common.gcd(other)
    reduced = [entry // common for entry in polynomials]
    nearly_common = exact.from_roots(shared_roots([entry for entry in reduced if entry]))
    return [entry // nearly_common for entry in reduced]


def shared_roots(polynomials: Sequence[fmpq_poly]) -> Array:
    """The roots of the first polynomial that each of the others has too, up to rounding."""
    shared = exact.roots(polynomials[0])
    for other in polynomials[1:]:
        available, kept = list(exact.roots(other)), []
        for root in shared[shared.imag >= 0]:
            for i, candidate in enumerate(available):
                if abs(candidate - root) <= SAME_ROOT and (candidate.imag > 0) == (root.imag > 0):
                    kept += [root, root.conjugate()] if root.imag else [root]
                    del available[i]
                    break
        shared = np.array(kept, dtype=complex)
    return shared


def integer_factor(denominator: fmpq_poly) -> fmpq_poly:
    """The largest monic integer polynomial that divides `denominator`."""
    result = fmpq_poly([1])
    for factor, count in denominator.factor()[1]:
        monic = factor / factor.leading_coefficient()
        if monic.denom() == 1:
            result *= monic**count
    return result


def nearly_integer_factor(denominator: fmpq_poly) -> fmpq_poly:
    """`integer_factor`, with the integrators and resonators that rounding has hidden.

    A PID's denominator ``[1, -1.47, 0.47]`` in doubles has a root near 1, not at it.
    """
    result = integer_factor(denominator)
    rest = denominator // result
    for index in (1, 2, 3, 4, 6):
        factor = fmpq_poly(fmpz_poly.cyclotomic(index))
        while rest.degree() >= factor.degree():
            dust, size = (np.abs(exact.coefficients(p)).sum() for p in (rest % factor, rest))
            if (
                dust > 1e-14 * size
                or np.abs(exact.roots(rest) - exact.roots(factor)[0]).min() > 1e-5
            ):
                break
            result, rest = result * factor, rest // factor
    return result


def describe_roots(values: Array) -> str:
    return ", ".join(f"{z.real:.6g}" if z.imag == 0 else f"{z:.6g}" for z in values)
