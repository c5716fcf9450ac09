"""Choose an anti-windup gain, by trying the usual ones on a saturating loop."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.threads import one_thread
from plants import Plant
from plants.foreign import System
from plants.units import natural_units
from synthesis.certificate.instability import stable_loop
from synthesis.controllers.controller import Controller
from synthesis.controllers.forms import as_loop
from synthesis.controllers.joint import JointSystem
from synthesis.controllers.matching import matching_anti_windup
from synthesis.controllers.regulator import regulator

# A trial lasts so many of the loop's slowest time constants, within these numbers of steps.
_TIME_CONSTANTS, _LEAST_STEPS, _MOST_STEPS = 8, 150, 1500
# Limits, as shares of the input that the loop would use without any; but they leave this multiple
# of what it needs in the end.
_LIMITS, _STEADY_ROOM = np.array([0.7, 0.5, 0.35, 0.25, 0.15]), 1.25
# How many rates of unwinding are tried, and the fastest in radians a sample: deadbeat overshoots.
_RATES, _FASTEST = 7, 0.7
# Weights of the output against the wanted input, for the gains that disturb the linear loop least.
_OUTPUT_WEIGHTS = (0, 1, 30)
# A trial that is lost counts as this many times the response itself.
_LOST = 1e3


@one_thread()
def with_anti_windup(plant: Plant | System, controller: Controller | System) -> Controller:
    """The controller with an `L` chosen for it, unless it has one.

    While the actuator is held the controller follows ``F - L H``, which is made stable. Among such
    gains, the one is taken under which saturating steps of the reference and pulses of the load
    stray least from the unlimited loop. A converted controller gets it by way of its original.
    """
    plant, controller = as_loop(plant, controller)
    if original := controller.original:
        if original.L.any() and controller.L.any():
            return controller
        original = with_anti_windup(plant, original)
        matched = matching_anti_windup(controller, JointSystem(plant, original))
        return replace(matched, original=original)
    if controller.L.any() or not controller.order:
        return controller
    decay = max(1 - stable_loop(plant, controller).pole_radius, 1 / _MOST_STEPS)
    loop = _Trials(
        plant, controller, int(np.clip(_TIME_CONSTANTS / decay, _LEAST_STEPS, _MOST_STEPS))
    )
    with np.errstate(all="ignore"):
        gains = [L for L in (*_unwinding(loop, decay), *loop.least_disturbing()) if loop.holds(L)]
        best = min(gains, key=loop.cost, default=None)
    return controller if best is None else replace(controller, L=best / loop.units.inputs)


class _Trials:
    """The loop in natural units, with the cut ``applied - wanted`` as an input."""

    def __init__(self, plant: Plant, c: Controller, steps: int) -> None:
        self.units = units = natural_units(plant)
        joint, m = JointSystem(plant, c), plant.inputs
        scale = np.append(units.inputs, units.outputs)[:, None]
        self.F, self.H, self._steps, self._m = c.F.astype(float), c.H / scale[:m], steps, m
        self._A, self._C = (
            exact.to_array(joint.free.state),
            exact.to_array(joint.free.signals) / scale,
        )
        self._cut = exact.to_array(joint.cut.state) * units.inputs
        # A step of each reference, and a pulse of each load, which is not part of what is wanted.
        self._steady = np.pad(exact.to_array(joint.reference.state), ((0, 0), (0, m)))
        self._direct = np.pad(exact.to_array(joint.reference.signals) / scale, ((0, 0), (0, m)))
        self._start = np.pad(self._cut, ((0, 0), (c.references, 0)))
        self._free = self._run(self._cut, np.full((m, 1), np.inf), 1)

    def holds(self, L: Array) -> bool:
        return bool(
            np.isfinite(L).all() and np.abs(np.linalg.eigvals(self.F - L @ self.H)).max() < 1 - 1e-9
        )

    def cost(self, L: Array) -> float:
        """``sum log(1 + |y - y_unlimited|^2 / |y_unlimited - its end|^2)`` over the trials."""
        m, free = self._m, np.tile(self._free, len(_LIMITS))
        wanted = np.abs(self._free[:, :m])
        limits = np.maximum(
            np.kron(_LIMITS, wanted.max(axis=0)), _STEADY_ROOM * np.abs(free[-1, :m])
        )
        cut = self._cut + np.pad(L, ((len(self._A) - len(L), 0), (0, 0)))
        strays = ((self._run(cut, limits, len(_LIMITS)) - free)[:, m:] ** 2).sum(axis=(0, 1))
        usual = ((free - free[-1])[:, m:] ** 2).sum(axis=(0, 1))
        shares = np.nan_to_num(strays / usual, nan=_LOST)[usual > 0]
        return float(np.log1p(np.minimum(shares, _LOST)).sum())

    def least_disturbing(self) -> Iterator[Array]:
        """The gains that minimise the energy of ``[u; weight y]`` after a cut."""
        k, m, rows = len(self.F), self._m, [self._C]
        for _ in range(self._steps):
            rows.append(rows[-1] @ self._A)
        seen = np.array(rows)
        balance = np.linalg.norm(seen[:, :m] @ self._cut) / np.linalg.norm(seen[:, m:] @ self._cut)
        for weight in _OUTPUT_WEIGHTS if np.isfinite(balance) else ():
            weighted = np.hstack([seen[:, :m], weight * balance * seen[:, m:]])
            weighted = weighted.reshape(-1, len(self._A))
            sizes = np.linalg.norm(weighted[:, -k:], axis=0) + 1e-300
            yield (
                -np.linalg.lstsq(weighted[:, -k:] / sizes, weighted @ self._cut, 1e-10)[0]
                / sizes[:, None]
            )

    def _run(self, cut: Array, limits: Array, copies: int) -> Array:
        """``[wanted u; y]`` at each step, with a column for each trial."""
        x, steady, direct = (
            np.tile(part, copies) for part in (self._start, self._steady, self._direct)
        )
        signals = np.empty((self._steps, *direct.shape))
        for now in signals:
            now[:] = self._C @ x + direct
            wanted = now[: self._m]
            x = self._A @ x + steady + cut @ (np.clip(wanted, -limits, limits) - wanted)
        return signals


def _unwinding(loop: _Trials, decay: float) -> Iterator[Array]:
    """Nothing; then the least gains that move the slow poles to rates from the loop's slowest on.

    For a PID that is back-calculation. A long controller's delays are left where they are.
    """
    yield np.zeros(loop.H.T.shape)
    for rate in np.geomspace(min(decay, _FASTEST / 2), _FASTEST, _RATES):
        radius = np.exp(-rate / 2)
        try:
            T, U, slow = schur(loop.F, sort=lambda a, b, edge=radius: abs(complex(a, b)) > edge)
        except np.linalg.LinAlgError:
            continue
        seen = loop.H @ U[:, :slow]
        if size := np.linalg.norm(seen):
            # With no cost on the state, a regulator reflects the poles in its circle.
            gain = regulator(T[:slow, :slow].T, seen.T / size, np.zeros((slow, slow)), radius)
            yield from [] if gain is None else [-U[:, :slow] @ gain.T / size]
