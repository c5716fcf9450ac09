"""The files that a run leaves."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from cipherloop_core.atomic import PathLike, replacing, write_error, write_text
from cipherloop_core.errors import InputError
from cipherloop_core.formats.documents import read_document, write_document
from cipherloop_core.growing_file import stamp
from encrypted_runtime import Run
from encrypted_runtime.network.trace import TRACE_FILE, TRACE_HEADER, trace_lines
from encrypted_runtime.simulation.trajectory_file import header, lines
from synthesis import Controller, Design, load_controller, save_controller

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRAJECTORY = "trajectory.csv"
_SUMMARY, _PLOT, _REPORT = "summary.json", "run.png", "report.html"
_CONTROLLER = "integer-controller.json"
_ROWS_AT_ONCE = 2048


def save_run(run: Run, folder: PathLike, design: Design | None = None) -> None:
    """Write ``trajectory.csv``, ``summary.json``, ``run.png`` and ``report.html``, each atomically.

    With the `design` that made the controller, the report compares it with that design's baseline,
    and ``integer-controller.json`` is written too. An earlier run's files go as the first one
    comes. A run over a real link also writes ``delays.csv``. Any other leaves that file, as it may
    be replaying it.
    """
    from scenarios.report.page import report_html

    folder, failures = Path(folder), []
    if run.details.file and run.details.file.stamp != stamp(run.details.file.path):
        raise InputError(
            f"{run.details.file.path} has changed since this run wrote it. Give each run a "
            "trajectory_file of its own."
        )
    if run.details.file is None or os.path.realpath(run.details.file.path) != os.path.realpath(
        folder / TRAJECTORY
    ):
        with replacing(folder / TRAJECTORY) as file:
            _write_trajectory(run, file)
            file.flush()
            _clear(folder, run.controller)
    else:
        _clear(folder, run.controller)
    writes: list[Callable[[], None]] = [
        lambda: write_document(folder / _SUMMARY, run.summary()),
        *([partial(save_controller, design, folder / _CONTROLLER)] if design else []),
        *(
            [partial(_write_delays, run, folder / TRACE_FILE)]
            if run.details.delays_s is not None
            else []
        ),
        lambda: save_figure(run.plot(), folder / _PLOT),
        lambda: write_text(folder / _REPORT, report_html(run, design)),
    ]
    for write in writes:
        try:
            write()
        except InputError as error:
            failures.append(error)
    if failures:
        raise failures[0]


def begin_run(folder: Path, design: Design | None, given: Controller | None) -> None:
    """Make `folder` this run's, before its trajectory is written there."""
    _clear(folder, given, TRAJECTORY)
    if design:
        # It is written again at the end, where a failure is reported.
        with suppress(InputError):
            save_controller(design, folder / _CONTROLLER)


def _clear(folder: Path, controller: Controller | None, *more: str) -> None:
    """Remove an earlier run's files. A controller stays if it is this run's too, or was not that
    one's.
    """
    names = [_SUMMARY, _REPORT, _PLOT, *more]
    with suppress(InputError):
        stored = load_controller(folder / _CONTROLLER)
        own = filter(None, (controller, controller and controller.original))
        if _was_run(folder, stored) and not any(
            np.array_equal(stored.G, c.G) and np.array_equal(stored.F, c.F) for c in own
        ):
            names.append(_CONTROLLER)
    for name in names:
        try:
            if (folder / name).is_file():
                (folder / name).resolve().unlink()
        except OSError as error:
            raise write_error(folder / name, error) from error


def _was_run(folder: Path, stored: Controller) -> bool:
    if not (folder / _SUMMARY).exists():
        # A run that was killed leaves no summary.
        return (folder / TRAJECTORY).exists()
    summary = read_document(folder / _SUMMARY)
    return (summary.get("controller"), summary.get("controller_order")) == (
        stored.name,
        stored.order,
    )


def save_figure(figure: "Figure", path: PathLike) -> None:
    from encrypted_runtime.simulation.plots import png_bytes

    with replacing(path) as file:
        file.write(png_bytes(figure))


def plot_design(design: Design) -> "Figure":
    """Draw a design's closed-loop poles, sensitivity and step response, beside its baseline's."""
    from scenarios.report.loop_plots import design_figure

    return design_figure(design)


def _write_delays(run: Run, path: Path) -> None:
    assert run.details.delays_s is not None
    with replacing(path) as file:
        file.write(TRACE_HEADER + trace_lines(0, run.details.delays_s))


def _write_trajectory(run: Run, file: BinaryIO) -> None:
    if run.details.file:
        with run.details.file.path.open("rb") as written:
            shutil.copyfileobj(written, file)
        return
    loops = [loop for loop in (run.encrypted, run.plain, run.original) if loop]
    file.write(header(run.plant, len(loops), run.age is not None))
    for start in range(0, run.steps, _ROWS_AT_ONCE):
        parts = [part[start : start + _ROWS_AT_ONCE] for loop in loops for part in (loop.y, loop.u)]
        ages = None if run.age is None else run.age[start : start + _ROWS_AT_ONCE].tolist()
        file.write(lines(start, run.plant.dt, np.hstack(parts), ages))
