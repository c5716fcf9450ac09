"""The controllers that `convert` searches.

With ``chi = Dp Dc - Np Ncy``, a new denominator gamma and a stable alpha give the loop whose poles
are the roots of ``alpha chi``, and whose reference response is the old one, provided that
``(Dp gamma - alpha chi) / Np`` is a polynomial of low enough degree: the new feedback numerator.
That is a set of linear conditions, one for each zero of the plant, those at infinity included.
"""

import math

import numpy as np
from flint import arb_mat, arb_poly, ctx, fmpq_poly, fmpz_mat
from scipy.linalg import null_space

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.exact import Z
from synthesis.certificate.closed_loop import resolving_angles
from synthesis.controllers.controller import Controller
from synthesis.controllers.fractions import ControllerFraction
from synthesis.search.ends import ends_of
from synthesis.search.family import Family, Grid, Response

# Where the original rejects disturbances well, the new loop may be this many times worse.
_SLACK = 3.0
# Added to that shape, so that it never asks for more than the kept integrators give.
_KEPT_SHARE, _LEAST_SHAPE = 0.05, 1e-4
# The grid, as in design but finer: the added poles are not known beforehand.
_GRID_STEP, _WIDEST_STEP, _FINEST, _NEAR_ZERO = 0.3, 0.012, 1 / 4, 1.5
# Integer weights for LLL: a unit of alpha counts a thousand times a unit of gamma.
_ALPHA_WEIGHT, _GAMMA_WEIGHT = 2**20, 2**10
# The coefficients of gamma after this many stay zero: they gain little, and LLL slows quickly.
_MOST_INTEGERS = 28


