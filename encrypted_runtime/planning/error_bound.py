"""The bound on the distance between the encrypted loop and the plaintext one.

Each error source passes through the closed loop's impulse response. Rounding is taken at its worst.
Encryption noise is sub-Gaussian, and is taken at the level that it exceeds with probability 2^-40
a step. docs/encryption.md lists the terms.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import STATE_UNIT, Parameters
from encrypted_runtime.planning.coarse import nearest_power, power_above, power_below
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.propagation import Propagation, SignalPaths
from encrypted_runtime.planning.recurrence import Recurrence
from plants import Plant

FAILURE_BITS = 40


@dataclass(frozen=True, eq=False)
class Exposure:
    """How large the signals get that a gain's error multiplies.

    A fixed error in a gain from channel c to row i adds a multiple of ``w_c`` to that row. `peak`
    (signals, rows, channels) is the most that a multiple of 1 does in any loop, and `energy` the
    most that its squares sum to over all loops.
    """

    peak: Array
    energy: Array

    @classmethod
    def within(cls, loop: Propagation, ranges: Array, loops: int) -> "Exposure":
        """For any signals within `ranges`."""
        peak = loop.result[:, :, None] * ranges
        return cls(peak, loops * peak**2)


@dataclass(frozen=True, eq=False)
class Scales:
    """Integers for each unit of a channel, and for each unit of a result."""

    channels: Array
    result: float


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Everything about the loop that the bound needs, whatever the parameters.

    `floor` is the part that no parameter changes: the doubles of the simulation itself.
    """

    plant: Plant
    recurrence: Recurrence
    loop: Propagation
    paths: SignalPaths
    exposure: Exposure
    floor: Array
    goal: Goal
    input_quantum: Array | None

    @property
    def hidden(self) -> bool:
        return self.goal.hide_gains

    @property
    def _noisy_gains(self) -> int:
        """How many encryptions of the gains reach a result. A hidden feedback has a second."""
        return self.hidden + self.recurrence.hidden

    @cached_property
    def channel_signals(self) -> Array:
        """Picks each channel out of (u, y, v). A reference is the same in both loops."""
        m, p, recurrence = self.plant.inputs, self.plant.outputs, self.recurrence
        signals = np.eye(len(self.floor))
        references = np.zeros((len(recurrence.references), len(signals)))
        return np.vstack([signals[m : m + p], references, *[signals[m + p :]] * recurrence.echo])

    def best_scales(self, parameters: Parameters, layout: Layout, ranges: Array) -> list[Scales]:
        """Scales worth trying. A finer signal leaves fewer bits for its gains."""
        gains, m = self.recurrence.gains, self.plant.inputs
        channel_range, result_range = np.split(ranges, [gains.shape[2]])
        if not self.goal.monitor:
            # Nothing estimates a result, so even the largest possible one must not wrap.
            result_range = np.maximum(result_range, self.recurrence.largest_results(ranges))
        largest_gain = np.maximum(np.abs(gains).max(axis=(0, 1)), 1e-200)
        down, up, near = (
            (power_below, power_above, nearest_power) if self.goal.coarse else (np.asarray,) * 3
        )
        most = down(parameters.largest_factor / channel_range)
        # The gap between the range and the capacity keeps a value that just wraps out of range.
        result = min(
            parameters.capacity / (1.15 * result_range.max() * self.goal.reply_factor),
            float((parameters.largest_factor * most / largest_gain).min()),
        )
        result = float(down(result))
        least = up(largest_gain * result / parameters.largest_factor)
        from_signal, from_gain = (
            (deviations(layout) * np.sqrt(variance) + worst)[:m].max(axis=0)
            for variance, worst in (
                self._signal(parameters, layout),
                self._gain(parameters, layout),
            )
        )
        if self.goal.distrust_server:
            reach = self.loop.result[:m].max(axis=0)
            from_signal, from_gain = (
                reach @ (deviations(layout) * np.sqrt(variance) + worst)
                for variance, worst in self._in_one_step(parameters, layout, channel_range)
            )
        balance = np.sqrt(result * (from_signal + 1e-100) / (from_gain + 1e-100))
        # An idle channel would take any scale, but the errors of its gains still close a loop.
        reach = self.channel_signals @ self.loop.result.sum(axis=1)
        loop_gain = self._gain_error_sum(parameters, layout) * reach * np.count_nonzero(reach)
        balance = np.minimum(balance, 0.5 * result / (loop_gain + 1e-100))
        return [
            Scales(np.clip(np.minimum(near(balance), most) * factor, least, most), result)
            for factor in (1, 1 / 2, 1 / 8, 1 / 64, 1 / 1024)
        ]

    def bound(self, parameters: Parameters, layout: Layout, scales: Scales, ranges: Array) -> Array:
        """The largest deviation of each signal; infinite if gain errors could unsettle the loop."""
        s, S, k = scales.channels, scales.result, deviations(layout)
        signal_variance, signal_worst = self._signal(parameters, layout)
        gain_variance, gain_worst = self._gain(parameters, layout)
        total = k * np.sqrt(signal_variance @ s**-2 + gain_variance @ (s / S) ** 2)
        total += signal_worst @ (1 / s) + gain_worst @ (s / S) + self.floor
        if self.input_quantum is not None:
            total += self.loop.actuator @ self.input_quantum[:, 0] / 2
        total += self._from_each_step(parameters, layout, S, ranges[len(s) :].max())
        return self._closed(total, self._gain_error_sum(parameters, layout) * (s / S))

    def _closed(self, total: Array, gain_errors: Array) -> Array:
        """A gain's error also multiplies the deviation itself. A small-gain argument bounds it."""
        weights = gain_errors @ self.channel_signals
        reach = self.loop.result.sum(axis=1)
        loop_gain = weights @ reach
        if not loop_gain < 0.9:
            return np.full(len(total), np.inf)
        # The last factor covers the tail of the impulse response, and the doubles used here.
        return 1.001 * (total + reach * (weights @ total) / (1 - loop_gain))

    def _signal(self, parameters: Parameters, layout: Layout) -> tuple[Array, Array]:
        """Variance and worst case, (signals, channels), from signals encrypted at scale 1."""
        variance = parameters.noise_std**2 * self.paths.variance(layout)
        return variance, parameters.rounding * self.paths.worst_case

    def _gain(self, parameters: Parameters, layout: Layout) -> tuple[Array, Array]:
        """The same from the gains. A hidden gain's noise couples the loops of a batch."""
        peak = self.exposure.peak
        energy = np.minimum(self.exposure.energy, layout.batch_loops * peak**2).sum(axis=1)
        variance = (
            self._noisy_gains * parameters.noise_std**2 * layout.windows * layout.depth * energy
        )
        return variance, _rounded_gains(parameters, layout) * peak.sum(axis=1)

    def _gain_error_sum(self, parameters: Parameters, layout: Layout) -> float:
        """1-norm of the errors in all gains from one channel to one row."""
        count = layout.windows * layout.depth * layout.batch_loops
        noise = parameters.noise_std * math.sqrt(count) * (math.sqrt(count) + deviations(layout))
        return _rounded_gains(parameters, layout) + self._noisy_gains * noise

    def thresholds(
        self, parameters: Parameters, layout: Layout, scales: Scales, ranges: Array
    ) -> Array:
        """How far each honest result can lie from what the recent signals imply."""
        s, S = scales.channels, scales.result
        signal, gain = self._in_one_step(parameters, layout, ranges[: len(s)])
        total = deviations(layout) * np.sqrt(signal[0] @ s**-2 + gain[0] @ (s / S) ** 2)
        total += signal[1] @ (1 / s) + gain[1] @ (s / S) + self._estimate_error(ranges)
        total += self._in_result(parameters, layout, S, ranges[len(s) :].max())
        return np.asarray(total + parameters.read_error / S)

    def worst_case(self, thresholds: Array, ranges: Array) -> Array:
        """The largest deviation of each signal under any replies that the monitor accepts.

        Whatever they are, the loop is the plaintext one with a disturbance under the thresholds.
        """
        total = self.loop.result @ (thresholds + self._estimate_error(ranges)) + self.floor
        if self.input_quantum is not None:
            total += self.loop.actuator @ self.input_quantum[:, 0] / 2
        return np.asarray(1.001 * total)

    def _estimate_error(self, ranges: Array) -> Array:
        """The monitor's own sum is in doubles."""
        terms = len(self.recurrence.gains) * len(ranges)
        return (terms + 2) * 2.0**-53 * self.recurrence.largest_results(ranges)

    def _in_one_step(
        self, parameters: Parameters, layout: Layout, ranges: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """As `_signal` and `_gain`, but (rows, channels), with no loop around them.

        The noise of each input in a window meets every gain in that window's polynomial.
        """
        gains, variance = self.recurrence.gains, parameters.noise_std**2 * layout.depth
        squares, each_row = (gains**2).sum(axis=0), np.ones((layout.rows, 1))
        squares = each_row * squares.sum(axis=0) if layout.shared else squares
        energy = self._noisy_gains * layout.windows * layout.batch_loops * each_row * ranges**2
        return (
            (variance * squares, parameters.rounding * np.abs(gains).sum(axis=0)),
            (variance * energy, _rounded_gains(parameters, layout) * each_row * ranges),
        )

    def _from_each_step(
        self, parameters: Parameters, layout: Layout, S: float, size: float
    ) -> Array:
        """Errors that are bounded step by step, rather than through their own responses."""
        read, output = parameters.read_error / S, np.abs(self.recurrence.output).sum(axis=1)
        total = self.loop.result.sum(axis=1) * self._in_result(parameters, layout, S, size)
        total += self.loop.actuator @ output * read
        expected = self._expected_gain * self._feedback_norm * read
        total += self.loop.sensor @ np.abs(self.plant.D) @ output * expected
        total[-self.recurrence.rows :] += read
        return total

    def _in_result(self, parameters: Parameters, layout: Layout, S: float, size: float) -> float:
        """The part of those that enters the recursion. `size` is the range of the results."""
        k, noise, rounding = deviations(layout), parameters.noise_std, parameters.rounding
        gain_error = 3 * rounding * math.sqrt(layout.stride)
        gain_error += self._noisy_gains * noise * (math.sqrt(layout.ring_degree) + k)
        cross = k * noise * math.sqrt(layout.windows * layout.depth) * gain_error
        cross += rounding * layout.channels * self._gain_error_sum(parameters, layout)
        product = self.hidden * k * math.sqrt(layout.windows) * parameters.product_std(layout.depth)
        # A restart sends the state, or the results that the feedback then makes it from.
        state = (
            STATE_UNIT
            * (k * noise + rounding)
            * (1 + self._feedback_norm * (not self.recurrence.echo))
        )
        carried = np.abs(self.recurrence.transient).max(initial=0) + self._feedback_norm * size
        carried *= 1 + self._feedback_norm * self.recurrence.hidden
        # Decrypted results come back as an echo, or in the state that a restart rebuilds.
        returned = parameters.read_error * (1 if self.recurrence.echo else self._feedback_norm)
        switched = k * switching_noise(parameters, self.recurrence)
        return float((cross + product + state + returned + switched) / S + 2.0**-50 * carried)

    @cached_property
    def _feedback_norm(self) -> float:
        return float(np.abs(self.recurrence.denominator).sum(axis=(0, 2)).max(initial=0))

    @cached_property
    def _expected_gain(self) -> float:
        """How feedthrough amplifies an error in the input that the plant side expects."""
        direct = self.recurrence.gains[0, :, : self.plant.outputs] @ self.plant.D
        loop = np.eye(self.recurrence.rows) - direct @ self.recurrence.output
        return float(np.linalg.norm(np.linalg.inv(loop), np.inf))


def deviations(layout: Layout) -> float:
    """How many standard deviations make every noise term of a step hold, but for 2^-40."""
    events = 16 * layout.loops * (layout.channels + 2 * layout.rows)
    return math.sqrt(2 * (FAILURE_BITS * math.log(2) + math.log(events)))


def switching_noise(parameters: Parameters, recurrence: Recurrence) -> float:
    """The standard deviation that a hidden feedback adds to a result, however the terms correlate.

    A result is relinearised once. Isolating a pair leaves up to ``2 lags - 1`` switches' noise in
    every coefficient, and each place in the window sums ``lags / 2`` of those. All places meet both
    halves of the polynomial, whose product takes two more switches. The second step of a pair does
    not get the first one's error through ``A[0]``, which counts as an error of its own.
    """
    if not recurrence.hidden:
        return 0.0
    lags, feedback = len(recurrence.feedback), recurrence.feedback
    first, both = (
        np.abs(part).sum(axis=(0, 2)).max()
        for part in (feedback[:1], np.vstack([feedback, recurrence.following]))
    )
    switches = both * (1 + lags / 2 * (2 * lags - 1)) + 2 * recurrence.rows
    return float(parameters.switching_std * switches * (1 + first))


def _rounded_gains(parameters: Parameters, layout: Layout) -> float:
    # Two more than the taps, for the one visible gain that may be set to 1 instead of 0.
    return parameters.rounding * (layout.taps + 2)
