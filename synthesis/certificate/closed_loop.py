"""A plant and a controller, joined in exact arithmetic."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Literal, TypeAlias

import numpy as np
from flint import acb, acb_mat, ctx
from scipy.integrate import simpson

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from plants import Plant
from synthesis.certificate.transfer import Transfer, loop_polynomial, transfer
from synthesis.controllers.controller import Controller, require_compatible

Source: TypeAlias = Literal["noise", "load", "reference"]
Signal: TypeAlias = Literal["measurement", "input", "command"]
Response: TypeAlias = Callable[[Array], Array]

# Stands for the angle 0, where an integrator has no value but the closed loop has.
_NEARLY_ZERO = 2.0**-60
# With several signals, a loop gain above this in one direction costs doubles too many digits.
_HIGH_GAIN = 1e3
# A peak is zoomed in on so many times, with so many points each.
_ZOOMS, _ZOOM_POINTS = 3, 17


class ClosedLoop:
    """``noise`` adds to the measurement, and ``load`` to the command to give the plant's input.

    Signals are taken after those additions, so noise to measurement is the sensitivity.
    """

    def __init__(self, plant: Plant, controller: Controller) -> None:
        require_compatible(plant, controller)
        self.plant, self.controller = plant, controller
        self._plant = transfer(plant.A, plant.B, plant.C, plant.D)
        self._feedback = transfer(controller.F, controller.G, controller.H, controller.J)
        self._known: dict[bool, tuple[Array, Array]] = {}

    @cached_property
    def poles(self) -> Array:
        return np.array([complex(ball) for ball in _pole_balls(self._plant, self._feedback)])

    @cached_property
    def pole_radius(self) -> float:
        """A proved upper bound, tight to the last digit."""
        return exact.radius_bound(_pole_balls(self._plant, self._feedback))

    @cached_property
    def angles(self) -> Array:
        """Frequencies in radians a step that resolve every closed-loop pole."""
        return resolving_angles(self.poles)

    def response(self, source: Source, signal: Signal) -> Response:
        """A function from angles to the frequency response, shaped (angle, signal, source)."""
        return partial(self._response, source, signal)

    def peak(self, response: Response, gain: Response | None = None) -> float:
        """The largest singular value, or other `gain`: on the grid, then around its maximum."""
        size: Response = gain or (lambda values: np.linalg.norm(values, 2, axis=(1, 2)))
        return float(self.peaks(response, lambda values: size(values)[:, None])[0])

    def peaks(self, response: Response, gains: Response) -> Array:
        """The same for each column of `gains`."""
        values = gains(response(self.angles))
        each, largest = np.arange(values.shape[1]), values.max(axis=0)
        angles = np.broadcast_to(self.angles[:, None], values.shape)
        for _ in range(_ZOOMS):
            beside = np.clip(values.argmax(axis=0) + np.array([[-1], [1]]), 0, len(angles) - 1)
            low, high = angles[beside, each]
            angles = np.linspace(low, high, _ZOOM_POINTS)
            points, places = np.unique(angles.ravel(), return_inverse=True)
            values = gains(response(points))[places.reshape(angles.shape), each]
            largest = np.maximum(largest, values.max(axis=0))
        return np.asarray(largest)

    def rms(self, response: Response) -> float:
        """The RMS of all its signals together, under unit white noise in each source."""
        power = (np.abs(response(self.angles)) ** 2).sum(axis=(1, 2))
        return float(np.sqrt(simpson(power, x=self.angles) / np.pi))

    def _response(self, source: Source, signal: Signal, angles: Array) -> Array:
        p, m = self._plant.shape
        maps = self._kept_maps(np.maximum(angles, _NEARLY_ZERO), source == "reference")
        rows = {"measurement": slice(p), "input": slice(p, p + m), "command": slice(p + m, None)}
        return maps[:, rows[signal], slice(p) if source == "noise" else slice(p, None)]

    def _kept_maps(self, angles: Array, references: bool) -> Array:
        """Each angle is computed once: the figures share a grid, and refine it."""
        if references not in self._known:
            self._known[references] = np.unique(angles), self._maps(np.unique(angles), references)
        known, maps = self._known[references]
        if (new := np.setdiff1d(angles, known)).size:
            order = np.argsort(known := np.append(known, new))
            known, maps = known[order], np.vstack([maps, self._maps(new, references)])[order]
            self._known[references] = known, maps
        return np.asarray(maps[np.searchsorted(known, angles)])

    def _maps(self, angles: Array, references: bool) -> Array:
        """Rows: measurement, input, command. Columns: noise, then load or else `references`.

        With ``S = (I - K P)^-1``, the input is ``S (K noise + load + R r)``.
        """
        c, (p, m) = self.controller, self._plant.shape
        feedforward = transfer(c.F, c.P, c.H, c.Q) if references else None
        P, K = self._plant.at(angles), self._feedback.at(angles)
        R = feedforward.at(angles) if feedforward else np.broadcast_to(np.eye(m), (len(K), m, m))
        with np.errstate(all="ignore"):
            gain = np.trace(np.abs(K) @ np.abs(P), axis1=1, axis2=2)
        plain = gain < (_HIGH_GAIN if m * p > 1 else 1e100)
        maps = np.empty((len(angles), p + 2 * m, p + R.shape[2]), complex)
        P, K, R = P[plain], K[plain], R[plain]
        u = np.linalg.inv(np.eye(m) - K @ P) @ np.concatenate([K, R], axis=2)
        y = P @ u + np.eye(p, u.shape[2])
        if m * p == 1:
            # 1 + P u would lose a small sensitivity.
            y[:, :, :1] = 1 / (1 - K * P)
        maps[plain] = np.concatenate([y, u, K @ y], axis=1)
        if not plain.all():
            maps[~plain] = self._careful_maps(angles[~plain], feedforward)
        return maps

    def _careful_maps(self, angles: Array, feedforward: Transfer | None) -> Array:
        (p, m), maps = self._plant.shape, []
        with ctx.workprec(2 * exact.PRECISION_BITS):
            identity = acb_mat(exact.identity(m))
            others = feedforward.balls_at(angles) if feedforward else [identity] * len(angles)
            values = (self._plant.balls_at(angles), self._feedback.balls_at(angles), others)
            for P, K, R in (map(acb_mat.mid, at) for at in zip(*values, strict=True)):
                both = acb_mat([a + b for a, b in zip(K.tolist(), R.tolist(), strict=True)])
                u = (identity - K * P).solve(both, algorithm="approx")
                y = P * u + acb_mat(np.eye(p, u.ncols()).tolist())
                maps.append(y.tolist() + u.tolist() + (K * y).tolist())
        return np.array(maps, complex)


def delayed_pole_radius(plant: Plant, c: Controller, steps: int) -> float:
    """The proved pole radius when every input is that many steps late."""
    own = transfer(plant.A, plant.B, plant.C, plant.D)
    poles = _pole_balls(own.delayed(steps) if steps else own, transfer(c.F, c.G, c.H, c.J))
    return exact.radius_bound(poles)


@lru_cache(8)
def _pole_balls(plant: Transfer, feedback: Transfer) -> list[acb]:
    return exact.root_balls(loop_polynomial(plant, feedback))


def resolving_angles(
    poles: Array,
    radius: float = 1.0,
    step: float = 0.125,
    finest: float = 1e-9,
    widest: float = 0.02,
) -> Array:
    """Angles from 0 to pi, spaced by `step` times the distance from the circle to the next pole."""
    points = np.asarray(poles, dtype=complex) / radius
    widest = min(4 / (len(poles) + 16), widest / step)
    angles, finest = [0.0], max(finest, 1e-9)
    while angles[-1] < np.pi:
        distance = np.abs(points - np.exp(1j * angles[-1])).min(initial=1.0)
        angles.append(angles[-1] + step * min(max(distance, finest), widest))
    # The last step is never a sliver, which would upset Simpson's rule.
    sliver = len(angles) > 3 and np.pi - angles[-2] < (angles[-2] - angles[-3]) / 4
    return np.array([*angles[: -1 - sliver], np.pi])
