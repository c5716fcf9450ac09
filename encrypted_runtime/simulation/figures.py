"""The signals and figures of a run."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.growing_file import GrowingFile
from encrypted_runtime.loop.conditions import Conditions
from encrypted_runtime.network.verdict import NetworkVerdict
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.plant_side.timing import Timing
from encrypted_runtime.simulation.waiting import Waiting
from plants import Plant
from synthesis import Controller

_QUICKER = {"bfv": "use CKKS", "ckks": "relax the tolerance", "stream": "use a faster computer"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory:
    """One closed loop, a row a step. `x`, the plant's state, is there if it was asked for."""

    y: Array
    u: Array
    x: Array | None = None


@dataclass(frozen=True, kw_only=True)
class AttackOutcome:
    """When the first reply was changed, and when the plant side stopped; None for never."""

    kind: str
    began_s: float | None
    caught_s: float | None

    def __str__(self) -> str:
        if self.began_s is None:
            return f"{self.kind}; it never began"
        end = "never caught" if self.caught_s is None else f"caught at {self.caught_s:.6g} s"
        return f"{self.kind} from {self.began_s:.6g} s; {end}"


@dataclass(frozen=True, eq=False)
class Details:
    """What the plots, the report and the files need beyond a run's public figures.

    `step_errors` is None if they can be read off the trajectories. With a trajectory `file`, the
    rows may be only an outline, whose steps are then in `outline`. `compared` holds the same attack
    under each set-up, by its name. A real link leaves its `delays_s`, and if the plant was
    `waiting` for it, what that means.
    """

    conditions: Conditions
    step_errors: Array | None
    file: GrowingFile | None
    outline: Array | None
    remarks: tuple[str, ...]
    delays_s: Array | None
    waiting: Waiting | None
    compared: tuple[tuple[str, "RunRecord"], ...] = ()

    def times(self, rows: Array) -> Array:
        return self._steps(rows) * self.conditions.plant.dt

    def reference(self, rows: Array) -> Array:
        return self.conditions.reference.at(self._steps(rows)) + self.conditions.rest.r

    def _steps(self, rows: Array) -> Array:
        return rows if self.outline is None else self.outline[rows]


