"""The numerator for a given denominator: by least squares, by descent, and by continuation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import adjoint
from synthesis.imitation.response import Frame, Response

# What may be left of the loop's modes, relative to the terms that cancel them.
_LEFT_OVER = 1e-12
# The weights of the edge and of the figures, beside that of the poles on the unit circle.
_EDGE_WEIGHT, _FIGURES = 0.05, 0.3
# Descent: the first step, as a relative change of the loop; the steps remembered; the halvings.
_FIRST_STEP, _MEMORY, _HALVINGS = 0.05, 12, 8
# Descent ends this far under the faithful limits, or once ten steps gain less than the second.
_COMFORTABLE, _LEAST_GAIN = 0.96, 2e-3
# Continuation: the first share of the way, the shortest worth trying, and the descent after each.
_FIRST_SHARE, _LEAST_SHARE, _CORRECTIONS = 0.25, 2e-3, 12


@dataclass(frozen=True, eq=False)
class Candidate:
    """``gamma(z) v = Y(z) y``, with coefficients in rising powers of ``1 / z``."""

    frame: Frame
    gamma: Array
    Y: Array

    @cached_property
    def response(self) -> Response:
        return self.frame.response(self.gamma, self.Y)


@dataclass
class Work:
    """Roughly the seconds left. They are counted, not timed, so a busy machine changes nothing."""

    left: float

    def spend(self, frame: Frame, responses: float) -> None:
        points, p, m = frame.P.shape
        size = 2e-7 * (m + p) ** 2 + 1e-8 * frame.degree * (1 + m * p / 8)
        self.left -= responses * (3e-4 + points * size)


def imitation(frame: Frame, gamma: Array, work: Work) -> Candidate | None:
    """The Y nearest to ``gamma K`` among those that keep the loop's responses, if there are any."""
    values = frame.at(gamma)
    ideal = Response(frame, values, values @ frame.K)
    metric = _Metric(ideal, gamma, work)
    return metric.nearest(ideal.Y @ metric.weight)


def improved(start: Candidate, steps: int, work: Work) -> Candidate:
    """Lower `Response.cost` by limited-memory BFGS, without leaving the edge."""
    metric, best, current = _Metric(start.response, start.gamma, work), start, start
    history: list[tuple[Array, Array]] = []
    cost, slope = start.response.cost()
    gradient, costs = metric.gradient(slope), [cost]
    while len(costs) <= steps and work.left > 0 and gradient.any():
        if best.response.excess < _COMFORTABLE or (
            len(costs) > 10 and costs[-11] - cost < _LEAST_GAIN
        ):
            break
        step = _direction(gradient, history)
        for _ in range(_HALVINGS):
            trial = Candidate(start.frame, start.gamma, current.Y + metric.change(step))
            work.spend(start.frame, 1)
            if trial.response.inside and (found := trial.response.cost())[0] < cost:
                break
            step = step / 3
        else:
            break
        current, cost, turned = trial, found[0], metric.gradient(found[1]) - gradient
        if np.vdot(step, turned) > 0:
            history = [*history[1 - _MEMORY :], (step, turned)]
        gradient, best = gradient + turned, min(best, current, key=lambda c: c.response.excess)
        costs.append(cost)
    return current if steps <= _CORRECTIONS else best


def continued(start: Candidate, goal: Array, work: Work) -> Candidate | None:
    """Move the denominator to `goal` along a line, with Y making up for each step.

    Each step keeps ``gamma - Y P``, and so the poles, as nearly as it can. Descent then wins back
    the figures and the distance from the edge.
    """
    frame, length = start.frame, max(len(goal), len(start.gamma))
    first, last = (np.pad(g, ((0, length - len(g)), (0, 0), (0, 0))) for g in (start.gamma, goal))
    current, done, share = Candidate(frame, first, start.Y), 0.0, _FIRST_SHARE
    while done < 1:
        if share < _LEAST_SHARE or work.left < 0:
            return None
        gamma = last if done + share >= 1 else first + (done + share) * (last - first)
        metric, old = _Metric(current.response, gamma, work), current.response
        pull = (
            old.Y @ metric.weight
            + (frame.at(gamma) - old.gamma) @ old.W @ adjoint(old.PW) * metric.poles
        )
        trial = metric.nearest(pull)
        if trial and trial.response.inside:
            current, done, share = improved(trial, _CORRECTIONS, work), done + share, 1.5 * share
        else:
            share /= 3
    return current


