"""The integer denominators to try, and the real ones that lead to them.

A denominator is an array of matrices, from the identity on, in rising powers of ``1 / z``.
"""

import itertools
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from flint import fmpq_poly, fmpz_poly
from scipy.linalg import null_space

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from synthesis.certificate.transfer import transfer
from synthesis.controllers.fractions import nearly_integer_factor
from synthesis.imitation.invariant import leading
from synthesis.imitation.original import Original

# A pole this near 1 or -1 may be too slow for any numerator to imitate.
_NEAR = 0.15
# A pole within the first of 1, and within the second share of the loop's usual decay, is an
# integrator that leaks: making it exact changes nothing that the loop shows, and saves many states.
_LEAK, _LEAK_SHARE = 2e-3, 0.05
# Tustin's rule puts a very fast pole this near -1.
_RINGING = 0.02
# More added integrators than this would slow the loop's recovery from any saturation.
_MOST_ADDED = 2
# A direction that is this much weaker than the strongest is rounding.
_RANK = 1e-7


@dataclass(frozen=True, eq=False)
class Denominator:
    """`gamma` acts on ``basis' u``, and stands in for the original's `poles`, not its `others`.

    `burden` ranks it by the poles on or outside the unit circle that it adds: 0 for none.
    """

    gamma: Array
    basis: Array
    poles: Array
    others: Array
    burden: int

    @property
    def integrated(self) -> int:
        """How many inputs have an integrator."""
        return int(np.sum(self.gamma.sum(axis=0).diagonal() == 0))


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
    """The kept poles, with an integrator for each leaky one; then with fewer, or with more for the
    other poles near 1; and last, unless `generic`, each of those with poles at -1 for those there.
    """
    kept, left = kept_poles(original, generic), list(original.controller_poles)
    taken = [left.pop(int(np.argmin(np.abs(np.array(left) - pole)))) for pole in kept]
    left.sort(key=lambda pole: abs(pole - 1))
    distances, m = np.abs(np.array(left) - 1), len(original.units.inputs)
    leaky = int(np.sum(distances < min(_LEAK, _LEAK_SHARE * original.usual_decay)))
    most = max(leaky, min(int(np.sum(distances < _NEAR)), _MOST_ADDED * m))
    resonators = np.atleast_1d(np.poly(kept[kept != 1])).real.round()
    found = []
    for added in dict.fromkeys([leaky, *range(most + 1)]):
        if abs(np.sign(np.array(left[:added], complex).imag).sum()):
            continue
        poles = np.array([*taken, *left[:added]], complex)
        with suppress(np.linalg.LinAlgError):
            basis, counts = _inputs_of(original, poles[np.append(kept, [1] * added) == 1], 1)
            gamma = _diagonal([np.convolve(np.poly([1] * count), resonators) for count in counts])
            others, burden = np.array(left[added:], complex), max(added - leaky, 0)
            found.append(Denominator(gamma, basis, poles, others, burden))
    for simple in [] if generic else found[:]:
        with suppress(np.linalg.LinAlgError):
            found += _with_ringing(original, simple, len(found))
    return found


def _with_ringing(original: Original, simple: Denominator, burden: int) -> list[Denominator]:
    """The same with a pole at -1 for each that is all but there, or for one loop's nearest."""
    others, m = simple.others[np.argsort(np.abs(simple.others + 1))], len(simple.basis)
    count = int(np.sum(np.abs(others + 1) < _RINGING))
    if not count and m == 1 and len(others):
        count = int(abs(others[0] + 1) < _NEAR and not others[0].imag)
    if not count:
        return []
    basis, counts = _inputs_of(original, others[:count], -1)
    if np.ptp(np.diagonal(simple.gamma, axis1=1, axis2=2), axis=1).any():
        # The integrators have fixed the rotation, so every input that rings gets the poles.
        touched = np.abs(simple.basis.T @ basis) > _RANK
        basis, counts = simple.basis, (touched * counts).max(axis=1).tolist()
    gamma = _diagonal(
        [
            np.convolve(np.trim_zeros(simple.gamma[:, i, i]), np.poly([-1] * counts[i]))
            for i in range(m)
        ]
    )
    poles = np.append(simple.poles, others[:count])
    return [Denominator(gamma, basis, poles, others[count:], burden)]


def _diagonal(polynomials: list[Array]) -> Array:
    return np.array(list(map(np.diag, itertools.zip_longest(*polynomials, fillvalue=0.0))))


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
    c = original.loop.controller
    if not len(poles):
        return np.zeros((0, 0)), c.H[:, :0]
    T, U, scale, count = leading(c.F, poles)
    H = c.H * scale / original.units.inputs[:, None] @ U[:, :count]
    # In coordinates that show each state about equally, whatever its unit was.
    shown = np.vstack([H @ np.linalg.matrix_power(T[:count, :count], k) for k in range(count)])
    sizes = np.linalg.norm(shown, axis=0) + 1e-300
    return T[:count, :count] * (sizes[:, None] / sizes), H / sizes


def _inputs_of(original: Original, poles: Array, place: int) -> tuple[Array, list[int]]:
    """A rotation of the inputs, and how many poles at `place` each new one gets for these."""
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
        unseen, H = unseen @ right[rank:].T, H @ (F - place * np.eye(len(F)))
    if np.ptp(counts) == 0:
        return np.eye(m), counts.tolist()
    basis = np.zeros((m, 0))
    for direction in directions.T:
        rest = direction - basis @ (basis.T @ direction)
        if np.linalg.norm(rest) > _RANK:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.hstack([basis, null_space(basis.T)]), counts.tolist()