class ConversionSpace:
    """Families of every order. `kept` is an integer polynomial that must divide gamma."""

    def __init__(
        self,
        Dp: fmpq_poly,
        Np: fmpq_poly,
        original: ControllerFraction,
        kept: fmpq_poly,
        radius: float,
        strictly_proper: bool,
        dt: float,
    ) -> None:
        Dc = original.denominator
        chi = Dp * Dc - Np * original.feedback
        # A common factor of Dc and Np is part of `kept`, and cancels from the conditions.
        self._common = Dc.gcd(Np)
        self._Dp, self._Np, self._chi = Dp, Np // self._common, chi // self._common
        self._original, self._kept, self._dt = original, kept, dt
        self._first_lag = int(strictly_proper)
        self.least_order = max(self._chi.degree() - 1 + self._first_lag, Dc.degree(), 1)
        self.zeros, self.controller_poles = exact.roots(Np), exact.roots(Dc // kept)

        features, floor = self.zeros[np.abs(self.zeros) < _NEAR_ZERO], (1 - radius) * _FINEST
        angles = resolving_angles(
            np.append(exact.roots(chi), features), 1, _GRID_STEP, floor, _WIDEST_STEP
        )
        # The numerator is sampled by dividing by Np, which may vanish at z = 1 or -1.
        angles = (angles[1:] + angles[:-1]) / 2
        edge = radius * np.exp(
            1j * resolving_angles(features, radius, _GRID_STEP, floor, _WIDEST_STEP)
        )
        values = exact.on_circle([chi, Dp, Np, original.feedback, Dc, kept], angles)[
            :, :, None, None
        ]
        M, N, Y = values[1] / values[0], values[2] / values[0], values[3]
        S, zero_of_S = np.abs(M * values[4]).ravel(), np.abs(values[5]).ravel()
        allowed = np.minimum(
            _SLACK * S / S.max() + _KEPT_SHARE * zero_of_S / zero_of_S.max() + _LEAST_SHAPE, 1
        )
        gain = float(np.abs(Y).max() or 1 / np.abs(N).max())
        grid = Grid(np.exp(1j * angles), edge, M, N * gain, allowed, M, ends_of(N * gain, M, Y))
        self.reference = Response(grid, np.ones_like(M), np.ones((len(edge), 1, 1)), Y / gain)

    def family(self, order: int) -> Family:
        degree, free = order - self._original.denominator.degree(), order - self._kept.degree()
        top = range(max(free - _MOST_INTEGERS, 0), free + 1)
        gammas = [self._kept * Z**power for power in top]
        # Dividing by Np multiplies rounding errors by its largest root, once a degree.
        growth = math.log2(np.abs(self.zeros).max(initial=1))
        bits = 2 * exact.PRECISION_BITS + math.ceil(2 * growth * (order + self._Dp.degree()))
        with ctx.workprec(bits):
            alphas = [self._chi * Z**power for power in range(degree + 1)]
            left = self._conditions(alphas, order)
            right = self._conditions([self._Dp * gamma // self._common for gamma in gammas], order)
            Q, W = _orthonormal(left, right)
            unimodular = _reduction(W)
            W = W * arb_mat(unimodular.transpose())
        gammas = [
            sum(g * k for g, k in zip(gammas, row, strict=True)) for row in unimodular.tolist()
        ]
        # The least alpha for each gamma, after the directions that the conditions leave free.
        Q_float, W_float = np.array(Q.tolist(), float), np.array(W.tolist(), float)
        alpha = np.vstack([null_space(Q_float).T, W_float.T @ Q_float])
        reals, grid = len(alpha) - len(gammas), self.reference.grid
        gamma = np.zeros((len(alpha), order + 1))
        gamma[reals:] = [exact.coefficients(entry, order)[::-1] for entry in gammas]

        def sampled(rows: Array, z: Array) -> Array:
            return (z[:, None] ** (np.arange(rows.shape[1]) - degree) @ rows.T)[:, :, None]

        def companion(theta: Array) -> Array:
            polynomial, matrix = theta[0] @ alpha, np.eye(degree, k=1)
            matrix[:, :1] = -polynomial[-2::-1, None] / polynomial[-1] if degree else 0
            return matrix

        def controller(theta: Array) -> Controller:
            integers = [int(value) for value in theta[0, reals:]]
            with ctx.workprec(bits):
                rough = arb_mat((theta @ alpha).T.tolist())
                missing = W * arb_mat(len(integers), 1, integers) - Q * rough
                corrected = (rough + Q.transpose() * missing).entries()
            new_alpha = fmpq_poly([exact.midpoint(value) for value in corrected])
            return self._realized(
                new_alpha, sum(g * k for g, k in zip(gammas, integers, strict=True))
            )

        Phi = sampled(alpha, grid.unit)
        Nc = (sampled(gamma, grid.unit) * grid.M - Phi) / grid.N
        return Family(grid, order, reals, Phi, sampled(alpha, grid.edge), Nc, companion, controller)

    def _conditions(self, products: list[fmpq_poly], order: int) -> arb_mat:
        """A column for each: its remainder by Np, and the coefficients that are too high."""
        count = self._Np.degree()
        too_high = range(order - self._first_lag + count + 1, products[-1].degree() + 1)
        divisor, columns = arb_poly(self._Np), []
        for product in map(arb_poly, products):
            remainder = product % divisor if count else product
            columns.append([*(remainder[i] for i in range(count)), *(product[i] for i in too_high)])
        return arb_mat(columns).transpose().mid()

    def _realized(self, alpha: fmpq_poly, gamma: fmpq_poly) -> Controller:
        feedback = (self._Dp * gamma // self._common - alpha * self._chi) // self._Np
        feedback = feedback.truncate(gamma.degree() + 1 - self._first_lag)
        feedforward = tuple(alpha * numerator for numerator in self._original.feedforward)
        return ControllerFraction(gamma, feedback, feedforward).realize(self._dt, "")


def _orthonormal(left: arb_mat, right: arb_mat) -> tuple[arb_mat, arb_mat]:
    """Recombine the conditions ``left alpha = right x`` until the rows of `left` are orthonormal.

    Zeros that crowd together make them nearly dependent, far beyond what doubles resolve.
    """
    done: list[tuple[arb_mat, arb_mat]] = []
    for a, b in zip(left.tolist(), right.tolist(), strict=True):
        a, b = arb_mat([a]), arb_mat([b])
        for q, w in done:
            share = (a * q.transpose())[0, 0].mid()
            a, b = (a - q * share).mid(), (b - w * share).mid()
        scale = (1 / (a * a.transpose())[0, 0].mid().sqrt()).mid()
        done.append(((a * scale).mid(), (b * scale).mid()))
    return arb_mat([q.entries() for q, _ in done]), arb_mat([w.entries() for _, w in done])


def _reduction(W: arb_mat) -> fmpz_mat:
    """A unimodular change to gammas whose alphas are small enough for doubles.

    In the plain basis the useful controllers are tiny differences of huge ones. The last member is
    the monic one: a heavy weight keeps it last, and has it reduced by the others.
    """
    size = W.ncols()
    rows = [
        [(exact.midpoint(value) * _ALPHA_WEIGHT).floor() for value in column]
        + [_GAMMA_WEIGHT * (i == j) for j in range(size)]
        for i, column in enumerate(W.transpose().tolist())
    ]
    rows[-1][-1] = 4 * size * max(abs(value) for row in rows for value in [*row, 1])
    transform = fmpz_mat(rows).lll(transform=True)[1]
    return transform * transform[size - 1, size - 1]
