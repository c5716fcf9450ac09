"""How an error made anywhere in the closed loop reaches its signals."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.planning.recurrence import Recurrence
from encrypted_runtime.planning.responses import Responses, respond
from plants import Plant
from synthesis import Controller


@dataclass(frozen=True, eq=False)
class Propagation:
    """The loop as a linear system from errors to the *signals* u, y and v, stacked in that order.

    The sources are errors in ``v`` (`result`), in ``y`` (`sensor`), in ``u`` (`actuator`) and in
    the next plant and controller states (`state`). Each field is the 1-norm of the impulse
    responses, (signals, source): the most that an error of size 1 at every step can do.
    `responses` has those to `result` itself, and `system` is their
    ``[[A, B], [C, D]]``.
    """

    result: Array
    sensor: Array
    actuator: Array
    state: Array
    responses: Responses
    system: Array


def of_recurrence(
    plant: Plant, recurrence: Recurrence, steps: int | None, lag: int = 0
) -> Propagation:
    lags, rows, p = len(recurrence.feedback), recurrence.rows, plant.outputs
    order = lags * rows
    return _propagate(
        plant,
        np.eye(order, k=rows),
        recurrence.gains[1:, :, :p].reshape(order, p),
        np.eye(rows, order),
        recurrence.gains[0, :, :p],
        recurrence.denominator.reshape(order, rows),
        recurrence.output,
        steps,
        lag,
    )


def of_controller(
    plant: Plant, controller: Controller, steps: int | None, lag: int = 0
) -> Propagation:
    c, m = controller, plant.inputs
    return _propagate(plant, c.F, c.G, c.H, c.J, np.zeros((c.order, m)), np.eye(m), steps, lag)


def _propagate(
    plant: Plant,
    F: Array,
    G: Array,
    H: Array,
    J: Array,
    E: Array,
    M: Array,
    steps: int | None,
    lag: int,
) -> Propagation:
    """Close the loop with ``v = H s + J y``, ``s+ = F s + G y + E v`` and ``u = M v``.

    The plant gets each ``u`` after `lag` steps.
    """
    n, m, rows = plant.order, plant.inputs, len(H)
    order = n + len(F) + lag * m
    cuts = np.cumsum([n, len(F), lag * m, rows, plant.outputs, m])
    x, s, sent, result, sensor, actuator, state = np.split(np.eye(cuts[-1] + n + len(F)), cuts)
    # A plant's feedthrough sees the input that the plant side expects, without this step's error.
    free_y, D = plant.C @ x + sensor + (plant.D @ sent[-m:] if lag else 0), plant.D * (not lag)
    expected = np.linalg.solve(np.eye(rows) - J @ D @ M, H @ s + J @ free_y)
    y, v = free_y + D @ M @ expected, expected + result
    u = M @ v + actuator
    line = np.vstack([u, sent])
    following = np.vstack([plant.A @ x + plant.B @ line[-m:], F @ s + G @ y + E @ v]) + state
    following = np.vstack([following, line[:-m]])
    system = np.vstack([following, u, y, v])

    responses = respond(system, order, steps, rows)
    result, sensor, actuator, state = np.split(responses.norms, cuts[3:] - order, axis=1)
    return Propagation(result, sensor, actuator, state, responses, system[:, : order + rows])


class SignalPaths:
    """How errors in the encrypted signals reach the loop's signals, through the gains.

    With `spliced`, a signal may be encrypted anew at any step, so that its noise meets only some
    of the gains and no cancellation between them can be counted on.
    """

    def __init__(self, loop: Propagation, gains: Array, spliced: bool) -> None:
        impulse, tail = loop.responses.head, loop.responses.tail
        self._size = next_fast_len(len(impulse) + 2 * len(gains), real=True)
        response = irfft(self._spectrum(impulse) @ self._spectrum(gains), self._size, axis=0)
        self.worst_case: Array = np.abs(response[: len(impulse) if tail else None]).sum(axis=0)
        # The 2-norm of the tail through any of the gains of a channel.
        self._late = np.zeros_like(self.worst_case)
        if tail:
            A, B = np.split(loop.system[: -len(loop.result)], [-gains.shape[1]], axis=1)
            reached = np.zeros((len(A), gains.shape[2]))
            for gain in gains:
                reached = A @ reached + B @ gain
            self.worst_case += tail.norms(reached)[0]
            self._late += tail.norms(B)[1].sum(axis=1)[:, None] * np.abs(gains).sum(axis=(0, 1))
        self._loop = self._spectrum(np.abs(impulse) if spliced else impulse)
        self._gains = np.abs(gains) if spliced else gains
        self._variances: dict[tuple[int, bool], Array] = {}

    def variance(self, layout: Layout) -> Array:
        """(signals, channels): variance from unit white noise in a channel's ciphertexts.

        Noise fills every coefficient. One that lies `shift` steps from the signal meets the gains
        that far along, and only those still inside its window. In a shared result it also meets
        the gains of the neighbouring rows.
        """
        key = (layout.depth, layout.shared)
        if key not in self._variances:
            depth, windows, groups = layout.depth, layout.windows, layout.groups
            taps, rows, channels = self._gains.shape
            padded = np.zeros((windows * depth, rows, channels))
            padded[:taps] = self._gains
            # The gain polynomial lists later rows at higher powers, and later taps at lower ones.
            blocks = padded.reshape(windows, depth, groups, -1, channels)[:, :, :, ::-1]
            line = blocks.transpose(0, 3, 1, 2, 4).reshape(windows, -1, groups, channels)
            length = line.shape[1]
            line = np.pad(line, ((0, 0), (length, length), (0, 0), (0, 0)))
            total = np.zeros((self._loop.shape[1], channels))
            for shift in range(1, 2 * length):
                met = line[:, shift : shift + length].reshape(windows, -1, depth, groups, channels)
                filters = met[:, ::-1].transpose(0, 2, 3, 1, 4).reshape(-1, rows, channels)
                power = np.abs(self._loop @ self._spectrum(filters)) ** 2
                total += 2 * power.sum(axis=0) / self._size
            self._variances[key] = (np.sqrt(total) + np.sqrt(2 * length) * self._late) ** 2
        return self._variances[key]

    def _spectrum(self, sequence: Array) -> Array:
        return np.asarray(rfft(sequence, self._size, axis=0))
