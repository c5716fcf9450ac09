"""An encrypted controller for the user's own loop."""

import logging
from typing import Literal, Self

from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from cipherloop_core.options import constructing
from encrypted_runtime.link.link import Link
from encrypted_runtime.link.remote import Remote
from encrypted_runtime.options import Stepping, Tracing
from encrypted_runtime.planning.plan import Plan, plan_of
from encrypted_runtime.plant_side.starting import planned, provisioned
from encrypted_runtime.plant_side.takeover import Moment

_log = logging.getLogger("cipherloop")


class EncryptedController:
    """A controller that runs on ciphertexts under a fresh key: ``u = controller.step(y, r)``.

    The bound in `plan` holds for any number of steps, as long as the real plant behaves as `plant`
    does and the actuator follows. A signal outside its range raises `RangeError`; it never wraps.
    With several `loops`, signals have a row for each loop.
    """

    @constructing(Stepping)
    def __init__(self, options: Stepping) -> None:
        self._live = planned(options, _log.warning)

    @classmethod
    def from_provisioned(
        cls,
        folder: PathLike,
        remote: Remote | str,
        *,
        wait: bool = True,
        deadline_s: float | None = None,
        on_missing: Literal["hold", "zero"] = "hold",
        safe_input: ArrayLike | Literal["hold"] | None = None,
        delays_file: PathLike | None = None,
    ) -> Self:
        """Start from the ``plant`` folder of `provision`, with the server that has the other one.

        `remote` may be just its address. After its first step it takes `applied` only with limits.
        Without `wait` it is made even if the server is away, and its steps fail until that is up.
        The other keywords are those of the class.
        """
        options = Tracing(
            deadline_s=deadline_s,
            on_missing=on_missing,
            safe_input=safe_input,
            delays_file=delays_file,
        )

        def open_link() -> Link:
            return (remote if isinstance(remote, Remote) else Remote(remote, folder)).open_link()

        self = cls.__new__(cls)
        self._live = provisioned(folder, open_link, options, _log.warning, wait)
        return self

    @property
    def plan(self) -> Plan:
        """The parameters, the error bound, and what the server sees."""
        return plan_of(self._live.program)

    @property
    def age(self) -> int:
        """How many steps old the newest input is. It is 0 with no deadline and no network."""
        return self._live.age

    @property
    def fault(self) -> str | None:
        """With a deadline: why the last step gave the safe input, if it did."""
        return self._live.stepper.fault

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a real link's latency means for the plant. Each is also logged when it is found."""
        return tuple(self._live.link.warnings.values()) if self._live.link else ()

    def prepare(self) -> None:
        """Do now all of the next step that needs no measurement. Optional: it shortens `step`."""
        self._live.stepper.prepare()

    def step(
        self, y: ArrayLike, r: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> Array:
        """Take this period's measurement and reference, and return its input, within the limits.

        `applied` is the input that really reached the plant in the step before, if it was not the
        one returned: an operator's, say, in manual mode. At the first step, or the first after
        `reset`, it starts the controller at rest there, which takes a running plant over with no
        bump. A controller that was given no limits plans anew when it first gets one, which takes
        as long as making it did.

        If a signal is out of range, or the reply is refused, `RangeError` is raised and the
        controller stays as it was. After a refused reply or a `LinkError`, call `resume` to go on.

        With `deadline_s` it returns by then, with the newest input that has arrived. A silent
        server then raises nothing: after the timeout it gives the safe input, and `fault` says so.
        """
        return self._live.step(y, r, applied)

    def take_over(self, running: "EncryptedController") -> None:
        """Go on from the other controller's latest steps, with no bump. Then step only this one."""
        if not (history := running.history()):
            raise InputError("that controller has made no step. Give applied at the first step.")
        self._live.succeed([Moment(*(part.T for part in step)) for step in history])

    def history(self) -> list[tuple[Array, Array, Array]]:
        """The `y`, `r` and `u` of the latest steps, oldest first, each with a row for each loop."""
        return [(y.T, r.T, u.T) for y, r, u in self._live.history()]

    def resume(self) -> None:
        """After a failed step, go on from the last good one. The server's state is rebuilt."""
        self._live.stepper.resume()

    def reset(self) -> None:
        """Go on from the controller's initial state."""
        self._live.reset()

    def close(self) -> None:
        """Tell the server, if there is one, and release the connection."""
        self._live.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
