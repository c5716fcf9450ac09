"""How fast a loop's variance decays when its inputs arrive late or never.

Think of a schedule that holds what the actuator will apply now and at each of the next steps. An
input that is l steps late takes over the schedule from place l on, as it is the newest. So plant,
controller and schedule together follow ``z+ = A_l z``, and l is drawn afresh at each step.

The second moment then follows ``X+ = M X M' + E[(A_l - M) X (A_l - M)']``, where M is the mean of
the A_l. The mean-square radius is the root of that map's spectral radius. Both terms keep X
positive, so the radius is below r exactly if M's is, and the second term's gain around the first
is below 1 at that r. The second term has low rank, which makes that gain quick to find, however
many slow modes the loop has.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance, schur
from scipy.optimize import brentq

from cipherloop_core.arrays import Array
from plants import Plant
from synthesis import Controller

# What a call to NumPy costs, in operations; and how many numbers the matrices may hold.
_OVERHEAD, _MOST_NUMBERS = 1e5, 2e7
# A radius this close to that of the mean, in proportion, is taken to be it.
_CLOSEST = 1e-8
_MOST_ROUNDS, _SETTLED, _HUGE = 200, 1e-7, 1e100
# A gain that is far from 1 has to settle only to this share of that distance.
_ROUGHLY = 1e-3


class TooLargeError(Exception):
    """The figure would take too long."""


@dataclass
class Budget:
    """The arithmetic that is left to spend. Counting it rather than time keeps results the same."""

    operations: float

    def spend(self, operations: float) -> None:
        self.operations -= operations + _OVERHEAD
        if self.operations < 0:
            raise TooLargeError


class JumpingLoop:
    """The loop, with a step for each of the `latenesses`. An infinite one is a loss.

    With `zero`, an input is applied for one step only.
    """

    def __init__(
        self, plant: Plant, c: Controller, latenesses: Array, zero: bool, budget: Budget
    ) -> None:
        m, places = plant.inputs, int(latenesses[np.isfinite(latenesses)].max(initial=0)) + 1
        sizes, self._budget = [plant.order, c.order, *[m] * places, m], budget
        order = self._order = sum(sizes) - m
        if len(latenesses) * order**2 > _MOST_NUMBERS:
            raise TooLargeError
        budget.spend(50 * len(latenesses) * order**2)
        # Each step is first written over z and `free`, the input but for the plant's feedthrough.
        x, state, *schedule, free = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        steps = []
        for late in latenesses:
            u = schedule[0] if late else np.linalg.solve(np.eye(m) - c.J @ plant.D, free)
            wanted, y = free + c.J @ plant.D @ u, plant.C @ x + plant.D @ u
            later = [
                old if place < late else wanted * (place == late or not zero)
                for place, old in enumerate(schedule)
            ]
            rows = plant.A @ x + plant.B @ u, c.F @ state + c.G @ y
            steps.append(np.vstack([*rows, *later[1:], later[-1] * (not zero)]))
        whole = np.vstack([np.eye(order), (c.H @ state + c.J @ plant.C @ x)[:, :order]])
        pattern = np.abs(np.abs(steps).max(axis=0) @ whole)
        scales = matrix_balance(pattern, permute=False, separate=True)[1][0]
        self._steps, self._whole = np.array(steps) / scales[:, None], whole * scales

    def radius_along(self, indices: Array) -> float:
        """The growth in a step, if the latenesses at these indices repeat for ever."""
        steps, product, log_size = self._steps @ self._whole, np.eye(self._order), 0.0
        self._budget.spend(len(indices) * (2 * self._order**3 + _OVERHEAD / 2))
        for count, index in enumerate(indices.tolist()):
            product = steps[index].dot(product)
            if count % 4 == 0:
                if not (size := np.abs(product).max()):
                    return 0.0
                product, log_size = product / size, log_size + math.log(size)
        largest = np.abs(np.linalg.eigvals(product)).max()
        return math.exp((log_size + math.log(largest)) / len(indices)) if largest else 0.0

    def moments(self, chances: Array) -> "Moments":
        """With each lateness drawn by its chance."""
        mean = np.tensordot(chances, self._steps, 1)
        changes = (self._steps - self._steps[0]).reshape(-1, mean.shape[1])
        changes = np.unique(changes[changes.any(axis=1)], axis=0)
        self._budget.spend(40 * (self._order + len(changes)) * self._order**2)
        # The few signals on which the steps differ, such as the new input less the held one.
        rows = changes / np.abs(changes).max(axis=1, keepdims=True)
        _, sizes, signals = np.linalg.svd(rows, full_matrices=False)
        signals = signals[sizes > 1e-12]
        triangle, basis = schur(mean @ self._whole)
        into = np.sqrt(chances)[:, None, None] * (basis.T @ ((self._steps - mean) @ signals.T))
        return Moments(triangle, into, signals @ self._whole @ basis, self._budget)


class Moments:
    """The map ``X+ = mean X mean' + sum into[l] (out X out') into[l]'``.

    Its radius is at `least` that of the mean.
    """

    def __init__(self, mean: Array, into: Array, out: Array, budget: Budget) -> None:
        self._mean, self._into, self._out, self._budget = mean, into, out, budget
        self.least = float(np.abs(np.linalg.eigvals(mean)).max())
        self._shape = np.eye(len(out))

    def is_stable(self) -> bool:
        return self.least < 1 and self._gain(1.0) < 1

    def radius(self) -> float:
        def excess(log_gap: float) -> float:
            return math.log(self._gain(self.least + math.exp(log_gap)) + 1 / _HUGE)

        gap = 1 - self.least if self.least < 1 else 1.0
        closest = math.log(_CLOSEST * max(self.least, 0.01))
        low = high = max(math.log(gap), closest)
        while excess(high) >= 0:
            if (high := high + 2) > math.log(_HUGE):
                return math.inf
        while excess(low := min(low, high) - 2) < 0:
            if (high := low) < closest:
                return self.least
        return self.least + math.exp(brentq(excess, low, high, xtol=1e-7))

    @np.errstate(over="ignore", invalid="ignore")
    def _gain(self, radius: float) -> float:
        """By power iteration. Each round sums the mean's response, in stretches that double."""
        (modes, order, rank), powers = self._into.shape, [self._mean / radius]
        if not rank:
            return 0.0
        while (size := np.abs(powers[-1]).max()) > 1e-20:
            if not size < _HUGE:
                return _HUGE
            self._budget.spend(2 * order**3)
            powers.append(powers[-1] @ powers[-1])
        beside, gain = np.hstack(list(self._into)), math.inf
        for _ in range(_MOST_ROUNDS):
            self._budget.spend(
                2 * modes * order * rank * (order + rank) + len(powers) * (4 * order**3 + _OVERHEAD)
            )
            total = (self._into @ self._shape).transpose(1, 0, 2).reshape(order, -1) @ beside.T
            for power in powers[:-1]:
                total += power @ total @ power.T
            shape = self._out @ total @ self._out.T / radius**2
            before, gain = gain, float(np.trace(shape) / np.trace(self._shape))
            if not 0 < gain < _HUGE:
                return 0.0 if gain <= 0 else _HUGE
            # The trace of identity keeps every direction in play for the next radius.
            self._shape = shape / np.trace(shape) + 1e-14 * np.eye(rank)
            if rank == 1 or abs(gain - before) <= gain * max(
                _SETTLED, _ROUGHLY * abs(math.log(gain))
            ):
                break
        return gain
