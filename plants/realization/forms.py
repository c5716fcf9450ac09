"""State-space matrices for one entry, and for a matrix of them side by side."""

from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from plants.realization.model import Entry, Matrices, Plane


def observer_form(entry: Entry) -> Matrices:
    """The observer canonical form: the monic denominator's coefficients enter A unchanged."""
    if entry.fraction:
        numerator, denominator = (p / entry.fraction[1][0] for p in entry.fraction)
    else:
        numerator = exact.coefficients(exact.from_roots(entry.zeros) * exact.rational(entry.gain))
        denominator = exact.coefficients(exact.from_roots(entry.poles))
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


def cascade(entry: Entry, plane: Plane, slow_first: bool) -> Matrices:
    """A chain of sections of order one or two. The poles stand on the diagonal as they are."""
    sections = _sections(entry, plane)
    parts = [_section(*section, plane) for section in sections[:: 1 if slow_first else -1]]
    nothing = (np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1)))
    A, B, C, D = reduce(_series, [matrices for matrices, _ in parts], nothing)
    gain = reduce(np.divide, [factor for _, factor in parts], entry.gain)
    return A, B, gain * C, gain * D


def side_by_side(parts: list[list[Matrices]]) -> Matrices:
    """A system with states of its own for each entry."""
    A = block_diag(*(part[0] for row in parts for part in row))
    B = np.vstack([block_diag(*(part[1] for part in row)) for row in parts])
    C = block_diag(*(np.hstack([part[2] for part in row]) for row in parts))
    return A, B, C, np.block([[part[3] for part in row] for row in parts])


def _sections(entry: Entry, plane: Plane) -> list[tuple[list[complex], list[complex]]]:
    """The poles and zeros of each section, slowest first.

    A zero that is far slower than its pole leaves a small difference of large terms, so the slowest
    zeros get the slowest poles. Complex zeros choose first, as they need room for two.
    """

    def groups(roots: Array) -> list[list[complex]]:
        upper = roots[roots.imag >= 0]
        ordered = upper[np.argsort(plane.rate(upper), kind="stable")].tolist()
        return [[root, root.conjugate()] if root.imag else [root] for root in ordered]

    def rate(roots: list[complex]) -> float:
        return float(plane.rate(np.array(roots)).max()) + 1e-30

    free, zeros, sections = groups(entry.poles), groups(entry.zeros), []
    for pair in (group for group in zeros if len(group) == 2):
        reals = [i for i, group in enumerate(free) if len(group) == 1]
        options: list[tuple[int, ...]] = [(i,) for i in range(len(free)) if i not in reals]
        options += pairwise(reals)
        chosen = min(options, key=lambda at: abs(np.log(rate(free[at[-1]]) / rate(pair))))
        sections.append(([pole for i in chosen[::-1] for pole in free.pop(i)], pair))
    left = [group[0] for group in zeros if len(group) == 1]
    for poles in free:
        sections.append((poles, left[: len(poles)]))
        del left[: len(poles)]
    return sorted(sections, key=lambda section: rate(section[0]))


def _section(poles: list[complex], zeros: list[complex], plane: Plane) -> tuple[Matrices, float]:
    """Matrices for ``factor prod(x - zeros) / prod(x - poles)``, and the factor that keeps its gain
    near 1. With ``t = x - b``, the denominator is ``t``, or ``t^2 + (b - a) t + q``.
    """
    a, b, q = poles[0].real, poles[-1].real, np.square(poles[0].imag)
    w = np.float64(abs(poles[0] - plane.origin) or plane.unit)
    top = np.atleast_1d(np.poly(np.array(zeros) - b)).real
    sizes = np.maximum(np.abs(np.array(zeros) - plane.origin), w)
    factor = w ** len(poles) / sizes.prod()
    top = factor * np.pad(top, (len(poles) + 1 - len(top), 0))
    if len(poles) == 1:
        A, C = [[b]], [top[1] / w]
    else:
        A, C = (
            [[a, -q / w], [w, b]],
            [(top[1] - top[0] * (b - a)) / w, (top[2] - top[0] * q) / w**2],
        )
    return (np.array(A), w * np.eye(len(poles), 1), np.array([C]), top[:1, None]), float(factor)


def _series(first: Matrices, second: Matrices) -> Matrices:
    (A1, B1, C1, D1), (A2, B2, C2, D2) = first, second
    A = np.block([[A1, np.zeros((len(A1), len(A2)))], [B2 @ C1, A2]])
    return A, np.vstack([B1, B2 @ D1]), np.hstack([D2 @ C1, C2]), D2 @ D1
