"""A controller for a loop that someone else steps: in absolute signals, behind the limits."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from cipherloop_core.threads import one_thread
from encrypted_runtime.link.errors import SilenceError
from encrypted_runtime.link.link import Link, closed_on_failure
from encrypted_runtime.options import Stepping
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.handover import ByName
from encrypted_runtime.plant_side.preparing import RangedLoop
from encrypted_runtime.plant_side.provisioned_folder import load_plant_side
from encrypted_runtime.plant_side.ranges import RangeError
from encrypted_runtime.plant_side.stepper import EncryptedStepper, under_fresh_keys
from encrypted_runtime.plant_side.terminals import Terminals

# A rig's tight timeout is meant for its steps. The handshake may take this long.
_FIRST_CONTACT_S = 2.0


class LiveController:
    """`applied` is the last step's input as a deviation, from which a rate limit counts.

    `absent` says why a provisioned server did not answer at the start, if it did not.
    """

    def __init__(
        self,
        program: Program,
        terminals: Terminals,
        stepper: EncryptedStepper,
        with_cuts: Callable[["LiveController"], tuple[Program, EncryptedStepper]] | None,
        provisioned: bool = False,
    ) -> None:
        """A program that has no room for an `applied` input gets it from `with_cuts`."""
        self.terminals, self._with_cuts, self._provisioned = terminals, with_cuts, provisioned
        self.absent: str | None = None
        rest = terminals.rest
        self._unsent = ~np.isin(np.arange(len(rest.r)), program.ports.references)
        self._wanted = self.applied = self._cut = np.zeros((len(rest.u), terminals.loops))
        self._run(program, stepper)

    @classmethod
    def planned(cls, options: Stepping) -> Self:
        loop = RangedLoop.of(options, limited=True)
        terminals = Terminals(loop.rest, loop.limits, options.loops)
        goal = Goal.from_groups(options, served=bool(options.remote))
        plan = partial(loop.plan, goal, options.loops)

        def with_cuts(old: LiveController) -> tuple[Program, EncryptedStepper]:
            before = old.program
            program = plan(held=True, lags=before.layout.taps - 1)
            old.stepper.get_ready()
            at = before.ports.outputs + len(before.ports.references)
            past = old.stepper.past.with_channels(
                at, program.layout.channels - before.layout.channels
            )
            return program, under_fresh_keys(program, loop.rest, options.remote, past)

        program = plan(held=loop.limits is not None)
        with one_thread():
            stepper = under_fresh_keys(program, loop.rest, options.remote)
        return cls(program, terminals, stepper, None if loop.limits else with_cuts)

    @classmethod
    def provisioned(cls, folder: PathLike, open_link: Callable[[], Link], wait: bool) -> Self:
        """Unless it is to `wait`, a server that is away at the start is left for the steps."""
        (program, terminals, provision), absent = load_plant_side(folder), None
        with closed_on_failure(link := open_link()):
            stepper = EncryptedStepper(
                program, terminals.rest, link, lambda: (provision.key, ByName(program, provision))
            )
            try:
                stepper.session.await_ready(_FIRST_CONTACT_S)
            except SilenceError as error:
                if wait:
                    raise
                absent = str(error)
        self = cls(program, terminals, stepper, None if terminals.limits else _no_room, True)
        self.absent = absent
        return self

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
                self.close()
                self._run(*replanned)
            cut = last - self._wanted
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                wanted = self.stepper.advance(outputs, np.concatenate((references, cut)))
        except RangeError as error:
            if rest.y.any() or rest.u.any():
                raise type(error)(f"counted from the operating point, {error}") from None
            raise
        u = terminals.limits.apply(wanted, last) if terminals.limits else wanted
        self._wanted, self.applied, self._cut = wanted, u, u - wanted
        return terminals.absolute(u)

    def reset(self) -> None:
        self._wanted = self.applied = self._cut = np.zeros_like(self._cut)
        # A rig's `reset` is answered at once, whether or not its server is there.
        self.stepper.reset(wait=not self._provisioned)

    def close(self) -> None:
        self._finalizer()

    def _run(self, program: Program, stepper: EncryptedStepper) -> None:
        self.program, self.stepper = program, stepper
        # One that is dropped unclosed must not keep its place on a server.
        self._finalizer = weakref.finalize(self, stepper.close)
        stepper.prepare()


def _no_room(_: LiveController) -> tuple[Program, EncryptedStepper]:
    raise InputError(
        "this controller was provisioned with no limits, so it cannot take the applied input. "
        "Provision it with the actuator's limits."
    )
