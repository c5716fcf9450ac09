"""The stream scheme's plan. It runs a fixed-point controller, so its only error is rounding.

Every scale is a power of two. So scaling a double is exact, and tells little about the gains.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import STREAM, Parameters
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.planning.coarse import nearest_power, power_below
from encrypted_runtime.planning.error_bound import ErrorModel, Scales
from encrypted_runtime.planning.program import Program
from encrypted_runtime.planning.recurrence import Recurrence
from encrypted_runtime.stream.shape import DEGREE, PRIME_BITS, Shape
from encrypted_runtime.stream.words import PRIMES, WORD_BITS

PARAMETER_SETS = [
    Parameters(STREAM, DEGREE, PRIME_BITS, WORD_BITS * count) for count in range(1, len(PRIMES) + 1)
]
_DOUBLE = 2.0**-52


def stream_choices(forms: list[Recurrence]) -> list[tuple[Recurrence, Parameters, Layout]]:
    """Cheapest first. A second prime doubles every message, and a longer history does not."""
    choices, excess = [], "its F is too large"
    for parameters in PARAMETER_SETS:
        for form in (f for f in forms if np.abs(f.feedback).max(initial=0) < 1 / _DOUBLE):
            taps, rows, channels = form.gains.shape
            try:
                shape_of(parameters, form)
                choices.append(
                    (form, parameters, Layout(DEGREE, channels, taps, rows, 1, taps, False))
                )
            except MalformedError as error:
                excess = str(error)
    if not choices:
        raise InfeasibleError(f"this controller cannot run as a stream: {excess}. Use CKKS.")
    return choices


def shape_of(parameters: Parameters, form: Recurrence, sensors: Sequence[int] = ()) -> Shape:
    """`sensors` has each one's number of channels. By default one sensor has them all."""
    taps, rows, channels = form.gains.shape
    counts = tuple(sensors) or (channels + bool(form.transient.any()),)
    return Shape(parameters.plain_bits // WORD_BITS, taps, rows, counts)


def integer_law(program: Program) -> tuple[NDArray[np.object_], NDArray[np.object_]]:
    """``G`` and ``A``. An initial state is a last channel, whose signal is a single 1."""
    law, scales = program.recurrence, program.scales
    assert law is not None
    gains = law.gains / scales.channels
    if law.transient.any():
        gains = np.dstack([gains, np.vstack([law.transient, np.zeros(law.rows)])])
    whole = np.frompyfunc(round, 1, 1)
    return whole(gains * scales.result), whole(law.feedback)


def result_limits(program: Program) -> list[int]:
    ranges = program.ranges[program.layout.channels :]
    return [int(each * program.scales.result) for each in ranges.tolist()]


class FixedPointModel(ErrorModel):
    """No probability enters its bound, and no server can add to it."""

    def best_scales(self, parameters: Parameters, layout: Layout, ranges: Array) -> list[Scales]:
        channel_range, result_range = np.split(ranges, [layout.channels])
        # Whatever signals and earlier results are within their ranges, the next cannot wrap.
        largest = max(result_range.max(), self.recurrence.largest_results(ranges).max())
        result = float(power_below(parameters.capacity / (1.15 * largest)))
        m = self.plant.inputs
        from_signal, from_gain = (part[:m].max(axis=0) + 1e-100 for part in self._reach(layout))
        balance = nearest_power(np.sqrt(result * from_signal / from_gain))
        # An idle channel would take any scale, but its rounded gains must not wrap a result either,
        # nor unsettle the loop.
        reach = self.channel_signals @ self.loop.result.sum(axis=1)
        weight = np.maximum(channel_range / result_range.min(), 2 * reach)
        most = power_below(result / (layout.taps * layout.channels * weight))
        return [Scales(np.minimum(balance, most) / 4**i, result) for i in range(4)]

    def bound(self, parameters: Parameters, layout: Layout, scales: Scales, ranges: Array) -> Array:
        s, S, law, loop = scales.channels, scales.result, self.recurrence, self.loop
        from_signal, from_gain = self._reach(layout)
        total = from_signal @ (1 / s) + from_gain @ (s / S) + self.floor
        if self.input_quantum is not None:
            total += loop.actuator @ self.input_quantum[:, 0] / 2
        # A gain's rounding meets a signal's, and the initial state is rounded too. The gains are
        # doubles, and so is a result once it is read, or sent back.
        each_step = (layout.taps * layout.channels / 4 + 1 / 2) / S
        total += loop.result @ (each_step + 2 * _DOUBLE * law.largest_results(ranges))
        output, read = np.abs(law.output), (law.rows + 1) * _DOUBLE * ranges[layout.channels :]
        total += loop.actuator @ output @ read
        expected = self._expected_gain * self._estimate_error(ranges).max()
        total += loop.sensor @ np.abs(self.plant.D) @ output.sum(axis=1) * expected
        return self._closed(total, layout.taps / 2 * (s / S))

    def thresholds(
        self, parameters: Parameters, layout: Layout, scales: Scales, ranges: Array
    ) -> Array:
        return np.zeros(layout.rows)

    def worst_case(self, thresholds: Array, ranges: Array) -> Array:
        return np.zeros(len(self.floor))

    def _reach(self, layout: Layout) -> tuple[Array, Array]:
        """(signals, channels): the most that rounding does at scale 1, to signals and to gains."""
        return self.paths.worst_case / 2, layout.taps / 2 * self.exposure.peak.sum(axis=1)