class _Metric:
    """The size of a change of Y, as ``sum dY weight dY*`` over both circles, around one loop.

    That is the relative change of each figure, and of ``gamma - Y P``. The left factors are taken
    as numbers, so all rows of Y share one block Toeplitz matrix. In the coordinates that it makes
    orthonormal, a singular value decomposition finds the directions that the modes fix.
    """

    def __init__(self, around: Response, gamma: Array, work: Work) -> None:
        self._frame, self._gamma = frame, _ = around.frame, gamma
        count, (S, KS, PS) = frame.count, around.maps
        to_output, to_input = (_squares(part[:count]) for part in (around.PW, around.W))
        noise, load = (frame.widths / (frame.widths @ _squares(part) + 1e-100) for part in (KS, PS))
        even = 1 / count + frame.widths
        self.poles = np.append(even, np.full(len(frame.z) - count, _EDGE_WEIGHT / count))[
            :, None, None
        ]
        self.weight = around.PW @ adjoint(around.PW) * self.poles
        on_S = to_output * even / _squares(S).max() + to_input * np.minimum(
            noise, 1e6 * frame.widths
        )
        self.weight[:count] += S @ adjoint(S) * on_S[:, None, None] * _FIGURES
        on_PS = to_output * load
        if frame.P[0].size > 1:
            on_PS = on_PS + to_input * even / _squares(around.at_inputs).max()
        self.weight[:count] += PS @ adjoint(PS) * on_PS[:, None, None] * _FIGURES

        self._first, (_, _, m) = int(frame.original.strictly_proper), frame.P.shape
        gram = self._toeplitz(self.weight[:count], frame.powers[:count], 1.0)
        gram += self._toeplitz(self.weight[count:], frame.powers[count:], frame.original.edge)
        self._factor = np.linalg.cholesky(gram + 1e-13 * len(gram) * np.diag(np.diag(gram)))
        modes = frame.modes
        inputs = frame.basis.T @ modes[: len(gamma), :m]
        self._goal = (gamma @ inputs).sum(axis=0)
        self._floor = _LEFT_OVER * np.linalg.norm(modes[-1, :m])
        self._modes = self._whitened(modes[self._first :, m:].reshape(len(gram), -1))
        left, sizes, right = np.linalg.svd(self._modes, full_matrices=False)
        kept = sizes > self._floor
        self._fixed, self._solve = left[:, kept], right[kept].T / sizes[kept]
        work.spend(frame, 2)
        work.left -= 1e-10 * len(gram) ** 2 * (len(gram) + 600 + 10 * len(sizes))

    def nearest(self, pull: Array) -> Candidate | None:
        """The Y that keeps the modes and minimises ``sum Y weight Y* - 2 Re(pull Y*)``."""
        point = self._whitened(
            self._flat(self._frame.powers.conj().T @ pull.reshape(len(pull), -1))
        ).T
        for _ in range(2):
            point = point + (self._goal - point @ self._modes) @ self._solve @ self._fixed.T
        missed = np.linalg.norm(self._goal - point @ self._modes)
        if not missed < 10 * self._floor * max(np.linalg.norm(point), 1):
            return None
        return Candidate(self._frame, self._gamma, self.change(point))

    def gradient(self, slope: Array) -> Array:
        """In the orthonormal coordinates, along the directions that the modes leave free."""
        point = self._whitened(self._flat(slope)).T
        free = point - point @ self._fixed @ self._fixed.T
        return np.asarray(free * (self._fixed.shape[0] > self._fixed.shape[1]))

    def change(self, point: Array) -> Array:
        flat = solve_triangular(self._factor, point.T, lower=True, trans="T")
        Y = flat.reshape(-1, self._frame.P.shape[1], len(point)).transpose(0, 2, 1)
        return np.pad(Y, ((self._first, 0), (0, 0), (0, 0)))

    def _flat(self, coefficients: Array) -> Array:
        """From (lag, input, output) to a column for each input."""
        _, p, m = self._frame.P.shape
        return coefficients.real.reshape(-1, m, p)[self._first :].transpose(0, 2, 1).reshape(-1, m)

    def _whitened(self, columns: Array) -> Array:
        return np.asarray(solve_triangular(self._factor, columns, lower=True))

    def _toeplitz(self, weight: Array, powers: Array, radius: float) -> Array:
        """The blocks ``Re sum z^-j weight conj(z^-k)``, for points of one radius."""
        p, lags = weight.shape[1], np.arange(self._first, powers.shape[1])
        ahead = (powers.T @ weight.reshape(len(weight), -1)).real.reshape(-1, p, p)
        both = np.concatenate([ahead[:0:-1].transpose(0, 2, 1), ahead])
        growth = radius ** (-2.0 * np.minimum.outer(lags, lags))
        blocks = both[lags[:, None] - lags + len(ahead) - 1] * growth[:, :, None, None]
        return blocks.transpose(0, 2, 1, 3).reshape(len(lags) * p, -1)


def _squares(matrices: Array) -> Array:
    return np.asarray((np.abs(matrices) ** 2).sum(axis=(1, 2)))


def _direction(gradient: Array, history: list[tuple[Array, Array]]) -> Array:
    """Nocedal's two loops, over pairs of a step and the change of the gradient along it."""
    if not history:
        return np.asarray(-_FIRST_STEP * gradient / np.linalg.norm(gradient))
    direction, shares = -gradient, []
    for step, turned in history[::-1]:
        shares.append(np.vdot(step, direction) / np.vdot(step, turned))
        direction = direction - shares[-1] * turned
    step, turned = history[-1]
    direction = direction * np.vdot(step, turned) / np.vdot(turned, turned)
    for (step, turned), share in zip(history, shares[::-1], strict=True):
        direction = direction + (share - np.vdot(turned, direction) / np.vdot(step, turned)) * step
    return np.asarray(direction)
