"""An encrypted controller for the user's own loop."""

import weakref
from collections.abc import Mapping
from functools import partial
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import MAX_LOOPS, Array, as_count
from cipherloop_core.errors import InputError
from cipherloop_core.threads import one_thread
from encrypted_runtime.link.client import Remote
from encrypted_runtime.loop.actuator import Limits, OperatingPoint, point_of
from encrypted_runtime.planning.for_ranges import Ranges, plan_ranges
from encrypted_runtime.planning.options import Options
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.plant_side.monitor import RangeError
from encrypted_runtime.plant_side.preparing import prepared
from encrypted_runtime.plant_side.stepper import EncryptedStepper
from plants import NonlinearPlant, Plant
from plants.foreign import System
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
        operating_point: Mapping[str, ArrayLike] | None = None,
        anti_windup: bool = False,
        generic: bool = False,
    ) -> None:
        operating_point = point_of(plant, operating_point)
        plant, controller = as_loop(plant, controller)
        self._loops = as_count("loops", loops, MAX_LOOPS)
        self._rest = rest = OperatingPoint.of(operating_point, plant, controller.references)
        self._limits = Limits.of(
            plant, rest.u, input_saturation, input_min, input_max, input_rate_limit
        )
        options = Options(
            tolerance, scheme, mode, hide_gains, input_quantum, rekey_every, remote=bool(remote)
        )
        controller = prepared(plant, controller, anti_windup, generic, limited=True)
        ranges = Ranges.of(controller, output_range, reference_range, input_range)
        self._unsent, self._remote = ranges.r == 0, remote
        self._planner = partial(plan_ranges, plant, controller, ranges, self._loops, options)
        self._wanted = self._applied = np.zeros((plant.inputs, self._loops))
        self._start(held=self._limits is not None)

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

        If `y`, `r` or the input that they lead to is out of range, `RangeError` is raised and the
        controller stays as it was. After a `LinkError` or a reply out of range it cannot go on.
        """
        rest = self._rest
        outputs = self._columns("y", y, rest.y)
        references = self._columns("r", rest.r if r is None else r, rest.r)
        if references[self._unsent].any():
            raise InputError(
                "a reference is not at rest, but its range is zero. Give reference_range."
            )
        last = self._applied if applied is None else self._columns("applied", applied, rest.u)
        if applied is not None:
            if not np.isfinite(last).all():
                raise InputError(f"applied is {applied!r}. Give finite numbers.")
            if not self._held:
                self._start(held=True, earlier=self._stepper)
        if self._held:
            references = np.concatenate((references, last - self._wanted))
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                self._wanted = u = self._stepper.advance(outputs, references)
        except RangeError as error:
            if rest.y.any() or rest.u.any():
                raise RangeError(f"counted from the operating point, {error}") from None
            raise
        self._applied = u = self._limits.apply(u, last) if self._limits else u
        return u.T + rest.u if self._loops > 1 else u[:, 0] + rest.u

    def close(self) -> None:
        """Tell the server, if there is one, and release the connection."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self, held: bool, earlier: EncryptedStepper | None = None) -> None:
        lags = len(self.plan._program.recurrence.feedback) if earlier else None
        with one_thread():
            plan = self._planner(held, lags)
        self._stepper = EncryptedStepper(plan, self._remote, len(self._unsent), earlier)
        if earlier:
            self.close()
        self._plan: Plan = plan
        self._held = held
        # One that is dropped unclosed must not keep its place on a server.
        self._finalizer = weakref.finalize(self, self._stepper.close)
        self.prepare()

    def _columns(self, name: str, value: ArrayLike, rest: Array) -> Array:
        """Deviations from `rest`, with a column for each loop."""
        width = len(rest)
        try:
            array = np.asarray(value, dtype=float)
            if array.size == self._loops * width and (width == 1 or self._loops == 1):
                return array.reshape(width, self._loops) - rest[:, None]
            if name != "y" or array.shape == (self._loops, width):
                return (np.broadcast_to(array, (self._loops, width)) - rest).T
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"{name} does not fit. Give {width} number(s) for each of {self._loops} loop(s)."
        )
