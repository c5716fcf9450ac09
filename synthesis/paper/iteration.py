"""The iteration that both of the paper's algorithms share, in its symbols and at high precision.

A vector ``x`` stands for the monic polynomial ``p_x`` whose other coefficients it lists, highest
power first. The iteration walks ``x`` along a straight line to an integer point.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from flint import acb_poly, arb_mat, ctx, fmpq, fmpq_mat, fmpq_poly

from cipherloop_core import exact
from cipherloop_core.arrays import Array

Point: TypeAlias = Sequence[fmpq]

MU = fmpq(99, 100)


def mapping(p: fmpq_poly, q: fmpq_poly, Np: fmpq_poly) -> tuple[fmpq_poly, fmpq_poly]:
    """Definition 1: the ``(r, s)`` with ``p r + s Np = q`` and ``deg s < deg p``."""
    _, _, inverse = p.xgcd(Np)
    s = (q * inverse) % p
    return (q - s * Np) // p, s


def monic(x: Point) -> fmpq_poly:
    return fmpq_poly([*reversed(x), 1])


def point(p: fmpq_poly) -> list[fmpq]:
    return p.coeffs()[-2::-1] if p.degree() else []


@dataclass(frozen=True)
class Path:
    """``states[k]`` is ``x_k`` and ``inputs[k]`` is ``u_k``; the last state is the target."""

    states: list[Point]
    inputs: list[Point]


class Iteration:
    """The system ``x+ = x + Delta(x) u`` for one numerator ``Np``, with ``Np(0) != 0``."""

    def __init__(self, Np: fmpq_poly, n: int) -> None:
        self.Np, self.n = Np, n
        P1, P2 = self._toeplitz(Np)
        self._P1_over_P2 = P1 * P2.inv()
        self._zeros = [z for z in exact.root_balls(Np, exact.PRECISION_BITS) if not z.imag < 0]
        self._rough_Np = exact.to_array(exact.block([[P1], [P2]]) / max(map(abs, Np.coeffs())))

    def delta(self, x: Point) -> fmpq_mat:
        Delta1, Delta2 = self._toeplitz(monic(x))
        return Delta1 - self._P1_over_P2 * Delta2

    def sides(self, x: Point) -> list[int]:
        """The sign of ``phi_t' x - psi_t`` for each hyperplane t; 0 on it."""
        with ctx.workprec(exact.PRECISION_BITS):
            p = acb_poly(monic(x))
            values = [p(zero) for zero in self._zeros]
        return [(part > 0) - (part < 0) for value in values for part in (value.real, value.imag)]

    def same_side(self, sides: list[int], target: Point) -> bool:
        return all(old in (0, new) for old, new in zip(sides, self.sides(target), strict=True))

    def targets(self, x0: Point) -> Iterator[Point]:
        """Integer points on the same side as `x0`: near ones, the origin, then Proposition 2's."""
        sides, nearest = self.sides(x0), _rounded(x0)
        neighbours = (
            [*nearest[:i], nearest[i] + shift, *nearest[i + 1 :]]
            for i, shift in itertools.product(range(self.n), (-1, 1))
        )
        for target in (nearest, [fmpq(0)] * self.n, *neighbours):
            if self.same_side(sides, target):
                yield target
        # Every hyperplane passes through v, so the region around x0 is a cone with its tip at v:
        # far enough along the ray through x0 it holds a unit ball, hence an integer point.
        v = point(self.Np.left_shift(self.n - self.Np.degree()) / self.Np.leading_coefficient())
        for power in range(1, exact.PRECISION_BITS):
            stretch = fmpq(3, 2) ** power
            target = _rounded([tip + stretch * (x - tip) for x, tip in zip(x0, v, strict=True)])
            if self.same_side(sides, target):
                yield target
                return

    def run(self, x0: Point, target: Point, most_steps: int, radius: float) -> Path | None:
        """Apply the paper's input law; None if `most_steps` do not reach the target.

        The 1-norm weights entry i by ``radius^-i``, so that Rouché's theorem puts the roots of
        each ``p_u`` inside `radius`. The paper has radius 1.
        """
        weights = [exact.rational(radius) ** -(i + 1) for i in range(self.n)]
        # Dividing by Np at the end multiplies rounding errors by its largest root, once a degree.
        growth = math.log2(max(exact.radius_bound(self._zeros), 1))
        bits = exact.PRECISION_BITS + math.ceil(growth * self.n * (most_steps + 3))
        states, inputs = [[exact.shortened(entry, bits) for entry in x0]], list[Point]()
        while states[-1] != list(target):
            if len(inputs) == most_steps:
                return None
            x = exact.column(states[-1])
            u = self.delta(states[-1]).solve(exact.column(target) - x).entries()
            u = [exact.shortened(entry, bits) for entry in u]
            norm = sum(abs(entry) * weight for entry, weight in zip(u, weights, strict=True))
            share = 1 if norm < 1 else MU / norm
            moved = (x + (exact.column(target) - x) * share).entries()
            inputs.append([exact.shortened(share * entry, bits) for entry in u])
            states.append([exact.shortened(entry, bits) for entry in moved])
        return Path([*states], inputs)

    def preview(
        self, x0: Point, target: Point, most_steps: int, radius: float
    ) -> list[Array] | None:
        """The inputs of `run`, estimated quickly in doubles, to rank starts and targets."""
        n, weights = self.n, radius ** -np.arange(1.0, self.n + 1)
        x, goal = (np.array([exact.to_float(entry) for entry in p]) for p in (x0, target))
        inputs: list[Array] = []
        while list(x0) != list(target):
            Gamma = np.hstack([np.zeros((2 * n, n)), self._rough_Np])
            for j in range(n):
                Gamma[j : j + n + 1, j] = [1, *x]
            if len(inputs) == most_steps or not np.isfinite(Gamma).all():
                return None
            try:
                u = np.linalg.solve(Gamma, np.concatenate([goal - x, np.zeros(n)]))[:n]
            except np.linalg.LinAlgError:
                return None
            norm = np.abs(u) @ weights
            share = 1.0 if norm < 1 else float(MU) / norm
            inputs.append(share * u)
            if norm < 1:
                break
            x = x + share * (goal - x)
        return inputs

    def step_bound(self, path: Path, radius: float) -> int:
        """Proposition 3's bound, with sigma the maximum over the iterates and 17 even points."""
        x0, target = exact.column(path.states[0]), exact.column(path.states[-1])
        line = [(x0 + (target - x0) * fmpq(i, 16)).entries() for i in range(17)]
        weights = radius ** -np.arange(1.0, self.n + 1)
        sigma = 0.0
        with ctx.workprec(exact.PRECISION_BITS * self.n):
            for x in (*line, *path.states):
                Delta = arb_mat(self.delta([exact.shortened(entry) for entry in x]))
                inverse = Delta.solve(arb_mat(exact.identity(self.n)), algorithm="approx")
                sigma = max(sigma, (weights @ np.abs(np.array(inverse.tolist(), float))).max())
        return math.ceil(sigma / float(MU) * np.abs(exact.to_array(target - x0)).sum())

    def _toeplitz(self, a: fmpq_poly) -> tuple[fmpq_mat, fmpq_mat]:
        """The upper and lower halves of ``T_n(a)``."""
        n = self.n
        rows = [[a[n - i + j] if 0 <= i - j <= n else 0 for j in range(n)] for i in range(2 * n)]
        return fmpq_mat(rows[:n]), fmpq_mat(rows[n:])


def _rounded(x: Point) -> list[fmpq]:
    return [fmpq(entry.round()) for entry in x]
