"""A rig's lines of text, each answered with an input: the controller's, or the safe one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from encrypted_runtime.deployment.wording import Numerals, Reading, read_numbers, split_tag
from encrypted_runtime.link.errors import LinkError, SilenceError
from encrypted_runtime.link.remote import Remote
from encrypted_runtime.loop.limits import SafeChoice, SafeInput
from encrypted_runtime.options import Tracing
from encrypted_runtime.plant_side.live import LiveController
from encrypted_runtime.plant_side.ranges import RangeError
from encrypted_runtime.plant_side.refusals import MOST_REFUSALS
from encrypted_runtime.plant_side.starting import provisioned

FAULTS = (InputError, RangeError, LinkError)
_WAITING = Tracing()


@dataclass(frozen=True, eq=False)
class Exchange:
    """A line and its answer. `y` and `applied` are None if the line gave none."""

    y: Array | None
    r: Array
    u: Array
    applied: Array | None
    status: str
    age: int | None
    fault: str | None


class Successor(Protocol):
    def offer_step(self, bridge: "Bridge", reading: Reading) -> Array | None:
        """The input of a controller that has just taken the bridge over, if one has."""


class Bridge:
    """A fault leaves the controller and the reference as they were, for the next line to go on.

    `given` is the input that the rig has, as far as is known, and `latest` the last exchange.
    """

    latest: Exchange

    def __init__(self, controller: LiveController, safe_input: SafeChoice | None) -> None:
        self._safe_choice, self._reference = safe_input, controller.terminals.rest.r
        self._stored_choice: SafeChoice | None = None
        self.successor: Successor | None = None
        self.adopt(controller)
        self.given = self.safe.value

    @property
    def safe_line(self) -> str:
        return self.numerals.answer(None, self._safe_now(), "safe")

    def safe_under(self, controller: LiveController) -> SafeInput:
        """A provision that stores no safe input keeps the one that was chosen before."""
        stored = controller.terminals.stored_safe_input
        choices = (self._safe_choice, stored, self._stored_choice)
        return controller.terminals.safe(next((c for c in choices if c is not None), None))

    def adopt(self, controller: LiveController) -> None:
        self.safe, stored = self.safe_under(controller), controller.terminals.stored_safe_input
        self._stored_choice = self._stored_choice if stored is None else stored
        self.controller, self._refusals = controller, 0
        self.numerals = Numerals(controller.terminals, controller.program.tolerance)

    def answer(self, line: bytes) -> tuple[str, str | None]:
        """The line for the rig; and the fault, if there was one."""
        (tag, text), reading, fault, age = split_tag(line), None, None, None
        try:
            if text.lower() == "reset":
                self.controller.reset()
                u, self._refusals = None, 0
            else:
                reading = read_numbers(line, text, self.controller.terminals)
                u = self._step(reading)
                fault, age = self.controller.fault, self.controller.age
        except FAULTS as error:
            u, fault = None, str(error).rstrip(".")
            self._refusals += self.controller.stepper.in_step and self._was_refused(error)
        status = "safe" if u is None else self.controller.stepper.status
        if u is None or status == "safe":
            # A rate limit counts from what the rig was given.
            stepped, u = u is not None, self._safe_now()
            self.controller.overruled(u, stepped)
        self.given = u
        y, applied = (reading.y, reading.applied) if reading else (None, None)
        self.latest = Exchange(y, self._reference, u, applied, status, age, fault)
        return self.numerals.answer(tag, u, status), fault

    def last_answer(self, line: bytes) -> str:
        """The safe input, for a line that the bridge cannot serve at all."""
        return self.numerals.answer(split_tag(line)[0], self._safe_now(), "safe")

    def prepare(self) -> None:
        """Use the time until the next line."""
        self.controller.stepper.resume()
        self.controller.stepper.prepare()

    def _step(self, reading: Reading) -> Array:
        if reading.applied is not None and np.isfinite(reading.applied).all():
            self.given = self.controller.terminals.within_limits(reading.applied)
        reference = self._reference if reading.r is None else reading.r
        reading = Reading(reading.y, reference, reading.applied)
        u = self.successor.offer_step(self, reading) if self.successor else None
        if u is None:
            self._require_server()
            self.controller.stepper.resume()
            u = self.controller.step(reading.y, reference, reading.applied)
        self._reference = reference
        return u

    def _require_server(self) -> None:
        if (trouble := self.controller.trouble) and not isinstance(trouble, SilenceError):
            raise trouble
        if self._refusals >= MOST_REFUSALS:
            raise InputError(
                f"{self._refusals} replies were refused, so the server is no longer asked. Check "
                "it and the ranges, and then send the line 'reset'"
            )

    def _safe_now(self) -> Array:
        return self.given if self.safe.holds else self.safe.value

    @staticmethod
    def _was_refused(error: Exception) -> bool:
        return not isinstance(error, SilenceError | InputError)


def start_controller(
    folder: PathLike, remote: Remote, options: Tracing, warn: Callable[[str], None]
) -> LiveController:
    """Whatever its server says, or fails to say, is its `trouble`."""
    links = cache(remote.open_link)
    controller = provisioned(folder, links, options, warn, wait=False, carry_on=True)
    # Finding out why a server is silent takes time that a rig's answer does not have.
    links().explains = False
    return controller


@contextmanager
def open_bridge(
    folder: PathLike,
    remote: Remote,
    options: Tracing = _WAITING,
    warn: Callable[[str], None] = lambda _: None,
) -> Iterator[Bridge]:
    """For a provisioned folder, whether or not its server is up yet."""
    controller, bridge = start_controller(folder, remote, options, warn), None
    try:
        yield (bridge := Bridge(controller, options.safe_input))
    finally:
        (bridge.controller if bridge else controller).close()
