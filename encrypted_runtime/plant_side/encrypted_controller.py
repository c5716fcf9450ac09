"""An encrypted controller for the user's own loop."""

import weakref
from dataclasses import replace
from functools import partial
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import MAX_LOOPS, Array, as_count
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from cipherloop_core.threads import one_thread
from encrypted_runtime.link.client import Remote
from encrypted_runtime.loop.actuator import Limits, OperatingPoint, point_of
from encrypted_runtime.planning.for_ranges import Ranges, plan_ranges
from encrypted_runtime.planning.options import Options
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.plant_side.connections import Provision
from encrypted_runtime.plant_side.history import RangeError
from encrypted_runtime.plant_side.preparing import prepared
from encrypted_runtime.plant_side.stepper import EncryptedStepper
from encrypted_runtime.plant_side.stored import load_plant_side
from encrypted_runtime.plant_side.terminals import Terminals
from plants import NonlinearPlant, Plant
from plants.foreign import System
from plants.points import Point
from synthesis import Controller
from synthesis.controllers.forms import as_loop


class EncryptedController:
    """A controller that runs on ciphertexts under a fresh key: ``u = controller.step(y, r)``.

    The bound in `plan` holds for any number of steps, as long as the real plant behaves as `plant`
    does and the actuator follows. A signal outside its range raises `RangeError`; it never wraps.

    Parameters
    ----------
    plant
        The model of the plant, through which errors come back to the controller.
    output_range, input_range, reference_range
        The largest ``|y|``, ``|u|`` and ``|r|``: one number, or one for each signal, counted from
        the operating point. A reference whose range is 0 is not sent at all. With limits, room is
        added for what the controller asks for beyond them.
    loops
        With more than one, signals have a row for each loop.

    The other arguments are those of `simulate`.
    """

    _applied: Array
    _cut: Array
    _wanted: Array

    def __init__(
        self,
        plant: Plant | NonlinearPlant | System,
        controller: Controller | System,
        *,
        output_range: ArrayLike,
        input_range: ArrayLike,
        reference_range: ArrayLike = 0.0,
        tolerance: float | None = None,
        scheme: Literal["ckks", "bfv"] = "ckks",
        mode: Literal["recursive", "reencrypt"] = "recursive",
        hide_gains: bool = True,
        loops: int = 1,
        input_quantum: ArrayLike | None = None,
        rekey_every: int | None = None,
        remote: Remote | None = None,
        input_saturation: ArrayLike | None = None,
        input_min: ArrayLike | None = None,
        input_max: ArrayLike | None = None,
        input_rate_limit: ArrayLike | None = None,
        operating_point: Point | None = None,
        anti_windup: bool = False,
        generic: bool = False,
        monitor: bool = True,
        distrust_server: bool = False,
        hide_state_matrix: bool = False,
    ) -> None:
        operating_point = point_of(plant, operating_point)
        plant, controller = as_loop(plant, controller)
        rest = OperatingPoint.of(operating_point, plant, controller.references)
        limits = Limits.of(plant, rest.u, input_saturation, input_min, input_max, input_rate_limit)
        options = Options(
            tolerance,
            scheme,
            mode,
            hide_gains,
            input_quantum,
            rekey_every,
            remote=bool(remote),
            monitor=monitor,
            distrust_server=distrust_server,
            hide_state_matrix=hide_state_matrix,
        )
        controller = prepared(plant, controller, anti_windup, generic, limited=True)
        ranges = Ranges.of(controller, output_range, reference_range, input_range)
        if limits:
            limits.require_within(ranges.u)
        terminals = Terminals(rest, limits, as_count("loops", loops, MAX_LOOPS))
        planner = partial(plan_ranges, plant, controller, ranges, terminals.loops, options)
        with one_thread():
            self._begin(planner(held=limits is not None), terminals, remote)
        self._planner = None if limits else planner

    @classmethod
    def from_provisioned(cls, folder: PathLike, remote: Remote | str, *, wait: bool = True) -> Self:
        """Start from the ``plant`` folder of `provision`, with the server that has the other one.

        `remote` may be just its address. Such a controller takes `applied` only if it has limits.
        Without `wait` it is made even if the server is away, and its steps fail until that is up.
        """
        plan, terminals, provision = load_plant_side(folder)
        self = cls.__new__(cls)
        remote = remote if isinstance(remote, Remote) else Remote(remote, folder)
        self._begin(plan, terminals, remote, replace(provision, waits=wait))
        self._planner = None
        return self

    @property
    def plan(self) -> Plan:
        """The parameters, the error bound, and what the server sees."""
        return self._plan

    def prepare(self) -> None:
        """Do now all of the next step that needs no measurement. Optional: it shortens `step`."""
        self._stepper.prepare()

    def step(
        self, y: ArrayLike, r: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> Array:
        """Take this period's measurement and reference, and return its input, within the limits.

        `applied` is the input that really reached the plant in the step before, if it was not the
        one returned: an operator's, say, in manual mode. A controller that was given no limits
        plans anew when it first gets one, which takes as long as making it did.

        If a signal is out of range, or the reply is refused, `RangeError` is raised and the
        controller stays as it was. After a refused reply or a `LinkError`, call `resume` to go on.
        """
        terminals, rest = self._terminals, self._terminals.rest
        outputs = terminals.columns("y", y, rest.y)
        references = terminals.columns("r", rest.r if r is None else r, rest.r)
        if references[self._unsent].any():
            raise InputError(
                "a reference is not at rest, but its range is zero. Give reference_range."
            )
        last, cut = self._applied, self._cut
        if applied is not None:
            last = terminals.columns("applied", applied, rest.u)
            if not np.isfinite(last).all():
                raise InputError(f"applied is {applied!r}. Give finite numbers.")
            self._take_cuts()
            cut = last - self._wanted
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                wanted = self._stepper.advance(outputs, np.concatenate((references, cut)))
        except RangeError as error:
            if rest.y.any() or rest.u.any():
                raise type(error)(f"counted from the operating point, {error}") from None
            raise
        u = terminals.limits.apply(wanted, last) if terminals.limits else wanted
        self._wanted, self._applied, self._cut = wanted, u, u - wanted
        return terminals.absolute(u)

    def resume(self) -> None:
        """After a failed step, go on from the last good one. The server's state is rebuilt."""
        self._stepper.resume()

    def reset(self) -> None:
        """Go on from the controller's initial state."""
        self._wanted = self._applied = self._cut = np.zeros_like(self._cut)
        self._stepper.reset()

    def close(self) -> None:
        """Tell the server, if there is one, and release the connection."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(
        self,
        plan: Plan,
        terminals: Terminals,
        remote: Remote | None,
        provision: Provision | None = None,
    ) -> None:
        self._terminals, self._remote, own = terminals, remote, len(terminals.rest.r)
        self._unsent = ~np.isin(np.arange(own), plan._program.ports.references)
        self._wanted = self._applied = self._cut = np.zeros(
            (len(terminals.rest.u), terminals.loops)
        )
        self._provisioned = provision is not None
        self._run(plan, EncryptedStepper(plan, remote, own, provision=provision))

    def _take_cuts(self) -> None:
        if self._provisioned and not self._terminals.limits:
            raise InputError(
                "this controller was provisioned with no limits, so it cannot take the applied "
                "input. Provision it with the actuator's limits."
            )
        if self._planner:
            with one_thread():
                plan = self._planner(held=True, lags=self._plan._program.layout.taps - 1)
            stepper = EncryptedStepper(plan, self._remote, len(self._unsent), self._stepper)
            self.close()
            self._planner = None
            self._run(plan, stepper)

    def _run(self, plan: Plan, stepper: EncryptedStepper) -> None:
        self._plan, self._stepper, stepper.rest = plan, stepper, self._terminals.rest.u[:, None]
        # One that is dropped unclosed must not keep its place on a server.
        self._finalizer = weakref.finalize(self, stepper.close)
        self.prepare()
