"""What a run puts the loop through. Every loop of a run, plain or encrypted, gets the same."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array, as_array, as_number, as_vector, per_signal
from cipherloop_core.errors import InputError
from cipherloop_core.sizes import MAX_STEPS
from encrypted_runtime.loop.limits import (
    Limits,
    OperatingPoint,
    point_of,
    taking_the_cut,
    with_added_states,
)
from encrypted_runtime.network.channel import Channel, DelayLine, as_network
from encrypted_runtime.options import Scene
from plants import Plant
from plants.equations import shown
from plants.simulated import Simulated
from plants.starting import at_rest_with
from synthesis import Controller

Signal: TypeAlias = ArrayLike | Mapping[float, ArrayLike]

# Whether a loop is held is judged from this share of a run on.
LATE = 0.9


@dataclass(frozen=True, eq=False)
class Schedule:
    """A signal that takes ``values[i]`` from step ``starts[i]`` on."""

    starts: Array
    values: Array

    @classmethod
    def of(
        cls, name: str, signal: Signal | None, rest: Array, each: str, period_s: float
    ) -> "Schedule":
        """From a constant, an array with a row a step, or a mapping from times to new values.

        It holds the deviations from `rest`, where the signal is until it is given.
        """
        signal, width = rest[None] if signal is None else signal, len(rest)
        if isinstance(signal, Mapping):
            changes = {0: rest}
            for time_s in sorted(signal, key=lambda key: as_number(f"a time of {name}", key)):
                if time_s < 0:
                    raise InputError(f"{name} changes at {time_s:g} s. Give times from 0 on.")
                # The first step at or after that time, forgiving the rounding of time / period.
                step = int(min(np.ceil(time_s / period_s - 1e-9), MAX_STEPS))
                changes[step] = per_signal(name, signal[time_s], width, each)
            return cls(np.array(list(changes)), np.array(list(changes.values())) - rest)
        array = as_array(name, signal)
        if array.ndim == 0 or (array.ndim == 1 and width > 1) or array.size == 0:
            return cls(np.zeros(1, int), per_signal(name, array, width, each)[None] - rest)
        rows = array.reshape(len(array), -1)
        if rows.shape[1] != width:
            raise InputError(
                f"{name} has {rows.shape[1]} columns. Give a row a step, with {width}: one for "
                f"each {each}."
            )
        return cls(np.arange(len(rows)), rows - rest)

    def columns(self, loops: int) -> Iterator[Array]:
        """The signal at step 0, 1, 2 and so on, repeated for each loop."""
        for i, value in enumerate(self.values):
            column = np.repeat(value[:, None], loops, axis=1)
            if i + 1 == len(self.starts):
                yield from itertools.repeat(column)
            yield from itertools.repeat(column, self.starts[i + 1] - self.starts[i])

    def at(self, steps: Array) -> Array:
        return self.values[np.searchsorted(self.starts, steps, side="right") - 1]


@dataclass(frozen=True, eq=False)
class Conditions:
    """`initial_states` has a column for each loop; the optional arrays are single columns.

    `plant` is what is simulated, or its linearisation. All signals are deviations from `rest`.
    `initial_input` is where the actuator stands before step 0, from which a rate limit counts.
    `warnings` tell where the user's values may not mean what was intended. Inputs
    cross the `channel`, for which a constant `lag` stands in the linear loop.
    """

    plant: Plant
    nonlinear: Simulated | None
    steps: int
    initial_states: Array
    reference: Schedule
    disturbance: Schedule
    limits: Limits | None
    noise: Array | None
    quantum: Array | None
    seed: int
    rest: OperatingPoint
    initial_input: Array
    warnings: tuple[str, ...]
    channel: Channel | None = None
    lag: int = 0

    @classmethod
    def of(cls, model: Plant | Simulated, references: int, scene: Scene) -> "Conditions":
        nonlinear = model if isinstance(model, Simulated) else None
        plant = model.linearization if isinstance(model, Simulated) else model
        n, m, p = plant.order, plant.inputs, plant.outputs
        point = point_of(model, scene.operating_point)
        rest = OperatingPoint.of(point, plant, references)
        start, held = starting_point(model, rest, scene)
        limits = Limits.of(plant, rest.u, scene)
        warnings = list(nonlinear.warnings if nonlinear else ())
        network = None if scene.network is None else as_network(scene.network)
        absolute = not rest.y.any() or "x" in map(str.lower, point or ())
        if nonlinear and not nonlinear.shows_states:
            warnings += [
                f"{key} has no effect, as the actual plant is an FMU that is only stepped. It "
                "starts at its own start values, which its parameters may set."
                for key in ("initial_state", "initial_output", "initial_spread")
                if getattr(scene, key) is not None
            ]
        elif scene.initial_state is not None and not absolute:
            warnings.append(
                f"the first y is {shown(rest.y + plant.C @ start)}: operating_point has no x, so "
                f"initial_state counts from the point where y is {shown(rest.y)}. To start at rest "
                "with a given y, use initial_output instead; to make initial_state absolute, add x "
                "to operating_point."
            )
        if limits and np.any(rest.u * limits.nearest_rest[:, 0]):
            warnings.append(
                f"the operating point's u, {shown(rest.u)}, is outside the input's limits, so the "
                "plant cannot stay where its model was taken."
            )
        offsets = np.random.default_rng([scene.seed, 0]).uniform(-1, 1, (scene.loops, n))
        given = with_added_states(
            plant, 0 if scene.initial_spread is None else scene.initial_spread
        )
        spread = sizes("initial_spread", given, n, "state of the plant")
        return cls(
            plant,
            nonlinear,
            scene.steps,
            start[:, None] + offsets.T * (0 if spread is None else spread),
            Schedule.of("reference", scene.reference, rest.r, "reference", plant.dt),
            Schedule.of(
                "input_disturbance", scene.input_disturbance, np.zeros(m), "input", plant.dt
            ),
            limits,
            sizes("sensor_noise", scene.sensor_noise, p, "output"),
            sizes("sensor_quantum", scene.sensor_quantum, p, "output"),
            scene.seed,
            rest,
            held[:, None],
            tuple(warnings),
            Channel.of(network, plant.dt, scene.seed) if network else None,
        )

    @property
    def loops(self) -> int:
        return self.initial_states.shape[1]

    @property
    def is_linear(self) -> bool:
        return self.nonlinear is None and self.limits is None and self.quantum is None

    @property
    def varies(self) -> bool:
        """Whether the age of the applied input does."""
        return self.channel is not None and self.channel.lag is None

    def linearized(self) -> "Conditions":
        channel = self.channel.steady(self.lag) if self.channel and self.varies else self.channel
        return replace(self, nonlinear=None, limits=None, quantum=None, channel=channel)

    def delay_line(self, ages: Iterator[int] | None = None) -> DelayLine | None:
        """For one loop: at the channel's ages, or at those that are given."""
        if self.channel is None or (ages is None and self.channel.lag == 0):
            return None
        first = np.repeat(self.initial_input, self.loops, axis=1)
        zero = self.rest.zero_input(self.limits, self.loops) if self.channel.zero else None
        return DelayLine(ages or self.channel.ages(), first, zero)

    def on(self, plant: Plant) -> "Conditions":
        """For another linear plant and no network. It starts at rest if its states are others."""
        alike = plant.order in (self.plant.order, self.plant.order - self.plant.added_states)
        states = (
            self.initial_states[: plant.order] if alike else np.zeros((plant.order, self.loops))
        )
        return replace(
            self, plant=plant, nonlinear=None, initial_states=states, channel=None, lag=0
        )

    def running(self, controller: Controller) -> Controller:
        """The controller as it is stepped: only under limits does it take what they cut off."""
        return taking_the_cut(controller) if self.limits and controller.L.any() else controller

    @property
    def last_change(self) -> int:
        """The step from which all that drives the loop is constant, and only limits may act."""
        if self.noise is not None or self.quantum is not None or self.nonlinear or self.varies:
            return self.steps
        return int(max(self.reference.starts[-1], self.disturbance.starts[-1]))


