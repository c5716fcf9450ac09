"""A controller for a loop that someone else steps: in absolute signals, behind the limits."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from cipherloop_core.threads import one_thread
from encrypted_runtime.link.errors import SilenceError
from encrypted_runtime.link.link import Link, closed_on_failure
from encrypted_runtime.link.session import FIRST_CONTACT_S
from encrypted_runtime.network.channel import Channel, DelayLine
from encrypted_runtime.options import Stepping, Tracing
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.handover import ByName
from encrypted_runtime.plant_side.paced import PacedStepper
from encrypted_runtime.plant_side.preparing import RangedLoop
from encrypted_runtime.plant_side.provisioned_folder import load_plant_side
from encrypted_runtime.plant_side.ranges import RangeError
from encrypted_runtime.plant_side.real_link import RealLink
from encrypted_runtime.plant_side.stepper import EncryptedStepper, session_over, under_fresh_keys
from encrypted_runtime.plant_side.terminals import Terminals

Driven: TypeAlias = EncryptedStepper | PacedStepper
_WithCuts: TypeAlias = Callable[["LiveController"], tuple[Program, EncryptedStepper]]


class LiveController:
    """`applied` is the last step's input as a deviation, from which a rate limit counts.

    `absent` says why a provisioned server did not answer at the start, if it did not. Inputs cross
    a real `link`, or a simulated `channel`, or neither.
    """

    stepper: Driven
    applied: Array
    _wanted: Array
    _cut: Array
    _line: DelayLine | None

    def __init__(
        self,
        program: Program,
        terminals: Terminals,
        stepper: EncryptedStepper,
        with_cuts: _WithCuts | None,
        link: RealLink | None,
        channel: Channel | None = None,
    ) -> None:
        """A program that has no room for an `applied` input gets it from `with_cuts`."""
        self.terminals, self._with_cuts, self._waits_for_reset = terminals, with_cuts, True
        self.link, self._channel = link, channel
        self.absent: str | None = None
        self._unsent = ~np.isin(np.arange(len(terminals.rest.r)), program.ports.references)
        self._rest_again()
        self._run(program, stepper)

    @classmethod
    def planned(cls, options: Stepping, warn: Callable[[str], None]) -> Self:
        loop = RangedLoop.of(options, limited=True)
        terminals = Terminals(loop.rest, loop.limits, options.loops)
        goal = Goal.from_groups(options, served=bool(options.remote))
        plan, link = partial(loop.plan, goal, options.loops), None

        def with_cuts(old: LiveController) -> tuple[Program, EncryptedStepper]:
            before = old.program
            program = plan(held=True, lags=before.layout.taps - 1)[0]
            assert isinstance(old.stepper, EncryptedStepper)
            old.stepper.get_ready()
            at = before.ports.outputs + len(before.ports.references)
            past = old.stepper.past.with_channels(
                at, program.layout.channels - before.layout.channels
            )
            return program, under_fresh_keys(program, loop.rest, options.remote, past)

        program, channel = plan(held=loop.limits is not None)
        if options.remote:
            if loop.network and loop.network.deadline_s and not options.deadline_s:
                paced = {key: getattr(loop.network, key) for key in ("deadline_s", "on_missing")}
                options = replace(options, **paced)
            link, channel = RealLink(options, terminals, loop.leeway(), warn), None
        with one_thread():
            stepper = under_fresh_keys(
                program, loop.rest, options.remote, paced=bool(options.deadline_s)
            )
        # Planning anew would take longer than any deadline.
        later = None if loop.limits else _no_room if options.deadline_s else with_cuts
        return cls(program, terminals, stepper, later, link, channel)

    @classmethod
    def provisioned(
        cls,
        folder: PathLike,
        open_link: Callable[[], Link],
        options: Tracing,
        warn: Callable[[str], None],
        wait: bool,
    ) -> Self:
        """Unless it is to `wait`, a server that is away at the start is left for the steps."""
        (program, terminals, provision, leeway), absent = load_plant_side(folder), None
        real = RealLink(options, terminals, leeway, warn)
        with closed_on_failure(link := open_link()):
            session = session_over(link, paced=bool(real.pace))
            stepper = EncryptedStepper(
                program,
                terminals.rest,
                session,
                lambda: (provision.key, ByName(program, provision)),
            )
            try:
                session.await_ready(FIRST_CONTACT_S)
            except SilenceError as error:
                if wait:
                    raise
                absent = str(error)
        self = cls(program, terminals, stepper, None if terminals.limits else _no_room, real)
        # A rig's `reset` is answered at once, whether or not its server is there.
        self.absent, self._waits_for_reset = absent, False
        return self

    @property
    def age(self) -> int:
        return self._line.age if self._line else self.stepper.age

    def step(self, y: ArrayLike, r: ArrayLike | None, applied: ArrayLike | None) -> Array:
        """`EncryptedController.step` describes it."""
        terminals, rest = self.terminals, self.terminals.rest
        outputs = terminals.columns("y", y, rest.y)
        references = terminals.columns("r", rest.r if r is None else r, rest.r)
        if references[self._unsent].any():
            raise InputError(
                "a reference is not at rest, but its range is zero. Give reference_range."
            )
        last, cut = self.applied, self._cut
        if applied is not None:
            last = terminals.columns("applied", applied, rest.u)
            if not np.isfinite(last).all():
                raise InputError(f"applied is {applied!r}. Give finite numbers.")
            if self._with_cuts:
                replanned, self._with_cuts = self._with_cuts(self), None
                self._finalizer.detach()
                self.stepper.close()
                self._run(*replanned)
            cut = last - self._wanted
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                wanted = self.stepper.advance(outputs, np.concatenate((references, cut)))
        except RangeError as error:
            if rest.y.any() or rest.u.any():
                raise type(error)(f"counted from the operating point, {error}") from None
            raise
        if self._line:
            wanted = self._line.pass_on(wanted, self._line.arriving())
        if self.link:
            self.link.after_a_step()
        # The safe input is within the limits, and takes effect with no rate limit.
        limits = None if self.stepper.fault else terminals.limits
        u = limits.apply(wanted, last) if limits else wanted
        self._wanted, self.applied, self._cut = wanted, u, u - wanted
        return terminals.absolute(u)

    def reset(self) -> None:
        self._rest_again()
        self.stepper.reset(self._waits_for_reset)

    def close(self) -> None:
        self._finalizer()

    def _rest_again(self) -> None:
        t, channel = self.terminals, self._channel
        self._wanted = self.applied = self._cut = np.zeros((len(t.rest.u), t.loops))
        zero = t.rest.zero_input(t.limits, t.loops) if channel and channel.zero else None
        self._line = DelayLine(channel.ages(), self.applied, zero) if channel else None

    def _run(self, program: Program, stepper: EncryptedStepper) -> None:
        try:
            self.program, self.stepper = (
                program,
                self.link.driving(stepper) if self.link else stepper,
            )
        except BaseException:
            stepper.close()
            raise
        # One that is dropped unclosed must not keep its place on a server.
        self._finalizer = weakref.finalize(self, _close, self.stepper, self.link)
        self.stepper.prepare()


def _close(stepper: Driven, link: RealLink | None) -> None:
    stepper.close()
    if link:
        link.close()


def _no_room(_: LiveController) -> tuple[Program, EncryptedStepper]:
    raise InputError(
        "this controller was made or provisioned with no limits, so it cannot take the applied "
        "input. Give it the actuator's limits."
    )
