"""Step a run's loops together, and gather their rows and the figures over all of them."""

import math
from time import monotonic
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array, frozen
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from cipherloop_core.growing_file import GrowingFile
from cipherloop_core.interrupts import uninterrupted
from encrypted_runtime.loop.conditions import LATE, Conditions
from encrypted_runtime.loop.stepping import Loop
from encrypted_runtime.simulation.figures import Details, Trajectory
from encrypted_runtime.simulation.row_memory import AllRows, Outline
from encrypted_runtime.simulation.trajectory_file import header, lines

_MOST_NUMBERS = 2**29
# Steps are gathered until they are so many numbers or so old, and are then worked on together.
_CHUNK_NUMBERS, _CHUNK_S = 2**15, 0.25


def require_recordable(conditions: Conditions, loops: int, states: bool) -> None:
    """`loops` counts the encrypted one and its baselines."""
    c, plant = conditions, conditions.plant
    if states and c.nonlinear and not c.nonlinear.shows_states:
        raise InputError("an FMU that is only stepped has no states to record. Leave that out.")
    width = plant.outputs + plant.inputs + plant.order * states
    if (numbers := c.steps * (loops + 2 * (c.loops > 1)) * width) > _MOST_NUMBERS:
        raise InputError(
            f"{c.steps:,} steps would record {numbers * 8 / 2**30:.0f} GiB, above the "
            f"limit of {_MOST_NUMBERS * 8 // 2**30} GiB. Run fewer steps."
        )


def _with_state(loop: Loop) -> tuple[Array, ...]:
    state = loop.state
    return *loop.step(), state


