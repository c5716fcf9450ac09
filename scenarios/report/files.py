"""The files that a run leaves."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cipherloop_core.atomic import PathLike, replacing, write_text
from cipherloop_core.formats.documents import write_document
from encrypted_runtime import Run
from synthesis import Design, save_controller

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_AT_ONCE = 2048


def save_run(run: Run, folder: PathLike, design: Design | None = None) -> None:
    """Write ``trajectory.csv``, ``summary.json``, ``run.png`` and ``report.html``, each atomically.

    With the `design` that made the controller, the report compares it with that design's baseline,
    and ``integer-controller.json`` is written too.
    """
    from scenarios.report.page import report_html

    folder = Path(folder)
    _write_trajectory(run, folder / "trajectory.csv")
    write_document(folder / "summary.json", run.summary())
    if design:
        save_controller(design, folder / "integer-controller.json")
    save_figure(run.plot(), folder / "run.png")
    write_text(folder / "report.html", report_html(run, design))


def save_figure(figure: "Figure", path: PathLike) -> None:
    from encrypted_runtime.simulation.plots import png_bytes

    with replacing(path) as file:
        file.write(png_bytes(figure))


def plot_design(design: Design) -> "Figure":
    """Draw a design's closed-loop poles, sensitivity and step response, beside its baseline's."""
    from scenarios.report.loop_plots import design_figure

    return design_figure(design)


def _write_trajectory(run: Run, path: Path) -> None:
    loops = {"": run.encrypted, "_plain": run.plain, "_original": run.original}
    blocks = [
        (signal, suffix, getattr(trajectory, signal))
        for suffix, trajectory in loops.items()
        if trajectory is not None
        for signal in "yu"
    ]
    names = [f"{s}{i + 1}{suffix}" for s, suffix, values in blocks for i in range(values.shape[1])]
    with replacing(path) as file:
        file.write((",".join(["t", *names]) + "\n").encode())
        for start in range(0, run.steps, _ROWS_AT_ONCE):
            steps = np.arange(start, min(start + _ROWS_AT_ONCE, run.steps))
            rows = np.column_stack(
                [steps * run.plant.dt, *(values[steps] for *_, values in blocks)]
            )
            file.write("".join(",".join(map(repr, row)) + "\n" for row in rows.tolist()).encode())
