"""An encrypted controller for the user's own loop."""

import weakref
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import MAX_LOOPS, Array, as_count
from cipherloop_core.errors import InputError
from cipherloop_core.threads import one_thread
from encrypted_runtime.link.client import Remote
from encrypted_runtime.loop.conditions import per_signal
from encrypted_runtime.planning.demands import plan_ranges
from encrypted_runtime.planning.options import Options
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.plant_side.stepper import EncryptedStepper
from plants import Plant
from plants.foreign import System
from synthesis import Controller
from synthesis.controllers.controller import require_compatible
from synthesis.controllers.forms import as_loop


class EncryptedController:
    """A controller that runs on ciphertexts under a fresh key: ``u = controller.step(y, r)``.

    The bound in `plan` holds for any number of steps, as long as the real plant behaves as `plant`
    does. A signal outside its range raises `RangeError` instead of wrapping.

    Parameters
    ----------
    plant
        The model of the plant, through which errors come back to the controller.
    output_range, input_range, reference_range
        The largest ``|y|``, ``|u|`` and ``|r|``: one number, or one for each signal. A reference
        whose range is 0 is not sent at all.
    loops
        With more than one, signals have a row for each loop.

    The other arguments are those of `simulate`.
    """

    def __init__(
        self,
        plant: Plant | System,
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
    ) -> None:
        plant, controller = as_loop(plant, controller)
        require_compatible(plant, controller)
        y = per_signal("output_range", output_range, plant.outputs, "output")
        u = per_signal("input_range", input_range, plant.inputs, "input")
        r = per_signal("reference_range", reference_range, controller.references, "reference")
        if min(y.min(), u.min()) <= 0 or r.min() < 0:
            raise InputError(
                "a range is zero or negative. Give the largest magnitude of each signal."
            )
        self._loops, self._outputs = as_count("loops", loops, MAX_LOOPS), plant.outputs
        self._unsent = r == 0
        options = Options(tolerance, scheme, mode, hide_gains, input_quantum, rekey_every)
        with one_thread():
            self._plan = plan_ranges(plant, controller, y, r, u, self._loops, options)
        self._stepper = EncryptedStepper(self._plan, remote)
        # One that is dropped unclosed must not keep its place on a server.
        self._finalizer = weakref.finalize(self, self._stepper.close)
        self.prepare()

    @property
    def plan(self) -> Plan:
        """The parameters, the error bound, and what the server sees."""
        return self._plan

    def prepare(self) -> None:
        """Do now all of the next step that needs no measurement. Optional: it shortens `step`."""
        self._stepper.prepare()

    def step(self, y: ArrayLike, r: ArrayLike = 0.0) -> Array:
        """Take this period's measurement and reference, and return its input.

        If `y`, `r` or the input that they lead to is out of range, `RangeError` is raised and the
        controller stays as it was. After a `LinkError` or a reply out of range it cannot go on.
        """
        outputs, references = (
            self._columns("y", y, self._outputs),
            self._columns("r", r, len(self._unsent)),
        )
        if references[self._unsent].any():
            raise InputError("a reference is not zero, but its range is. Give reference_range.")
        with np.errstate(over="ignore", invalid="ignore"):
            u = self._stepper.advance(outputs, references)
        return u.T if self._loops > 1 else u[:, 0]

    def close(self) -> None:
        """Tell the server, if there is one, and release the connection."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _columns(self, name: str, value: ArrayLike, width: int) -> Array:
        try:
            array = np.asarray(value, dtype=float)
            if array.size == self._loops * width and (width == 1 or self._loops == 1):
                return array.reshape(width, self._loops)
            if name == "r" or array.shape == (self._loops, width):
                return np.broadcast_to(array, (self._loops, width)).T
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"{name} does not fit. Give {width} number(s) for each of {self._loops} loop(s)."
        )