class Lockstep:
    """Steps the loops together: the encrypted one, its baseline, and last the user's own.

    `error` is the largest distance between the first two's inputs before any limit. For each
    output, `gaps` is the largest distance to the last loop's, `late_gaps` the same in the last
    tenth of the run, `reach` how far the last loop's got from rest, and `early_reach` the same
    before the last tenth.

    The baselines go up to `lead` steps at a time, which is faster as their code then stays in
    cache. With no lead they follow instead, and take their inputs' ages from a real link.
    """

    def __init__(
        self,
        conditions: Conditions,
        loops: list[Loop],
        states: bool,
        path: PathLike | None,
        lead: int,
    ) -> None:
        plant, rest = conditions.plant, conditions.rest
        self._loops, self._states, self._conditions = loops, states, conditions
        self._rest = np.concatenate([rest.y, rest.u, rest.x[: plant.order * states]])
        self._fleet, width = conditions.loops > 1, len(self._rest)
        length = max(_CHUNK_NUMBERS // (len(loops) * width * conditions.loops), 1)
        self._chunk = np.empty((length, len(loops), width, conditions.loops))
        self._errors: list[float] = []
        self._ages: list[int] | None = [] if conditions.channel else None
        # The baseline's wanted inputs at the steps that it is ahead, the next one last.
        self._ahead, self._lead = list[Array](), lead
        # Otherwise the errors can be read off the trajectories.
        self._keeps_errors = bool(self._fleet or conditions.limits or rest.u.any() or path)
        columns = (
            (len(loops) + 2 * self._fleet) * width + self._keeps_errors + bool(conditions.channel)
        )
        self._store = Outline(columns) if path else AllRows(conditions.steps, columns)
        self._file = (
            GrowingFile(path, header(plant, len(loops), bool(conditions.channel))) if path else None
        )
        self._flushed, self._due, self.error = 0, 0.0, 0.0
        self.gaps, self.late_gaps, self.reach, self.early_reach = np.zeros((4, plant.outputs))
        # This waits for plants that are still starting, so that the first step need not.
        for loop in loops:
            _ = loop.state

    @property
    def steps(self) -> int:
        return self._flushed + len(self._errors)

    def step(self) -> float:
        """Returns this step's error."""
        if self._lead and not self._ahead:
            self._step_baselines(self._lead)
        loop = self._loops[0]
        np.concatenate(
            _with_state(loop) if self._states else loop.step(),
            out=self._chunk[len(self._errors), 0],
        )
        if not self._lead:
            self._step_baselines(1)
        if self._ages is not None:
            self._ages.append(self._loops[0 if self._lead else 1].age)
        apart = loop.wanted - self._ahead.pop()
        error = abs(apart.item()) if apart.size == 1 else float(np.abs(apart).max())
        # A baseline that has diverged to NaN is infinitely far away.
        self._errors.append(error := math.inf if math.isnan(error) else error)
        if len(self._errors) == len(self._chunk) or monotonic() > self._due:
            self._flush()
        return error

    def close(self) -> None:
        try:
            self._flush()
        finally:
            for loop in self._loops:
                loop.close()
            if self._file:
                self._file.close()

    def figures(self, **details: Any) -> dict[str, Any]:
        """The fields of a `Run` that come from here, with these further `details`."""
        (rows, steps), c, width = self._store.kept(), self._conditions, len(self._rest)
        ages = None if self._ages is None else frozen(rows[:, -1].astype(int))
        rows = rows if ages is None else rows[:, :-1]
        kept, cuts = [], np.cumsum([c.plant.outputs, c.plant.inputs])
        for start in range(0, rows.shape[1] - self._keeps_errors, width):
            y, u, x = np.split(rows[:, start : start + width], cuts, axis=1)
            kept.append(Trajectory(y=y, u=u, x=x if self._states else None))
        errors = rows[:, -1] if self._keeps_errors else None
        return {
            "loops": c.loops,
            "steps": self.steps,
            "encrypted": kept[0],
            "plain": kept[1],
            "original": kept[2] if len(self._loops) > 2 else None,
            "envelope": (kept[-2], kept[-1]) if self._fleet else None,
            "max_input_error": self.error,
            "max_output_gap": float(self.gaps.max()),
            "saturated_steps": self._loops[0].saturated_steps,
            "details": Details(c, errors, self._file, steps, **details),
            "age": ages,
        }

    def _step_baselines(self, count: int) -> None:
        first = len(self._errors)
        for row in self._chunk[first : first + min(count, self._conditions.steps - self.steps)]:
            for loop, own in zip(self._loops[1:], row[1:], strict=True):
                np.concatenate(_with_state(loop) if self._states else loop.step(), out=own)
            self._ahead.append(self._loops[1].wanted)
        self._ahead.reverse()

    @uninterrupted()
    @np.errstate(over="ignore", invalid="ignore")
    def _flush(self) -> None:
        c, count, first = self._conditions, len(self._errors), self._flushed
        chunk = self._chunk[:count].copy()
        self._chunk[: len(self._ahead)] = self._chunk[count : count + len(self._ahead)]
        own = chunk[:, -1, : c.plant.outputs]
        gaps = np.nan_to_num(np.abs(chunk[:, 0, : c.plant.outputs] - own), True, np.inf, np.inf)
        late, sizes = max(int(LATE * c.steps) - first, 0), abs(own)
        figures = self.gaps, self.late_gaps, self.reach, self.early_reach
        for figure, values in zip(figures, (gaps, gaps[late:], sizes, sizes[:late]), strict=True):
            np.maximum(figure, values.max(axis=(0, 2), initial=0), out=figure)
        rows = chunk[..., 0]
        if self._fleet:
            rows = np.hstack([rows, chunk[:, :1].min(axis=3), chunk[:, :1].max(axis=3)])
        rows, errors = rows + self._rest, self._errors
        flat = rows.reshape(count, rows.shape[1] * rows.shape[2])
        ages, self._ages = self._ages, None if self._ages is None else []
        more: list[Any] = [*[errors] * self._keeps_errors, *([] if ages is None else [ages])]
        self._store.add(np.column_stack([flat, *more]) if more else flat)
        self.error, self._flushed, self._errors = max([self.error, *errors]), first + count, []
        self._due = monotonic() + _CHUNK_S
        if self._file:
            shown = rows[:, : len(self._loops), : c.plant.outputs + c.plant.inputs]
            shown = shown.reshape(count, shown.shape[1] * shown.shape[2])
            self._file.append(lines(first, c.plant.dt, shown, ages))
