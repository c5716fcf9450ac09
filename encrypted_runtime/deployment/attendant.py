"""A bridge at work: it sends each answer, keeps the record, and lets the controller be changed."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from cipherloop_core.formats.schema import as_choice
from encrypted_runtime.deployment.bridge import Bridge, open_bridge, start_controller
from encrypted_runtime.deployment.lines import LONGEST_LINE
from encrypted_runtime.deployment.record import RigRecord, reserved, set_earlier_aside
from encrypted_runtime.deployment.retuning import Retuner
from encrypted_runtime.deployment.wording import LINE_ENDS, Numerals
from encrypted_runtime.link.errors import SilenceError
from encrypted_runtime.link.remote import Remote
from encrypted_runtime.network.channel import seconds_text
from encrypted_runtime.options import Tracing
from encrypted_runtime.plant_side.live import LiveController


@dataclass(frozen=True)
class Framing:
    """Spaces before the line's `end` make every answer up to the `width`, if there is one."""

    end: bytes
    width: int | None

    @classmethod
    def of(cls, line_end: str, width: int | None) -> "Framing":
        if width is not None and not 0 < width <= LONGEST_LINE:
            raise InputError(f"the width is {width}. Give a number of bytes up to {LONGEST_LINE}.")
        return cls(LINE_ENDS[as_choice("line end", line_end, LINE_ENDS)], width)

    def require_room(self, controller: LiveController, safe: Array) -> None:
        program, terminals = controller.program, controller.terminals
        reach = abs(program.ports.output) @ program.ranges[program.layout.channels :]
        largest = np.maximum(abs(terminals.rest.u) + reach, abs(safe))
        needed = Numerals(terminals, program.tolerance).longest(largest) + len(self.end)
        if self.width and self.width < needed:
            raise InputError(
                f"an answer can take {needed} bytes, not {self.width}. Give that width or more."
            )

    def __call__(self, answer: str) -> bytes:
        return answer.encode().ljust((self.width or 0) - len(self.end)) + self.end


class Attendant:
    def __init__(
        self,
        bridge: Bridge,
        record: RigRecord,
        framing: Framing,
        about: dict[str, Any],
        warnings: "_Warnings",
    ) -> None:
        self._bridge, self._record, self._framing = bridge, record, framing
        self._about, self._warnings, self._rated = about, warnings, (perf_counter(), 0)

    def serve(self, line: bytes, send: Callable[[bytes], None]) -> None:
        """The line gets exactly one answer, whatever is raised."""
        bridge, record, came_at, answer = self._bridge, self._record, perf_counter(), None
        try:
            answer, fault = bridge.answer(line)
            record.add(bridge.latest, came_at, perf_counter())
        finally:
            send(self._framing(answer or bridge.last_answer(line)))
        self.require_server()
        if fault:
            safe = f" Sent the safe input {bridge.safe_line}." * (bridge.latest.status == "safe")
            self._warnings.tell(f"line {record.lines}: {fault}.{safe}")
        if record.failure:
            self._warnings.add(f"the control goes on, but its record has ended: {record.failure}")
        bridge.prepare()

    def require_server(self) -> None:
        """Raise if it refused at the start, as asking it again would not help."""
        if (trouble := self._bridge.controller.trouble) and not isinstance(trouble, SilenceError):
            raise trouble

    def status(self) -> str:
        """The rate is that since the last call."""
        record, (then, lines) = self._record, self._rated
        self._rated = perf_counter(), record.lines
        latency = (
            seconds_text(median(record.latency.recent)) if record.latency.recent else "unknown"
        )
        return (
            f"{(record.lines - lines) / (self._rated[0] - then):.1f} lines/s, latency {latency}, "
            f"{record.statuses['held']:,} held, {record.faults.count:,} faults, now "
            f"{self._bridge.latest.status}"
        )

    def summary(self) -> dict[str, Any]:
        link, safe = self._bridge.controller.link, self._bridge.safe
        return (
            self._record.summary()
            | self._about
            | {
                "period_s": link and link.period_s,
                "safe_input": "hold" if safe.holds else safe.value.tolist(),
                "warnings": list(self._warnings.given),
            }
        )


class _Warnings:
    """Each is told once."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self.tell, self.given = tell, dict[str, None]()
        self._held_back: list[str] | None = []

    def add(self, text: str) -> None:
        if text not in self.given:
            self.given[text] = None
            (self.tell if self._held_back is None else self._held_back.append)(f"warning: {text}")

    def release(self) -> None:
        """Programs wait for the first message, which must be that the bridge is ready."""
        held_back, self._held_back = self._held_back or [], None
        for text in held_back:
            self.tell(text)


@contextmanager
def attending(
    remote: Remote,
    options: Tracing,
    framing: Framing,
    out: Path | None,
    tell: Callable[[str], None],
) -> Iterator[Attendant]:
    """For the provisioned folder that holds the `remote`'s keys."""
    warnings, folder = _Warnings(tell), remote.keys

    def start(new: str, address: str) -> LiveController:
        server = replace(remote, address=address, keys=new)
        controller = start_controller(new, server, options, warnings.add)
        try:
            framing.require_room(controller, bridge.safe_under(controller).value)
        except InputError:
            controller.close()
            raise
        return controller

    def on_change(old: LiveController, new: LiveController, name: str) -> None:
        assert old.link and new.link
        old.link.on_delay, new.link.on_delay = None, record.add_delay
        record.add_retune(name)
        for text in _doubts(bridge):
            warnings.add(text)

    with reserved(out), open_bridge(folder, remote, options, warnings.add) as bridge:
        controller, trouble = bridge.controller, bridge.controller.trouble
        assert controller.link
        framing.require_room(controller, bridge.safe.value)
        aside = set_earlier_aside(out) if out else None
        record = RigRecord(out, controller.terminals.rest)
        controller.link.on_delay = record.add_delay
        try:
            if trouble and not isinstance(trouble, SilenceError):
                tell(f"warning: it ends after one safe input, as {trouble}")
            else:
                safe = (
                    f"the last input, or with {bridge.safe_line} until there is one"
                    if bridge.safe.holds
                    else f"the safe input {bridge.safe_line}"
                )
                tell(f"ready; a fault is answered with {safe}")
                if trouble:
                    tell(f"warning: {trouble}")
            warnings.release()
            for text in _doubts(bridge):
                warnings.add(text)
            if aside:
                tell(f"note: the earlier record in {out} was moved to {aside}")
            about = {
                "folder": str(Path(folder).resolve()),
                "server": remote.address,
                "deadline_s": options.deadline_s,
            }
            with Retuner(bridge, folder, start, on_change, tell, warnings.add).watching():
                yield Attendant(bridge, record, framing, about, warnings)
        finally:
            # Closing the controller records the delays of the steps that are still under way.
            with closing(record):
                bridge.controller.close()


def _doubts(bridge: Bridge) -> Iterator[str]:
    controller = bridge.controller
    if doubt := bridge.safe.doubt:
        yield doubt
    if controller.link and not controller.link.period_s:
        leak = "its numbers give away the size of each gain, and " * (
            controller.program.thresholds is None
        )
        yield (
            f"this folder is from release 0.2.0: {leak}it holds no delay margin to judge the link "
            "by. Provision it anew, and delete it."
        )
