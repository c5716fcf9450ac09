"""Run the plaintext loop ahead of the encrypted one, to learn how large its signals get."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.loop.conditions import Conditions
from encrypted_runtime.loop.stepping import Loop, PlainController
from encrypted_runtime.planning.error_bound import Exposure
from encrypted_runtime.planning.propagation import Propagation, of_controller
from encrypted_runtime.planning.recurrence import Recurrence
from encrypted_runtime.planning.saturation import LONGEST_PROOF
from plants import Plant
from synthesis import Controller

_CHUNK_NUMBERS = 2**15


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """Peaks over all steps and loops: of the recurrence's channels then its results, and of u.

    `floor` bounds what the doubles of the two simulations add to each of u, y and v.
    """

    peaks: Array
    input_peaks: Array
    exposure: Exposure
    floor: Array
    # The step with the largest encrypted signal; and for a single loop, each step's wanted input.
    peak_step: int
    wanted: Array | None
    # For each input its least value, its greatest, and its largest change in a step.
    input_span: Array
    # Whether the plant failed, so that all this is of the steps before that.
    cut_short: bool = False


def rehearse(
    controller: Controller,
    conditions: Conditions,
    recurrence: Recurrence,
    propagation: Propagation,
    limit: float,
    progress: Callable[[int, int], None] | None,
) -> Rehearsal | None:
    """None if a signal passes `limit`."""
    plant, loops = conditions.plant, conditions.loops
    order, p, plain = controller.order, plant.outputs, PlainController(controller, loops)
    loop = Loop(conditions, controller, plain)
    # Rows of a record: controller state, y, r, plant state, u.
    cuts = np.cumsum([len(plain.last), plant.order])
    channels = np.concatenate([order + np.arange(p), order + p + recurrence.references])
    read = np.concatenate([np.arange(order), channels])
    length = max(_CHUNK_NUMBERS // (loops * cuts[-1]), 4)
    records = np.empty((length, cuts[-1] + plant.inputs, loops))
    peaks = np.zeros(records.shape[1])
    encrypted = np.zeros(recurrence.gains.shape[2] + recurrence.rows)
    exposure = _ExposureFilter(propagation, recurrence.gains.shape[2], loops)
    # Once nothing changes, the signals settle within one impulse response, the filters in another.
    settling = 2 * propagation.responses.length
    start, peak_step, wanted = 0, 0, []
    span, last = np.zeros((3, plant.inputs)), np.repeat(conditions.initial_input[None], loops, 2)
    previous = np.zeros((1, recurrence.rows, loops))
    while start < (
        steps := min(conditions.steps, max(conditions.last_change, loop.last_saturated) + settling)
    ):
        chunk = records[: steps - start]
        with np.errstate(over="ignore", invalid="ignore"):
            for row, record in enumerate(chunk):
                state, (_, u) = loop.state, loop.step()
                if loop.fault:
                    chunk = chunk[:row]
                    break
                np.concatenate((plain.last, state, u), out=record)
            if not len(chunk):
                break
            values, results = chunk[:, channels], recurrence.readout @ chunk[:, read]
        if recurrence.echo:
            values = np.concatenate([values, np.concatenate([previous, results[:-1]])], axis=1)
        sizes = np.maximum(np.abs(values).max(axis=(1, 2)), np.abs(results).max(axis=(1, 2)))
        peak_step = (
            start + int(sizes.argmax()) if sizes.max() > 1.01 * encrypted.max() else peak_step
        )
        start, inputs = start + len(chunk), chunk[:, cuts[-1] :]
        changes = np.diff(inputs, axis=0, prepend=last)
        span = np.maximum(
            span, [(-inputs).max(axis=(0, 2)), inputs.max(axis=(0, 2)), _peak(changes)]
        )
        last = inputs[-1:].copy()
        if conditions.limits and loops == 1 and start <= LONGEST_PROOF:
            wanted.append((recurrence.output @ results)[:, :, 0])
        peaks, previous = np.maximum(peaks, _peak(chunk)), results[-1:]
        encrypted = np.maximum(encrypted, np.concatenate([_peak(values), _peak(results)]))
        if not encrypted.max() <= limit:
            return None
        exposure.feed(values)
        if progress:
            progress(start, steps)
    if not start:
        return None
    floor = _rounding_floor(plant, controller, conditions, *np.split(peaks, cuts))
    return Rehearsal(
        encrypted,
        peaks[cuts[-1] :],
        Exposure(exposure.peak, exposure.energy),
        np.concatenate([floor, np.zeros(recurrence.rows)]),
        peak_step,
        np.vstack(wanted) if wanted and start <= LONGEST_PROOF else None,
        span * [[-1], [1], [1]],
        bool(loop.fault),
    )


class _ExposureFilter:
    """Feeds each channel into each row of the closed loop, and keeps the largest responses."""

    def __init__(self, propagation: Propagation, channels: int, loops: int) -> None:
        self._system = np.ascontiguousarray(propagation.system)
        signals, self._rows = propagation.result.shape
        self._order = len(self._system) - signals
        self._state = np.zeros((self._order + self._rows, self._rows * channels * loops))
        self.peak, self.energy = np.zeros((2, signals, self._rows, channels))

    def feed(self, values: Array) -> None:
        order, state, steps = self._order, self._state, len(values)
        errors = np.einsum("ij,kc->kijc", np.eye(self._rows), values.reshape(steps, -1))
        outputs = np.empty((steps, len(self._system), state.shape[1]))
        for error, output in zip(errors.reshape(steps, self._rows, -1), outputs, strict=True):
            state[order:] = error
            state[:order] = self._system.dot(state, out=output)[:order]
        squares = outputs[:, order:].reshape(steps, *self.peak.shape, -1) ** 2
        self.peak = np.maximum(self.peak, np.sqrt(squares.max(axis=(0, -1))))
        self.energy = np.maximum(self.energy, squares.sum(axis=-1).max(axis=0))


def _peak(chunk: Array) -> Array:
    return np.maximum(chunk.max(axis=(0, 2)), -chunk.min(axis=(0, 2)))


def _rounding_floor(
    plant: Plant, c: Controller, conditions: Conditions, controller_peaks: Array, x: Array, u: Array
) -> Array:
    """The effect on u and y of rounding in the plaintext controller and in both plants."""

    def rounding(rows: list[Array], peaks: Array) -> Array:
        matrix = np.hstack(rows)
        return (np.count_nonzero(matrix, axis=1) + 2) * 2.0**-53 * (np.abs(matrix) @ peaks)

    loop = of_controller(plant, c, conditions.steps, conditions.lag)
    plant_peaks = np.concatenate([x, u])
    states = [
        2 * rounding([plant.A, plant.B], plant_peaks),
        rounding([c.F, c.G, c.P], controller_peaks),
    ]
    total = loop.state @ np.concatenate(states)
    total += loop.sensor @ (2 * rounding([plant.C, plant.D], plant_peaks))
    total += 2 * loop.result @ rounding([c.H, c.J, c.Q], controller_peaks)
    return total[: plant.inputs + plant.outputs]
