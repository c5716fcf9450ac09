"""The actuator's limits, and the operating point from which signals are counted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array, as_array, per_signal
from cipherloop_core.errors import InputError
from cipherloop_core.formats.schema import as_choice
from encrypted_runtime.options import Actuation
from plants import Plant
from plants.points import Point, as_point
from synthesis import Controller

SafeChoice: TypeAlias = ArrayLike | Literal["hold"]


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Users' values are these plus the deviations that the loop works in."""

    x: Array
    u: Array
    y: Array
    r: Array

    @classmethod
    def of(
        cls, point: Mapping[str, ArrayLike] | None, plant: Plant, references: int
    ) -> "OperatingPoint":
        """The references rest where the outputs do, if there are as many."""
        sizes = {"x": plant.order, "u": plant.inputs, "y": plant.outputs, "r": references}
        given = {as_choice("key of operating_point", k, sizes): v for k, v in (point or {}).items()}
        given["x"] = with_added_states(plant, given.get("x", 0))
        given.setdefault("r", given.get("y", 0) if references == plant.outputs else 0)
        return cls(
            *(per_signal(f"operating_point.{k}", given.get(k, 0), n, k) for k, n in sizes.items())
        )

    def zero_input(self, limits: "Limits | None", loops: int) -> Array:
        """An absolute input of zero, or the nearest within the limits, as deviations."""
        zero = np.repeat(-self.u[:, None], loops, axis=1)
        return np.clip(zero, limits.low, limits.high) if limits else zero


@dataclass(frozen=True, eq=False)
class Limits:
    """Columns of deviations, infinite where there is no limit. `slew` is the most in one step."""

    low: Array
    high: Array
    slew: Array | None

    @classmethod
    def of(cls, plant: Plant, rest: Array, options: Actuation) -> "Limits | None":
        """From the absolute values that users give; None if they give none."""
        least, most = options.input_min, options.input_max
        saturation, rate = options.input_saturation, options.input_rate_limit
        if all(value is None for value in (saturation, least, most, rate)):
            return None
        _require_no_range(saturation, plant.inputs)
        size = _limit("input_saturation", saturation, plant.inputs, 1)
        speed = _limit("input_rate_limit", rate, plant.inputs, 1)
        for name, values in (("input_saturation", size), ("input_rate_limit", speed)):
            if values.min() < 0:
                raise InputError(f"{name} holds {values.min():g}. Give a size, with no sign.")
            if values.min() == 0:
                raise InputError(f"{name} is 0, which opens the loop. Give a limit above zero.")
        low = np.maximum(_limit("input_min", least, plant.inputs, -1), -size)
        high = np.minimum(_limit("input_max", most, plant.inputs, 1), size)
        for a, b in zip(low, high, strict=True):
            if not a < b:
                raise InputError(
                    f"the input's limits are {a:g} and {b:g}. Give input_min under input_max."
                )
        slew = None if rate is None else speed[:, None] * plant.dt
        return cls(_deviation(low, rest, -1), _deviation(high, rest, 1), slew)

    @property
    def nearest_rest(self) -> Array:
        """The allowed input nearest to the operating point's, which may be outside the limits."""
        return np.clip(0.0, self.low, self.high)

    def allows(self, u: Array) -> bool:
        """A limit itself is allowed, though its deviation may have been rounded inwards."""
        low, high = np.nextafter(self.low, -np.inf), np.nextafter(self.high, np.inf)
        return bool(np.all((low <= u) & (u <= high)))

    def require_within(self, input_range: Array) -> None:
        for needed, given in zip(np.abs(self.nearest_rest[:, 0]), input_range, strict=True):
            if needed > given:
                raise InputError(
                    f"input_range is {given:g}, but the limits keep the input at least {needed:g} "
                    "from the operating point. Widen input_range, or give the u at which the model "
                    "was taken in operating_point."
                )

    def apply(self, wanted: Array, previous: Array) -> Array:
        if self.slew is not None:
            wanted = np.minimum(np.maximum(wanted, previous - self.slew), previous + self.slew)
        return np.minimum(np.maximum(wanted, self.low), self.high)

    def describe(self, rest: Array) -> str:
        spans = zip(self.low[:, 0] + rest, self.high[:, 0] + rest, strict=True)
        parts = [
            f"{b:g}" if a == -b else f"{a:g} to {b:g}"
            for a, b in spans
            if a > -np.inf or b < np.inf
        ]
        return ", ".join([*parts, *["its rate limit"] * (self.slew is not None)])