def starting_point(
    model: Plant | Simulated, rest: OperatingPoint, scene: Scene
) -> tuple[Array, Array]:
    """The state at step 0 and the input before it, as deviations from `rest`."""
    given = scene.initial_output is not None or scene.initial_state is not None
    if isinstance(model, Simulated) and not (given and model.shows_states):
        return model.own_start(), np.zeros(len(rest.u))
    if scene.initial_output is None:
        state = rest.x if scene.initial_state is None else scene.initial_state
        state = with_added_states(model if isinstance(model, Plant) else model.linearization, state)
        state = as_vector("initial_state", state, len(rest.x), "state of the plant")
        return state - rest.x, np.zeros(len(rest.u))
    y = per_signal("initial_output", scene.initial_output, len(rest.y), "output")
    if (found := at_rest_with(model, y - rest.y)) is None:
        raise InputError(
            f"initial_output is {shown(y)}, but no constant input was found that holds the plant "
            "there. Give outputs at which it can rest, or give initial_state instead."
        )
    return found


def sizes(name: str, value: object, width: int, each: str) -> Array | None:
    """A column of magnitudes, or None if there are none or all are zero."""
    values = per_signal(name, 0 if value is None else value, width, each)
    if values.min() < 0:
        raise InputError(f"{name} holds {values.min():g}. Give a size, with no sign.")
    return values[:, None] if values.any() else None


def rounded(values: Array, quantum: Array) -> Array:
    """To the nearest multiple of each row's `quantum`; a row whose quantum is 0 stays as it is."""
    step = np.where(quantum > 0, quantum, 1)
    return np.where(quantum > 0, np.rint(values / step) * step, values)
