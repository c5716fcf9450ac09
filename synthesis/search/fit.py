"""Least squares for the integer coefficients, and Gauss-Newton steps for the real ones."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import adjoint, inverse
from synthesis.search.family import (
    Family,
    Limits,
    Response,
    decay_rate,
    mean_square,
    sizes,
)
from synthesis.search.lattice import near_points

# The objective is log(peak) plus these multiples of the logarithms of two mean squares: small, so
# that the barrier acts only near the edge and the noise only once the peak is flat.
_BARRIER = 0.04
_NOISE = 0.015
# The peak is smoothed to this norm, which Newton's method can follow. Lesser shares are left out.
_PEAK_POWER, _LEAST_SHARE = 12, 1e-8
# Under this share of the baseline's peak, a lower one is worth nothing. The floor counts as if this
# share of the frequencies lay on it.
_PEAK_FLOOR, _FLOOR_SHARE = 0.9, 0.1
# The noise gain counts as a peak of its own, whose floor is this share of its limit.
_NOISE_FLOOR = 0.85
# Noise only has to keep the numerator's coordinates from being singular.
_NOISE_IN_BASIS = 0.01
# The linear fit cannot follow deep notches of the allowed shape; the polish takes care of them.
_DEEPEST_NOTCH = 0.3
# Shares of a Newton step to try, and the gain in the objective under which polishing ends.
_STEP_LENGTHS, _LEAST_GAIN = (1, 0.4, 0.1, 0.02), 1e-3
# A pull is linearised, so it is kept short, and aims inside the edge by this many decay rates.
_LONGEST_PULL, _PULL_MARGIN = 0.25, 0.03


class Fit:
    """A family, in coordinates that are orthonormal around a reference design.

    Powers of z are nearly dependent when poles cluster, as they do in stiff or fast-sampled plants.
    One QR factorisation takes that out, so everything after it can use normal equations. The
    change is triangular: fixing the integers fixes their coordinates, and leaves the others free.
    """

    def __init__(
        self, family: Family, reference: Response, radius: float, usual: Response, limits: Limits
    ) -> None:
        self.family, self.reference, self.radius = family, reference, radius
        self._edge_weight = inverse(reference.Phi_edge)
        self._noise_floor, self._peak_floor = usual.noise_power + 1e-12, _PEAK_FLOOR * limits.peak
        self._allowed_noise = _NOISE_FLOOR * limits.noise / self._peak_floor
        weight = inverse(reference.Phi)
        stacked = np.concatenate(
            [
                block.transpose(0, 2, 1).reshape(-1, block.shape[1])
                * np.repeat(sizes(left), block.shape[2])[:, None]
                for block, left in (
                    (family.Phi_edge, self._edge_weight),
                    (family.Phi, weight),
                    (
                        family.Nc,
                        _NOISE_IN_BASIS * family.grid.drive @ weight / np.sqrt(self._noise_floor),
                    ),
                )
            ]
        )
        stacked = np.concatenate([stacked.real, stacked.imag]) / np.sqrt(len(weight))
        ridge = np.diag(1e-14 * np.linalg.norm(stacked, axis=0) + 1e-100)
        self._triangle: Array = np.asarray(np.linalg.qr(np.concatenate([stacked, ridge]), mode="r"))
        self._triangle[-family.rows :, -family.rows :] = np.eye(family.rows)
        self._back = solve_triangular(self._triangle, np.eye(len(ridge))).T
        self._white = replace(
            family,
            **{name: self._back @ getattr(family, name) for name in ("Phi", "Phi_edge", "Nc")},
        )

    def candidates(self, weight: float, count: int) -> list[Array]:
        """Coefficients that keep ``Phi`` near the reference's, with a sensitivity kept small.

        They minimise ``|Phi0^-1 Phi - I|^2`` on the edge plus `weight` times ``|S|^2`` and a little
        noise on the unit circle, with ``S`` linearised at the reference ``Phi0``.
        """
        white, m, around = self._white, self.family.rows, self.reference
        left, right = inverse(around.Phi), white.Nc - white.Phi @ around.Y
        scale = np.sqrt(weight) / (
            np.maximum(around.grid.allowed, _DEEPEST_NOTCH)[:, None, None] * self._peak_floor
        )
        terms = [
            (inverse(around.Phi_edge), white.Phi_edge, -np.eye(m)),
            *(
                (scale * end.left @ left, right @ end.right, scale * S)
                for end, S in zip(around.grid.ends, around.sensitivities, strict=True)
            ),
            (
                _NOISE
                * weight
                * around.grid.drive
                @ left
                / np.sqrt(around.noise_power + self._noise_floor),
                right,
                0,
            ),
        ]
        size = (white.Phi.shape[1] - m) * m
        gram, slope = np.zeros((size, size)), np.zeros(size)
        for before, after, offset in terms:
            value = before @ after[:, -m:] + offset
            gram += _gram(before, after[:, :-m]) / len(before)
            slope += _slope(before, after[:, :-m], value) / len(before)
        factor = np.linalg.cholesky(gram + 1e-12 * np.trace(gram) * np.eye(len(gram))).T
        target = -solve_triangular(factor, slope, trans="T")

        reals, cut = self.family.reals, self.family.reals * m
        metric = factor[cut:, cut:] @ np.kron(self._triangle[reals:-m, reals:-m], np.eye(m))
        shift = factor[cut:, cut:] @ self._triangle[reals:-m, -m:].ravel()
        found = []
        for integers in near_points(metric, target[cut:] - shift, count):
            fixed = np.vstack([integers.reshape(-1, m), np.eye(m)])
            others = self._triangle[reals:, reals:] @ fixed
            rest = target[:cut] - factor[:cut, cut:] @ others[:-m].ravel()
            free = solve_triangular(factor[:cut, :cut], rest).reshape(-1, m)
            found.append(self._theta(np.vstack([free, others]).T, fixed.T))
        return found

    def polish(self, theta: Array, steps: int) -> Array:
        """Lower the peak over the real coefficients, keeping the poles inside the radius."""
        reals, fixed = self.family.reals, theta[:, self.family.reals :]
        point = theta @ self._triangle.T
        response = self._white.response(point)
        cost = self._cost(response)
        for _ in range(steps if reals else 0):
            step = np.zeros_like(point)
            step[:, :reals] = self._newton_step(response).reshape(reals, -1).T
            for length in _STEP_LENGTHS:
                trial = point + length * step
                trial_response = self._white.response(trial)
                gained = cost - self._cost(trial_response)
                if gained > 0 and self.family.pole_radius(self._theta(trial, fixed)) < self.radius:
                    break
            else:
                break
            point, response, cost = trial, trial_response, cost - gained
            theta = self._theta(point, fixed)
            if gained < _LEAST_GAIN:
                break
        return theta

    def pull_inside(self, theta: Array, steps: int) -> Array:
        """Move stray poles inside the radius, by the smallest changes of the real coefficients.

        A pole with eigenvectors ``w`` and ``v`` moves by ``w' dA v``. Each step is the shortest one
        that, so linearised, brings every pole near the edge inside it.
        """
        reals, m, loop = self.family.reals, self.family.rows, self.family.loop
        if reals == 0:
            return theta
        moves = np.zeros((reals, m, *theta.shape))
        moves[:, range(m), range(m), :reals] = self._back[:reals, None, :reals]
        moves = moves.reshape(-1, *theta.shape)
        matrix, aim = loop(theta), self.radius - _PULL_MARGIN * decay_rate(self.radius)
        slopes = np.array([loop(theta + move) - matrix for move in moves])
        rows, columns = np.nonzero(slopes.any(axis=0))
        for _ in range(steps):
            poles, right = np.linalg.eig(matrix)
            if np.abs(poles).max() < self.radius:
                break
            near = np.flatnonzero(
                (np.abs(poles) > 2 * self.radius - 1)
                & (poles.imag >= 0)
                & (np.abs(poles) > 0.5 * aim)
            )
            left = np.linalg.inv(right)[near] * (np.abs(poles[near]) / poles[near])[:, None]
            rates = (left[:, rows] * right[:, near][columns].T).real @ slopes[:, rows, columns].T
            step = _shortest(-rates, np.abs(poles[near]) - aim)
            step *= min(1, _LONGEST_PULL / (np.linalg.norm(step) + 1e-100))
            theta = theta + np.tensordot(step, moves, 1)
            matrix = loop(theta)
        return theta

    def _theta(self, point: Array, fixed: Array) -> Array:
        return np.hstack([(point @ self._back)[:, : self.family.reals], fixed])

    def _cost(self, response: Response) -> float:
        """``log peak + a log(|R|^2 + |R^-1|^2) + b log(noise)``, with ``R = Phi0^-1 Phi``."""
        ratio = self._edge_weight @ response.Phi_edge
        return float(
            self._soft_peak(response)[0]
            + _BARRIER * np.log(mean_square(ratio) + mean_square(inverse(ratio)))
            + _NOISE * np.log(response.noise_power + self._noise_floor)
        )

    def _soft_peak(self, response: Response) -> tuple[float, Array]:
        """``log(sum (gain / allowed)^12 + floor) / 12``, and each singular value's share in it.

        It flattens out below the baseline's peak, where noise is the better thing to gain on.
        """
        gains = response.gains / response.grid.allowed[:, None]
        gains = np.hstack([gains, response.noise_gains / self._allowed_noise])
        top = max(float(gains.max()), self._peak_floor)
        powers = (gains / top) ** _PEAK_POWER
        total = powers.sum() + _FLOOR_SHARE * len(powers) * (self._peak_floor / top) ** _PEAK_POWER
        return float(np.log(top) + np.log(total) / _PEAK_POWER), powers / total

    def _newton_step(self, response: Response) -> Array:
        """Gauss-Newton on `_cost`, from ``dS = N Phi^-1 (dNc - dPhi Y)``."""
        white, grid, reals = self._white, response.grid, self.family.reals
        solve, edge = inverse(response.Phi), white.Phi_edge[:, :reals]
        right = white.Nc[:, :reals] - white.Phi[:, :reals] @ response.Y

        slope = np.zeros(reals * self.family.rows)
        gram = np.outer(slope, slope)
        every_share = self._soft_peak(response)[1]
        for gains, before, after, whole in _peak_terms(response, solve, right):
            shares, every_share = np.split(every_share, [gains.shape[1]], axis=1)
            f, i = np.nonzero(shares > _LEAST_SHARE)
            # The relative change of each gain that counts, for each real unknown.
            changes = (after[f, :, i, None] * before[f, i, None, :]).reshape(len(f), len(slope))
            changes = changes / gains[f, i, None]
            slope += shares[f, i] @ changes.real
            gram += _PEAK_POWER * (shares[f, i] * changes.real.T) @ changes.real
            if whole:
                weights = np.sqrt(shares.sum(axis=1)) / (np.abs(gains[:, 0]) + 1e-100)
                gram += _gram(before * weights[:, None, None], after)
            else:
                gram += ((shares[f, i] * changes.T) @ changes.conj()).real
        gram -= _PEAK_POWER * np.outer(slope, slope)

        # The ratio to the reference grows without limit as a pole nears the edge.
        ratio = self._edge_weight @ response.Phi_edge
        undone = inverse(ratio)
        barrier = _BARRIER / (mean_square(ratio) + mean_square(undone))
        noise = _NOISE / (response.noise_power + self._noise_floor)
        for weight, before, after, value in (
            (barrier, self._edge_weight, edge, ratio),
            (barrier, -inverse(response.Phi_edge), edge @ undone, undone),
            (noise, grid.drive @ solve, right, response.noise),
        ):
            gram += 2 * weight / len(value) * _gram(before, after)
            slope += 2 * weight / len(value) * _slope(before, after, value)
        return -np.linalg.solve(gram + 1e-12 * np.trace(gram) * np.eye(len(gram)), slope)


def _peak_terms(
    response: Response, solve: Array, right: Array
) -> Iterator[tuple[Array, Array, Array, bool]]:
    """The columns of `Fit._soft_peak`, group by group: complex gains, and the factors before and
    after ``d theta`` whose product has their changes on its diagonal; and whether the rest of that
    product bends them too, as it does singular values.
    """

    def singular(value: Array, before: Array, after: Array) -> tuple[Array, Array, Array, bool]:
        if value[0].size == 1:
            return value[:, 0], before, after, True
        U, gains, Vh = np.linalg.svd(value, full_matrices=False)
        return gains, adjoint(U) @ before, after @ adjoint(Vh), True

    for end, S in zip(response.grid.ends, response.sensitivities, strict=True):
        factors = end.left @ solve, right @ end.right
        if S.shape[1] > 1:
            yield np.diagonal(S, axis1=1, axis2=2), *factors, False
        yield singular(S, *factors)
    yield singular(response.noise, response.grid.drive @ solve, right)


def _shortest(rates: Array, least: Array) -> Array:
    """The shortest x with ``rates x >= least``, by Lawson and Hanson's reduction to NNLS."""
    norms = np.linalg.norm(rates, axis=1) + 1e-100
    system = np.vstack([rates.T, least]) / norms
    if not np.isfinite(system).all():
        return np.zeros(rates.shape[1])
    goal = np.eye(len(system))[-1]
    residual = system @ nnls(system, goal, maxiter=50 * len(least))[0] - goal
    return residual[:-1] / max(-residual[-1], 1e-12)


def _gram(before: Array, after: Array) -> Array:
    """The matrix of ``sum |before theta after|^2``, with theta flattened column by column."""
    count, columns, rows = len(after), after.shape[1], before.shape[2]
    if rows == 1:
        scaled = (after * sizes(before)[:, None, None]).transpose(1, 0, 2).reshape(columns, -1)
        return (scaled @ scaled.conj().T).real
    outer = (after @ adjoint(after)).reshape(count, -1).T
    inner = (adjoint(before) @ before).conj().reshape(count, -1)
    blocks = (outer @ inner).real.reshape(columns, columns, rows, rows)
    return blocks.transpose(0, 2, 1, 3).reshape(columns * rows, -1)


def _slope(before: Array, after: Array, value: Array) -> Array:
    """Half the gradient of ``sum |value + before theta after|^2`` at zero."""
    return np.tensordot(after.conj(), adjoint(before) @ value, ((0, 2), (0, 2))).real.ravel()
