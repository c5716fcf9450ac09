"""A dishonest server, simulated: it changes the encrypted replies, with no key."""

import inspect
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import as_number, as_positive, per_signal
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.schema import Schema
from encrypted_runtime.planning.program import Program
from encrypted_runtime.simulation.figures import AttackOutcome
from encrypted_runtime.simulation.tampering import Tools
from plants import Plant

_LARGEST_DENOMINATOR, _MOST_REPLAYED = 10**6, 20_000


@dataclass(frozen=True, eq=False)
class Reply:
    """One step's encrypted result, which an attack can change and keep, but not read."""

    _parts: Sequence[Any] = field(repr=False)
    _tools: Tools = field(repr=False)
    _program: Program = field(repr=False)
    # What it is still to be multiplied by.
    _factor: Fraction = Fraction(1)

    def plus(self, bias: ArrayLike) -> "Reply":
        """The reply that gives this much more ``u``: one number, or one for each input."""
        program, tools, output = self._program, self._tools, self._program.ports.output
        values = np.linalg.pinv(output) @ per_signal("the bias", bias, len(output), "input")
        values = values * program.scales.result * program.reply_factor
        return Reply(
            tools.shifted(tools.multiplied(self._parts, self._factor), values), tools, program
        )

    def times(self, factor: float) -> "Reply":
        """The reply times a whole number other than 0. A ciphertext cannot be divided."""
        total = self._factor * _fraction(factor)
        if not (self._tools.divides or total.denominator == 1) or not total:
            raise InputError(
                f"a reply cannot be multiplied by {factor}. Give a whole number, not 0."
            )
        return Reply(self._parts, self._tools, self._program, total)

    def ciphertexts(self) -> Sequence[Any]:
        """For cipherloop's own use: what the actuator is given."""
        return (
            self._parts if self._factor == 1 else self._tools.multiplied(self._parts, self._factor)
        )


Tamper: TypeAlias = Callable[[float, Reply], Reply]


class AttackTable(Schema):
    kind: Literal["bias", "scale", "replay"]
    size: Any
    time: Any = 0.0
    doubling_s: Any = None


class Attacker:
    """`began` is the first step whose reply was changed, once there is one."""

    def __init__(self, attack: Mapping[str, Any] | Tamper, plant: Plant) -> None:
        self._period_s, self._step, self.reply_factor = plant.dt, 0, 1
        self.began: int | None = None
        self.kind = "function"
        if inspect.isfunction(attack):
            try:
                inspect.signature(attack).bind(0.0, None)
            except TypeError:
                raise InputError("the attack is called with (time_s, reply). Take both.") from None
        self._tamper = attack if callable(attack) else self._read(attack, plant)

    def on_the_way(self, tools: Tools, program: Program, parts: Sequence[Any]) -> Sequence[Any]:
        honest = Reply(parts, tools, program, Fraction(program.reply_factor))
        reply = self._tamper(self._step * self._period_s, honest)
        if not isinstance(reply, Reply):
            raise InputError(f"the attack returned {reply!r}. Return a Reply, changed or not.")
        if reply is not honest and self.began is None:
            self.began = self._step
        self._step += 1
        return tools.in_place_of(parts, reply.ciphertexts())

    def outcome(self, caught_at: int | None) -> AttackOutcome:
        began_s, caught_s = (
            None if step is None else step * self._period_s for step in (self.began, caught_at)
        )
        return AttackOutcome(kind=self.kind, began_s=began_s, caught_s=caught_s)

    @located("attack")
    def _read(self, keys: Mapping[str, Any], plant: Plant) -> Tamper:
        table = AttackTable.parse(dict(keys) if isinstance(keys, Mapping) else keys)
        if (start_s := as_number("time", table.time)) < 0:
            raise InputError(f"time is {start_s:g} s. Give one from 0 on.")
        if table.doubling_s is not None and table.kind != "bias":
            raise InputError("only a bias can double. Remove doubling_s.")
        self.kind, first_s = table.kind, start_s - 1e-9 * plant.dt
        if table.kind == "bias":
            size = per_signal("size", table.size, plant.inputs, "input")
            doubling_s = (
                np.inf if table.doubling_s is None else as_positive("doubling_s", table.doubling_s)
            )
            return lambda t, reply: (
                reply
                if t < first_s
                else reply.plus(size * 2 ** min((t - start_s) / doubling_s, 100))
            )
        if table.kind == "scale":
            return self._scaling(as_number("size", table.size), first_s)
        back = max(round(as_positive("size", table.size) / plant.dt), 1)
        if back > _MOST_REPLAYED:
            raise InputError(f"a replay goes back at most {_MOST_REPLAYED:,} steps. Lower size.")
        kept = deque[Reply](maxlen=back + 1)

        def replay(t: float, reply: Reply) -> Reply:
            kept.append(reply)
            return reply if t < first_s else kept[0]

        return replay

    def _scaling(self, size: float, first_s: float) -> Tamper:
        """Honest replies are given the denominator as a factor, so that it can be left out."""
        if abs(size) > 1000:
            raise InputError(f"size is {size:g}. Give a factor of at most 1000.")
        factor = _fraction(size) or Fraction(1, _LARGEST_DENOMINATOR)
        self.reply_factor = factor.denominator
        return lambda t, reply: reply if t < first_s else reply.times(float(factor))


def _fraction(factor: float) -> Fraction:
    return Fraction(as_number("the factor", factor)).limit_denominator(_LARGEST_DENOMINATOR)
