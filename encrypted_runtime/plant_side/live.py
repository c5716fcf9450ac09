"""A controller for a loop that someone else steps: in absolute signals, behind the limits."""

import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from cipherloop_core.sizes import MAX_CONTROLLER_ORDER
from encrypted_runtime.link.errors import LinkError
from encrypted_runtime.network.channel import Channel, DelayLine
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.paced import PacedStepper
from encrypted_runtime.plant_side.ranges import ImplausibleError, RangeError
from encrypted_runtime.plant_side.real_link import RealLink
from encrypted_runtime.plant_side.stepper import EncryptedStepper
from encrypted_runtime.plant_side.takeover import Moment
from encrypted_runtime.plant_side.terminals import Terminals

Driven: TypeAlias = EncryptedStepper | PacedStepper


class LiveController:
    """`applied` is the last step's input as a deviation, from which a rate limit counts.

    Inputs cross a real `link`, or a simulated `channel`, or neither. `trouble` is what went wrong
    with a provisioned server at the start, if anything did.
    """

    applied: Array
    _wanted: Array
    _cut: Array
    _line: DelayLine | None
    _unstarted: bool

    def __init__(
        self,
        program: Program,
        terminals: Terminals,
        stepper: Driven,
        link: RealLink | None,
        channel: Channel | None = None,
        with_cuts: Callable[[Driven], tuple[Program, Driven]] | None = None,
    ) -> None:
        """With no limits, a program has room for an `applied` input only from `with_cuts`."""
        self.terminals, self.link, self._channel = terminals, link, channel
        self._with_cuts, self._takes_applied = with_cuts, terminals.limits is not None
        self.trouble: LinkError | None = None
        self.waits_for_reset = True
        self._start_from: Array | None = None
        self._unsent = ~np.isin(np.arange(len(terminals.rest.r)), program.ports.references)
        self._any_unsent = bool(self._unsent.any())
        # The latest steps with no fault between them, for a successor. A fleet keeps only the last.
        self._recent = deque[Moment](maxlen=MAX_CONTROLLER_ORDER + 2 if terminals.loops == 1 else 1)
        self._start_at(np.zeros((len(terminals.rest.u), terminals.loops)))
        self._run(program, stepper)

    @property
    def age(self) -> int:
        return self._line.age if self._line else self.stepper.age

    @property
    def fault(self) -> str | None:
        return self.stepper.fault or (self.link.fault if self.link else None)

    def step(self, y: ArrayLike, r: ArrayLike | None, applied: ArrayLike | None) -> Array:
        """`EncryptedController.step` describes it."""
        terminals, rest = self.terminals, self.terminals.rest
        outputs = terminals.columns("y", y, rest.y)
        references = self._sendable(terminals.columns("r", rest.r if r is None else r, rest.r))
        last, cut = self.applied, self._cut
        try:
            if applied is not None:
                last = self._reported(applied)
                cut = last - self._wanted
                if self._unstarted:
                    self._start_from = last
                elif self._recent:
                    self._recent[-1] = self._recent[-1]._replace(u=last)
            # It is kept until a step succeeds, so that a fault at the first does not lose it.
            if self._start_from is not None:
                last, cut = self._start_from, 0 * cut
                self._take_over([Moment(outputs, references, last)])
            with np.errstate(over="ignore", invalid="ignore"):
                wanted = self.stepper.advance(outputs, np.concatenate((references, cut)))
        except RangeError as error:
            if (rest.y.any() or rest.u.any()) and not isinstance(error, ImplausibleError):
                raise type(error)(f"counted from the operating point, {error}") from None
            raise
        if self._line:
            wanted = self._line.pass_on(wanted, self._line.arriving())
        if self.link:
            self.link.after_a_step(self.stepper)
        # The safe input is within the limits, and takes effect with no rate limit.
        limits = terminals.limits
        if self.stepper.status == "safe":
            holds = self.link and self.link.pace and self.link.pace.holds and self._recent
            limits, wanted = None, last if holds else wanted
        u = limits.apply(wanted, last) if limits else wanted
        self._wanted, self.applied, self._cut, self._unstarted = wanted, u, u - wanted, False
        self._recent.append(Moment(outputs, references, u))
        self._start_from = None
        return terminals.absolute(u)

    def overruled(self, u: Array, stepped: bool) -> None:
        """The plant was given this absolute input, and not the controller's."""
        self.applied = (u - self.terminals.rest.u)[:, None]
        if not stepped:
            self.stepper.overrule(self.applied)
        self._recent.clear()

    def history(self) -> list[Moment]:
        """The latest steps, in absolute signals."""
        rest = self.terminals.rest
        y0, r0, u0 = rest.y[:, None], rest.r[:, None], rest.u[:, None]
        return [Moment(y + y0, r + r0, u + u0) for y, r, u in self._recent]

    def succeed(self, history: Sequence[Moment]) -> None:
        """Go on from another controller's `history`, as if it had been this one's own."""
        rest, needed = self.terminals.rest, history[-self.program.layout.taps - 2 :]
        y0, r0, u0 = rest.y[:, None], rest.r[:, None], rest.u[:, None]
        theirs, own = [part.shape for part in needed[-1]], [len(part) for part in (y0, r0, u0)]
        if theirs != [(rows, self.terminals.loops) for rows in own]:
            raise InputError(
                f"the running controller has {', '.join(str(rows) for rows, _ in theirs)} "
                f"measurements, references and inputs, and the new one {', '.join(map(str, own))}, "
                "or they run different numbers of loops. Give one for the same plant."
            )
        self._take_over([Moment(y - y0, self._sendable(r - r0), u - u0) for y, r, u in needed])
        self._unstarted, self._start_from = False, None

    def reset(self) -> None:
        given, self._start_from = self.applied, None
        self._start_at(np.zeros_like(given))
        self.stepper.reset(self.waits_for_reset)
        if self.link and self.link.pace and self.link.pace.holds:
            self.stepper.overrule(given)

    def close(self) -> None:
        self._finalizer()

    def _sendable(self, references: Array) -> Array:
        if self._any_unsent and references[self._unsent].any():
            raise InputError(
                "a reference is not at rest, but its range is zero. Give reference_range."
            )
        return references

    def _reported(self, applied: ArrayLike) -> Array:
        last = self.terminals.columns("applied", applied, self.terminals.rest.u)
        if not np.isfinite(last).all():
            raise InputError(f"applied is {applied!r}. Give finite numbers.")
        if self._with_cuts:
            replanned, self._with_cuts = self._with_cuts(self.stepper), None
            self._finalizer.detach()
            self.stepper.close()
            self._run(*replanned)
            self._takes_applied = True
        if not (self._takes_applied or self._unstarted):
            raise InputError(
                "this controller was made or provisioned with no limits, so it takes the applied "
                "input only at its first step. Give it the actuator's limits."
            )
        return last

    def _take_over(self, history: list[Moment]) -> None:
        # Nothing was cut off: the controller is taken to have wanted what was applied.
        self.stepper.take_over([Moment(y, np.concatenate((r, 0 * u)), u) for y, r, u in history])
        self._start_at(history[-1].u)

    def _start_at(self, u: Array) -> None:
        t, channel = self.terminals, self._channel
        self._wanted, self.applied, self._cut, self._unstarted = u, u, 0 * u, True
        zero = t.rest.zero_input(t.limits, t.loops) if channel and channel.zero else None
        self._line = DelayLine(channel.ages(), u, zero) if channel else None
        self._recent.clear()

    def _run(self, program: Program, stepper: Driven) -> None:
        self.program, self.stepper = program, stepper
        # One that is dropped unclosed must not keep its place on a server.
        self._finalizer = weakref.finalize(self, _close, stepper, self.link)
        stepper.prepare()


def _close(stepper: Driven, link: RealLink | None) -> None:
    stepper.close()
    if link:
        link.close()