@dataclass(frozen=True, eq=False)
class SafeInput:
    """The absolute input for a fault. If it `holds` the last input, only until there is one.

    `doubt` is a warning, if nobody chose it and it drives the plant.
    """

    value: Array
    holds: bool = False
    doubt: str | None = None

    @classmethod
    def of(cls, rest: Array, limits: Limits | None, given: SafeChoice | None) -> "SafeInput":
        """By default it is the input nearest to `rest`. With nothing to hold, nearest to 0."""
        nearest = rest + limits.nearest_rest[:, 0] if limits else rest
        if isinstance(given, str):
            off = (
                np.clip(0, rest + limits.low[:, 0], rest + limits.high[:, 0])
                if limits
                else 0 * rest
            )
            return cls(off, bool(as_choice("safe input", given, ["hold"])))
        value = (
            nearest if given is None else per_signal("the safe input", given, len(rest), "input")
        )
        shown = ",".join(f"{entry:g}" for entry in value)
        if given is not None and limits and not limits.allows((value - rest)[:, None]):
            raise InputError(f"the safe input {shown} is outside the limits. Give one inside.")
        doubt = (
            f"no safe input was chosen, so a fault is answered with {shown}, the input nearest to "
            "rest. That keeps driving the plant, and may switch it on. Choose with --safe-input: a "
            "value such as 0, or hold."
        )
        return cls(value, doubt=doubt if given is None and value.any() else None)


def with_added_states(plant: Plant, values: ArrayLike) -> ArrayLike:
    """A value for each state, given those of the plant before dead time was added to it."""
    if (
        plant.added_states
        and as_array("the state", values).size == plant.order - plant.added_states
    ):
        return np.append(values, np.zeros(plant.added_states))
    return values


def point_of(plant: object, point: Point | None) -> Mapping[str, ArrayLike] | None:
    """The operating point of a run: a plant that was linearised at one brings it."""
    own = getattr(plant, "operating_point", None)
    given = as_point(point)
    if given and given is not point and not own and "y" not in given:
        raise InputError(
            "operating_point gives x and u, and a linear model cannot tell y from them. Give "
            '{"x": ..., "u": ..., "y": ...}.'
        )
    if not own or given is None:
        return own or given
    for key in own.keys() & given.keys():
        if not np.allclose(per_signal(key, given[key], len(own[key]), key), own[key], 1e-3, 1e-9):
            raise InputError(
                f"operating_point has {key} = {given[key]!r}, but the plant was linearised at "
                f"{own[key].tolist()}. Leave it out, or give it where the plant is made."
            )
    return {**given, **own}


def taking_the_cut(c: Controller) -> Controller:
    """The same controller, with the last step's ``applied - wanted`` after its references.

    Its state is ``x[k] - L cut[k-1]``, so the cut enters like any reference.
    """
    P, Q = np.hstack([c.P, c.F @ c.L]), np.hstack([c.Q, c.H @ c.L])
    return replace(c, P=P, Q=Q, L=0 * c.L, original=None)


def _deviation(limit: Array, rest: Array, sign: int) -> Array:
    """A column that, added to `rest` in doubles, does not pass an upper (1) or lower (-1) limit."""
    deviation = limit - rest
    passes = sign * (rest + deviation) > sign * limit
    return np.where(passes, np.nextafter(deviation, -sign * np.inf), deviation)[:, None]


def _require_no_range(saturation: object, inputs: int) -> None:
    """Two rising numbers are a range, unless they can be the sizes of two inputs."""
    match saturation.tolist() if isinstance(saturation, np.ndarray) else saturation:
        case [int() | float() as low, int() | float() as high] if low < high and (
            inputs != 2 or low <= 0
        ):
            raise InputError(
                f"input_saturation is [{low:g}, {high:g}], but it takes a size for each input. "
                f"For a range, give input_min = {low:g} and input_max = {high:g}."
            )


def _limit(name: str, value: object, inputs: int, sign: int) -> Array:
    """An entry of None or of infinity leaves that input free."""
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    entries = list(entries) if isinstance(entries, list | tuple) else [entries] * inputs
    free = [entry is None or entry == sign * np.inf for entry in entries]
    numbers = [0 if unlimited else entry for entry, unlimited in zip(entries, free, strict=True)]
    return np.where(free, sign * np.inf, per_signal(name, numbers, inputs, "input"))
