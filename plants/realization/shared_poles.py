"""A transfer matrix with each pole only as often as it needs it.

Entries side by side repeat the poles that they share, and no controller could move the copy of an
unstable one. So the matrix is split into partial fractions, one for each cluster of poles, and each
is realised from the Hankel matrix of its expansion around the cluster (Ho and Kalman). Every rank
decision compares an entry with its own uncertainty, so units and other time scales play no part.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import equilibrate, resolvent
from plants.realization.model import Entries, Entry, Matrices, Plane, roots_of, values
from plants.realization.rounding import clusters, reach

# Poles nearer than this share of their reach have residues that mostly cancel, so they go together.
_TOGETHER = 0.02
# Each moment beyond a pole's multiplicity is smaller by that share: after these, none counts.
_FURTHER_MOMENTS = 6
# A mode that changes the response near its own pole by less than this share is not there.
_NEGLIGIBLE = 1e-10
# Where a cluster's size is read, in reaches from its centre: on no axis, so on no other pole.
_PROBES = np.exp(1j * np.array([0.7, 1.9, -1.1, -2.5]))


def sharing_poles(
    entries: Entries, plane: Plane, slowest: float, blur: Callable[[Array], Array]
) -> Matrices:
    """`blur` gives each entry's relative uncertainty at some points, shaped like `values`."""
    poles = np.unique(roots_of(entries, "poles"))
    reaches, (height, width) = reach(poles, plane, slowest), (len(entries), len(entries[0]))
    parts = [(np.zeros((0, 0)), np.zeros((0, width)), np.zeros((height, 0)))]
    for group in clusters(poles, _TOGETHER * reaches):
        members, size = poles[group], reaches[group].min()
        if members.imag.max() < 0:
            continue
        real = members.imag.min() <= 0
        middle = members[len(members) // 2]
        centre = middle.real if real else middle
        gains = np.abs(values(entries, centre + size * _PROBES))
        # A close neighbour makes a residue less sure, which shows only nearer to the pole.
        near = min(size, np.abs(np.delete(poles, group) - centre).min(initial=np.inf) / 2)
        probes = centre + near * _PROBES
        noise = near * np.median(np.abs(values(entries, probes)) * blur(probes), axis=0)
        noise += size * np.median(gains, axis=0) * _NEGLIGIBLE
        counts = [np.isin(entry.poles, members).sum() for row in entries for entry in row]
        depth = min(sum(counts), max(counts) + _FURTHER_MOMENTS)
        moments = np.array(
            [[_moments(e, members, centre, size, 2 * depth) for e in row] for row in entries]
        ).transpose(2, 0, 1)
        shift, B, C = _from_moments(moments.real if real else moments, noise, gains.min(axis=0))
        A = centre * np.eye(len(shift)) + size * shift
        if not real:
            A = np.block([[A.real, -A.imag], [A.imag, A.real]])
            B, C = np.vstack([B.real, B.imag]), 2 * np.hstack([C.real, -C.imag])
        parts.append((A, B, C))
    every_A, every_B, every_C = zip(*parts, strict=True)
    D = [[entry.gain * (len(entry.zeros) == len(entry.poles)) for entry in row] for row in entries]
    return block_diag(*every_A), np.vstack(every_B), np.hstack(every_C), np.array(D)


def refitted(matrices: Matrices, wanted: Array, blur: Array, points: Array) -> Matrices:
    """Correct B and C together by weighted least squares, with one step of Gauss-Newton.

    Each cluster was cut by itself, but the errors of close poles' residues had cancelled.
    """
    (A, B, C, D), sizes = matrices, np.abs(wanted)
    usual = np.outer(*equilibrate(sizes.max(axis=0)))
    weights = 1 / np.where(sizes > 0, sizes * (blur + _NEGLIGIBLE), usual * _NEGLIGIBLE)
    right, left = resolvent(A, B, points), resolvent(A.T, C.T, points)
    by_B = np.einsum("kni,jb->kijnb", left, np.eye(B.shape[1])).reshape(wanted.size, -1)
    by_C = np.einsum("ia,knj->kijan", np.eye(len(C)), right).reshape(wanted.size, -1)
    system = np.column_stack([by_B, by_C, (wanted - C @ right - D).ravel()])
    system = system * weights.reshape(-1, 1)
    system = np.vstack([system.real, system.imag])
    scale = np.linalg.norm(system[:, :-1], axis=0) + 1e-300
    step = np.linalg.lstsq(system[:, :-1] / scale, system[:, -1], rcond=1e-11)[0] / scale
    return A, B + step[: B.size].reshape(B.shape), C + step[B.size :].reshape(C.shape), D


def _moments(entry: Entry, members: Array, centre: complex, size: float, count: int) -> Array:
    """The sum over the cluster's poles of the residues of ``entry(x) ((x - centre) / size)^k``.

    That is a divided difference of the rest of the entry, which is the corner of its value at a
    bidiagonal matrix with those poles on the diagonal (Opitz). Repeated poles need no care.
    """
    inside = np.isin(entry.poles, members)
    n, moments = int(inside.sum()), np.zeros(count, complex)
    if n == 0:
        return moments
    T, identity = np.diag(entry.poles[inside]) + size * np.eye(n, k=1), np.eye(n)
    column, others = entry.gain * size ** (1.0 - n) * identity[:, -1], entry.poles[~inside]
    for i in range(max(len(others), len(entry.zeros))):
        for zero in entry.zeros[i : i + 1]:
            column = (T - zero * identity) @ column
        for pole in others[i : i + 1]:
            column = np.linalg.solve(T - pole * identity, column)
    for k in range(count):
        moments[k], column = column[0], (T - centre * identity) @ column / size
    return moments


def _from_moments(moments: Array, noise: Array, gains: Array) -> tuple[Array, Array, Array]:
    """The shortest A, B, C with ``C A^k B = moments[k]``, up to each entry's `noise`.

    Elimination with complete pivoting factors the Hankel matrix, and keeps exact zeros exact.
    """
    depth, (height, width) = len(moments) // 2, noise.shape
    rest, shifted = (
        np.block([list(moments[i + first : i + first + depth]) for i in range(depth)])
        for first in (0, 1)
    )
    noise = np.tile(noise, (depth, depth))
    units = np.tile(np.outer(*equilibrate(gains)), (depth, depth))
    left, right = np.zeros((len(rest), 0), rest.dtype), np.zeros((0, rest.shape[1]), rest.dtype)
    rows, columns = [], []
    while (significant := np.abs(rest) > noise).any():
        i, j = np.unravel_index(np.argmax(significant * np.abs(rest) / units), rest.shape)
        down, across = rest[:, j] / rest[i, j], rest[i] / rest[i, j]
        left, right = np.column_stack([left, rest[:, j]]), np.vstack([right, across])
        rest = rest - np.outer(rest[:, j], across)
        rest[i], rest[:, j] = 0, 0
        noise = noise + np.outer(np.abs(down), noise[i]) + np.outer(noise[:, j], np.abs(across))
        rows.append(i)
        columns.append(j)
    A = np.linalg.solve(left[rows], shifted[np.ix_(rows, columns)])
    return np.linalg.solve(right[:, columns].T, A.T).T, right[:, :width], left[:height]
