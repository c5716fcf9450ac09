"""A rig's lines of text, each answered with an input: the controller's, or the safe one."""

import re
import reprlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import Array
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from encrypted_runtime.deployment.lines import LONGEST_LINE
from encrypted_runtime.link.errors import LinkError, SilenceError
from encrypted_runtime.link.remote import Remote
from encrypted_runtime.options import Tracing
from encrypted_runtime.plant_side.live import LiveController
from encrypted_runtime.plant_side.ranges import RangeError

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Each refusal tells a dishonest server something about the key, so it gets only so many.
MOST_REFUSALS = 3
_WAITING = Tracing()


class Bridge:
    """A fault leaves the controller and the reference as they were, for the next line to go on."""

    def __init__(self, controller: LiveController, safe_input: ArrayLike | None) -> None:
        rest, limits = controller.terminals.rest, controller.terminals.limits
        self._controller, self._rest, self._reference, self._refusals = controller, rest, rest.r, 0
        self._safe = rest.safe_input(limits, safe_input)
        self._safe_deviation = (self._safe - rest.u)[:, None]

    @property
    def absent(self) -> str | None:
        """Why the server did not answer at the start, if it did not."""
        return self._controller.absent

    @property
    def safe_line(self) -> str:
        return _text(self._safe)

    def answer(self, line: bytes) -> tuple[str, str | None]:
        """The line for the rig; and why, if it is the safe input."""
        try:
            u, fault = self._step(line), self._controller.stepper.fault
            return _text(self._safe if fault else u), fault
        except (InputError, RangeError, LinkError) as error:
            # A rate limit counts from what the rig was given.
            self._controller.applied, reason = self._safe_deviation, str(error).rstrip(".")
            if self._controller.stepper.in_step and not isinstance(error, SilenceError):
                self._refusals += 1
            return self.safe_line, reason

    def prepare(self) -> None:
        """Use the time until the next line."""
        self._controller.stepper.resume()
        self._controller.stepper.prepare()

    def _step(self, line: bytes) -> Array:
        if len(line) > LONGEST_LINE:
            raise InputError(f"it is longer than {LONGEST_LINE} bytes. End each with a newline")
        text = line.decode("utf-8-sig", "replace").strip()
        if text.lower() == "reset":
            self._controller.reset()
            self._controller.applied, self._refusals = self._safe_deviation, 0
            return self._safe
        if self._refusals >= MOST_REFUSALS:
            raise InputError(
                f"{self._refusals} replies were refused, so the server is no longer asked. Check "
                "it and the ranges, and then send the line 'reset'"
            )
        y, r, applied, *more = [*text.split(";"), "", ""]
        if len(more) > 2:
            raise InputError("it has over three parts. Send measurements;references;applied inputs")
        outputs = _numbers(y, len(self._rest.y), "measurement")
        reference = _numbers(r, len(self._rest.r), "reference") if r.strip() else self._reference
        last = _numbers(applied, len(self._rest.u), "applied input") if applied.strip() else None
        self._controller.stepper.resume()
        u = self._controller.step(outputs, reference, last)
        self._reference = reference
        return u


@contextmanager
def open_bridge(
    folder: PathLike,
    remote: Remote,
    options: Tracing = _WAITING,
    warn: Callable[[str], None] = lambda _: None,
) -> Iterator[Bridge]:
    """For a provisioned folder, whether or not its server is up yet."""
    links = cache(remote.open_link)
    with closing(
        LiveController.provisioned(folder, links, options, warn, wait=False)
    ) as controller:
        # Finding out why a server is silent takes time that a rig's answer does not have.
        links().explains = False
        yield Bridge(controller, options.safe_input)


def _numbers(text: str, count: int, kind: str) -> Array:
    words = [word.strip() for word in text.split(",")]
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise InputError(
                f"the {kind} {reprlib.repr(word)} is not a number. Write it as -1.5e-3"
            )
    if len(words) != count:
        raise InputError(
            f"it has {len(words)} {kind}(s). Send {count}, with commas between them and a point "
            "for decimals"
        )
    return np.array(words, float)


def _text(u: Array) -> str:
    return ",".join(map(repr, u.tolist()))
