"""The files that a run leaves."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from encrypted_runtime import Run
from plants import InputError
from plants._atomic import PathLike, replacing
from plants._documents import write_document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_AT_ONCE = 2048


def save_run(run: Run, folder: PathLike) -> None:
    """Write ``trajectory.csv``, ``summary.json`` and ``run.png``, each atomically."""
    folder = Path(folder)
    _write_trajectory(run, folder / "trajectory.csv")
    write_document(folder / "summary.json", run.summary())
    save_figure(run.plot(), folder / "run.png")


def save_figure(figure: "Figure", path: PathLike) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png")


def require_writable(folder: Path) -> None:
    """Fail before a long run rather than after it, and without creating anything."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise InputError(
            f"cannot write into {folder}: {existing} is not a writable folder. Change --out."
        )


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
