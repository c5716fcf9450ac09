"""A real link under a loop: its pace, its record, and what its latency means for the plant."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.atomic import require_writable
from encrypted_runtime.link.pipeline import Pipeline
from encrypted_runtime.network.channel import checked_deadline, seconds_text
from encrypted_runtime.network.leeway import Leeway
from encrypted_runtime.network.trace import TraceFile
from encrypted_runtime.options import Pacing, Tracing
from encrypted_runtime.plant_side.link_trial import tried_link
from encrypted_runtime.plant_side.paced import Pace, PacedStepper, on_the_beat
from encrypted_runtime.plant_side.stepper import RESTARTED, EncryptedStepper
from encrypted_runtime.plant_side.terminals import Terminals

# The usual latency is looked at once in so many steps. After the first ones a fast loop, which has
# little time to spare, is looked at only this often.
_LOOK_EVERY, _FIRST_STEPS, _LOOK_EVERY_S = 8, 200, 1.0


def pace_of(
    options: Pacing, terminals: Terminals, period_s: float | None, first: Array | None = None
) -> Pace | None:
    """None with no deadline. Until an input arrives, it gives `first` or else the safe input."""
    if not options.deadline_s:
        return None
    rest, limits, loops = terminals.rest, terminals.limits, terminals.loops
    chosen = terminals.safe(options.safe_input)
    safe = np.repeat((chosen.value - rest.u)[:, None], loops, axis=1)
    missing = rest.zero_input(limits, loops) if options.on_missing == "zero" else None
    deadline_s = checked_deadline(options.deadline_s, period_s or options.deadline_s)
    return Pace(period_s, deadline_s, safe if first is None else first, safe, chosen.holds, missing)


class RealLink:
    """For a loop that someone else steps. `warn` gets each of the `warnings` when it is first due,
    and `on_delay` each step's delay. `fault` is the latest step's, if it did not affect the input.

    A folder that release 0.2.0 provisioned has no `leeway`.
    """

    _stepper: EncryptedStepper

    def __init__(
        self,
        options: Tracing,
        terminals: Terminals,
        leeway: Leeway | None,
        warn: Callable[[str], None],
    ) -> None:
        self.period_s = leeway.period_s if leeway else None
        self.pace = pace_of(options, terminals, self.period_s)
        if options.delays_file:
            require_writable(Path(options.delays_file).parent)
        self.on_delay: Callable[[float], None] | None = None
        self._leeway, self._warn, self._steps, self._path = leeway, warn, 0, options.delays_file
        self._trace: TraceFile | None = None
        self.warnings: dict[str, str] = {}
        self.fault: str | None = None
        self._restarts, self._looked_at = 0, 0.0

    def driving(self, stepper: EncryptedStepper) -> EncryptedStepper | PacedStepper:
        """What the loop is to step. It is refused if it could not keep its period."""
        self._stepper, session = stepper, stepper.session
        if self.pace and isinstance(session, Pipeline) and session.is_ready:
            step_s, narrow = tried_link(stepper, self.period_s)
            self._consider(step_s, {"bandwidth": narrow} if narrow else {})
        if self.pace and isinstance(session, Pipeline) and not self.period_s:
            checked_deadline(self.pace.deadline_s, session.timeout_s / 2, "half the timeout is")
        if self._path and not self._trace:
            self._trace = TraceFile(self._path)
            self.on_delay = self._trace.add
        stepper.record = lambda delay_s: self.on_delay(delay_s) if self.on_delay else None
        return PacedStepper(stepper, self.pace) if self.pace else stepper

    @property
    def latency_s(self) -> float:
        """The usual one of late."""
        return statistics.median(self._stepper.latency.recent.copy() or [0.0])

    def after_a_step(self, driven: EncryptedStepper | PacedStepper) -> None:
        self._steps, restarts = self._steps + 1, self._stepper.restarts
        self.fault, self._restarts = RESTARTED if restarts > self._restarts else None, restarts
        if self.fault:
            self.warnings["session"] = f"{self.fault}."
            self._warn(self.warnings["session"])
        if self._steps % _LOOK_EVERY or len(self._stepper.latency.recent) < 3:
            return
        if self._steps > _FIRST_STEPS and time.monotonic() < self._looked_at + _LOOK_EVERY_S:
            return
        self._looked_at = time.monotonic()
        notes, beat_s = {}, driven.beat_s if isinstance(driven, PacedStepper) else None
        if beat_s and self.period_s and not on_the_beat(beat_s, self.period_s):
            notes["beat"] = (
                f"the samples come every {seconds_text(beat_s)}, but the controller was made for a "
                f"period of {seconds_text(self.period_s)}. Keep that period, or drop the deadline."
            )
        self._consider(self.latency_s, notes)

    def close(self) -> None:
        if self._trace:
            self._trace.file.close()

    def _consider(self, latency_s: float, notes: dict[str, str]) -> None:
        pace, leeway = self.pace, self._leeway
        notes |= leeway.warnings(latency_s, pace.deadline_s if pace else None) if leeway else {}
        if pace and self._stepper.waits and latency_s > (pace.period_s or pace.deadline_s):
            notes["way back"] = (
                "in re-encrypting mode each step waits for the way back, so the loop cannot step "
                f"faster than its round trip of {seconds_text(latency_s)}. Sample more slowly than "
                "that, or use recursive mode."
            )
        if self._trace and self._trace.file.failure:
            notes["trace"] = f"the record of delays has ended: {self._trace.file.failure}"
        for subject in notes.keys() - self.warnings.keys():
            self.warnings[subject] = notes[subject]
            self._warn(notes[subject])