@dataclass(frozen=True, eq=False, kw_only=True)
class RunRecord:
    """All of a `Run` but its pictures, which are drawn from this. `Run` documents the fields."""

    plant: Plant = field(repr=False)
    controller: Controller = field(repr=False)
    plan: Plan
    loops: int
    steps: int
    encrypted: Trajectory = field(repr=False)
    plain: Trajectory = field(repr=False)
    original: Trajectory | None = field(repr=False)
    envelope: tuple[Trajectory, Trajectory] | None = field(repr=False)
    step_ms: Timing
    latency_ms: Timing
    bytes_sent: int
    bytes_received: int
    resends: int
    rebuilds: int
    key_changes: int
    missed_deadlines: int | None
    unbounded: str | None
    stopped: str | None
    max_input_error: float
    max_output_gap: float
    saturated_steps: int
    actual_plant: Plant | None = field(repr=False)
    attack: AttackOutcome | None
    network: NetworkVerdict | None
    age: Array | None = field(repr=False)
    details: Details = field(repr=False)

    @property
    def t(self) -> Array:
        """The time of each row of the trajectories, in seconds."""
        return self.details.times(np.arange(len(self.encrypted.u)))

    @property
    def reference(self) -> Array:
        """The reference at those times."""
        return self.details.reference(np.arange(len(self.encrypted.u)))

    @property
    def input_error_bound(self) -> float | None:
        """The bound on `max_input_error`, computed before the run; None if it does not apply."""
        return None if self.unbounded else self.plan.error_bound

    @property
    def failure(self) -> str | None:
        """Why the run did not succeed, or None. It may have been stopped, have missed the
        tolerance, or not be stable on its link.

        What a simulated attack does to the error is the run's finding, and no failure.
        """
        waiting, network = self.details.waiting, self.network
        # Only a run in real time is a test of its link.
        if not self.stopped and waiting and self.missed_deadlines is not None and waiting.falls:
            return waiting.finding
        if not self.stopped and network and network.failure:
            return network.failure
        attacked = self.attack is not None and self.attack.began_s is not None
        if self.stopped or attacked or self.max_input_error <= self.plan.tolerance:
            return self.stopped
        return (
            f"the error in u reached {self.max_input_error:.3g}, above the tolerance of "
            f"{self.plan.tolerance:.3g}. No bound applies, because {self.unbounded}. A tighter "
            "tolerance gives finer encryption, which may bring the error down to what you need."
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Plain sentences on what the figures do not promise."""
        notes, period_ms = list(self.details.remarks), 1e3 * self.plant.dt
        waiting = self.details.waiting
        notes[:0] = [waiting.finding] if waiting and waiting.finding else []
        notes += self.network.warnings if self.network else ()
        if self.unbounded:
            notes.append(
                f"the error bound does not apply, because {self.unbounded}. Only the measured "
                "error is reported"
                + (
                    ", and it is above the tolerance."
                    if self.max_input_error > self.plan.tolerance
                    else "."
                )
            )
        if self.unbounded and self.plan.distrust_server:
            notes.append(
                "distrust_server still holds each input to the control law, but for the same "
                "reason the tolerance is not guaranteed."
            )
        if self.attack and self.attack.began_s is not None and not self.stopped:
            notes.append(
                f"the attack was never caught. It moved u by up to {self.max_input_error:.3g}, and "
                f"y by up to {self.max_output_gap:.3g}; the bound is an honest server's."
            )
        if self.step_ms.p99 > period_ms and waiting:
            notes.append(
                f"the sampling period of {period_ms:.3g} ms cannot be kept over the link to "
                f"{waiting.address}: one step in a hundred takes {self.step_ms.p99:.3g} ms or "
                "more. Give a deadline, so that steps do not wait, or sample more slowly."
            )
        elif self.step_ms.p99 > period_ms:
            notes.append(
                f"the sampling period of {period_ms:.3g} ms cannot be kept on this machine: one "
                f"step in a hundred takes {self.step_ms.p99:.3g} ms or more. Sample more slowly, "
                f"or {_QUICKER[self.plan.scheme]}."
            )
        if self.missed_deadlines:
            notes.append(
                f"deadlines were missed: {self.missed_deadlines:,} period(s) passed without a new "
                f"input, in {self.steps:,} steps."
            )
        return tuple(notes)

    def summary(self) -> dict[str, Any]:
        """The figures of the run as plain values: the contents of ``summary.json``."""
        shown = [
            "scheme",
            "mode",
            "hide_gains",
            "generic",
            "hide_state_matrix",
            "monitor",
            "verified",
            "distrust_server",
            "ring_degree",
            "modulus_bits",
            "security_bits",
        ]
        return {
            "format": "cipherloop-summary",
            "version": 1,
            "plant": self.plant.name,
            "actual_plant": self.actual_plant and self.actual_plant.name,
            "controller": self.controller.name,
            "controller_order": self.controller.order,
            "dt": self.plant.dt,
            "steps": self.steps,
            "loops": self.loops,
            "stopped": self.stopped,
            "failure": self.failure,
            "warnings": list(self.warnings),
            "max_input_error": self.max_input_error,
            "input_error_bound": self.input_error_bound,
            "tolerance": self.plan.tolerance,
            "worst_case_error": None if self.unbounded else self.plan.worst_case_error,
            "attack": self.attack and asdict(self.attack),
            "max_output_gap": self.max_output_gap,
            "saturated_steps": self.saturated_steps,
            "step_ms": asdict(self.step_ms),
            "latency_ms": asdict(self.latency_ms),
            "bytes_per_step": self.bytes_sent + self.bytes_received,
            "bytes_sent_per_step": self.bytes_sent,
            "bytes_received_per_step": self.bytes_received,
            "resends": self.resends,
            "rebuilds": self.rebuilds,
            "key_changes": self.key_changes,
            "missed_deadlines": self.missed_deadlines,
            **({"network": self.network.summary()} if self.network else {}),
            **({"link": self.details.waiting.summary()} if self.details.waiting else {}),
            "encryption": {key: getattr(self.plan, key) for key in shown}
            | {"hidden": list(self.plan.hidden), "visible": list(self.plan.visible)},
        }
