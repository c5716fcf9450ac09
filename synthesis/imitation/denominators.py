"""The integer denominators to try, and the real ones that lead to them.

A denominator is an array of matrices, from the identity on, in rising powers of ``1 / z``.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from flint import fmpq_poly, fmpz_poly
from scipy.linalg import matrix_balance, null_space, schur

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from synthesis.certificate.transfer import transfer
from synthesis.controllers.fractions import nearly_integer_factor
from synthesis.imitation.original import Original

# A pole this near 1 or -1 may be too slow for any numerator to imitate.
_NEAR = 0.15
# More added integrators than this would slow the loop's recovery from any saturation.
_MOST_ADDED = 2
# A direction that is this much weaker than the strongest is rounding.
_RANK = 1e-7


@dataclass(frozen=True, eq=False)
class Denominator:
    """`gamma` acts on ``basis' u``, and stands in for the original's `poles`.

    `burden` ranks it by the poles on or outside the unit circle that it adds: 0 for none.
    """

    gamma: Array
    basis: Array
    poles: Array
    burden: int


def kept_poles(original: Original, generic: bool) -> Array:
    """Where the original rejects a disturbance entirely: integrators, and resonators if allowed.

    A pole at -1 is not among them. It comes from Tustin's rule, and costs most of a delay margin.
    """
    c = original.loop.controller
    factor = nearly_integer_factor(transfer(c.F, c.G, c.H, c.J).denominator)
    kept = []
    for part, count in factor.factor()[1]:
        index = fmpz_poly(part.numer()).is_cyclotomic()
        if index == 1 or (index > 2 and not generic and len(c.H) == 1):
            kept += [*exact.roots(fmpq_poly(part))] * count
    return np.array(kept, complex)


def simple_denominators(original: Original, generic: bool) -> list[Denominator]:
    """The kept poles alone; then with an integrator for each further pole that is near 1; and last,
    unless `generic`, each of those with a pole at -1 for one that is near there.
    """
    kept, left = kept_poles(original, generic), list(original.controller_poles)
    taken = [left.pop(int(np.argmin(np.abs(np.array(left) - pole)))) for pole in kept]
    resonators = np.atleast_1d(np.poly(kept[kept != 1])).real.round()
    near = sorted((p for p in left if abs(p - 1) < _NEAR), key=lambda p: abs(p - 1))
    found = []
    for added in range(min(len(near), _MOST_ADDED * len(original.units.inputs)) + 1):
        poles = np.array([*taken, *near[:added]], complex)
        if abs(np.sign(np.array(near[:added], complex).imag).sum()):
            continue
        basis, counts = _integrated_inputs(original, poles[np.append(kept, [1] * added) == 1])
        diagonal = [np.convolve(np.poly([1] * count), resonators) for count in counts]
        gamma = np.array(list(map(np.diag, itertools.zip_longest(*diagonal, fillvalue=0.0))))
        found.append(Denominator(gamma, basis, poles, added))
    ringing = [p for p in left if abs(p + 1) < _NEAR and not p.imag and not generic][:1]
    for simple in found[:] if ringing and len(original.units.inputs) == 1 else ():
        gamma = np.convolve(simple.gamma.ravel(), [1, 1])[:, None, None]
        found.append(Denominator(gamma, basis, np.append(simple.poles, ringing), len(found)))
    return found


def real_denominator(original: Original, poles: Array, basis: Array) -> Array:
    """The shortest and smallest that has these poles of the original, in their own directions."""
    F, H = _part(original, poles)
    m, H = len(H), basis.T @ H
    if m == 1 or not len(poles):
        return np.atleast_1d(np.poly(poles)).real[:, None, None] * np.eye(m)
    rows = [H]
    while np.linalg.matrix_rank(np.vstack(rows), rtol=_RANK) < len(F) and len(rows) < len(F):
        rows.insert(0, rows[0] @ F)
    tail = -rows[0] @ F @ np.linalg.pinv(np.vstack(rows), _RANK)
    return np.array([np.eye(m), *np.split(tail, len(rows), axis=1)])


def _part(original: Original, poles: Array) -> tuple[Array, Array]:
    """F and H of the part of the original that has these poles."""
    c, every = original.loop.controller, original.controller_poles
    if not len(poles):
        return np.zeros((0, 0)), c.H[:, :0]
    F, (scale, _) = matrix_balance(c.F.astype(float), permute=False, separate=True)

    def chosen(real: float, imaginary: float) -> bool:
        return bool(every[np.argmin(np.abs(every - complex(real, imaginary)))] in poles)

    T, U, count = schur(F, sort=chosen)
    H = c.H * scale / original.units.inputs[:, None] @ U[:, :count]
    # In coordinates that show each state about equally, whatever its unit was.
    shown = np.vstack([H @ np.linalg.matrix_power(T[:count, :count], k) for k in range(count)])
    sizes = np.linalg.norm(shown, axis=0) + 1e-300
    return T[:count, :count] * (sizes[:, None] / sizes), H / sizes


def _integrated_inputs(original: Original, poles: Array) -> tuple[Array, list[int]]:
    """A rotation of the inputs, and how many integrators each of the new ones gets."""
    m = len(original.units.inputs)
    if m == 1:
        return np.eye(1), [len(poles)]
    F, H = _part(original, poles)
    unseen, counts, directions = np.eye(len(F)), np.zeros(m, int), np.zeros((m, 0))
    while unseen.size and (H @ unseen).any():
        left, sizes, right = np.linalg.svd(H @ unseen)
        rank = int(np.sum(sizes > _RANK * sizes[0]))
        counts[:rank] += 1
        directions = np.hstack([left[:, :rank], directions])
        unseen, H = unseen @ right[rank:].T, H @ (F - np.eye(len(F)))
    if np.ptp(counts) == 0:
        return np.eye(m), counts.tolist()
    basis = np.zeros((m, 0))
    for direction in directions.T:
        rest = direction - basis @ (basis.T @ direction)
        if np.linalg.norm(rest) > _RANK:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.hstack([basis, null_space(basis.T)]), counts.tolist()
