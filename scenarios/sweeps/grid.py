"""Run a scenario over a grid of its keys."""

import csv
import io
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from cipherloop_core.arrays import as_count
from cipherloop_core.atomic import PathLike, require_writable, write_text
from cipherloop_core.display import printable
from cipherloop_core.formats.documents import write_document
from scenarios.report.files import save_figure
from scenarios.scenario import find_scenario
from scenarios.sweeps.cases import FIGURES, FLAGS, LATER_FIGURES, Row, make_cases
from scenarios.sweeps.pools import on_cluster, on_local_cores
from scenarios.sweeps.tally import tally

_HEADER = {"format": "cipherloop-sweep-case", "version": 1}
# A stored case may lack these.
_ADDED_FIGURES = {"max_output_gap": None, **dict.fromkeys(LATER_FIGURES)}
_COLUMNS = ("status", "reason", *FIGURES, *FLAGS, *LATER_FIGURES)


def sweep(
    scenario: PathLike,
    grid: Mapping[str, Sequence[Any]],
    folder: PathLike,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[dict[str, Any]]:
    """Run every combination of the values in `grid`; write ``sweep.csv`` and ``sweep.png``.

    Each case that ends is kept in `folder`, so calling again resumes. A case that fails is a row
    with its reason, but a mistyped name is refused before the first case. Cases run in new
    processes: in a script, call this under ``if __name__ == "__main__":``.

    Parameters
    ----------
    scenario
        A scenario file, or a built-in name. Its own ``[sweep]`` table adds to `grid`.
    grid
        Values for keys such as "encryption.tolerance" or "plant.parameters.length_m".
    jobs
        How many local processes to use; one for each core by default.
    scheduler
        The address of a Dask scheduler to use instead.
    progress
        Called with (cases done, cases).

    Returns
    -------
    The rows of the CSV, in the grid's order.
    """
    folder, cases = Path(folder), make_cases(find_scenario(scenario), grid)
    jobs = None if jobs is None else as_count("jobs", jobs, 1024)
    require_writable(folder)
    paths = [folder / "cases" / f"{case.fingerprint()}.json" for case in cases]
    done = {index: row for index, path in enumerate(paths) if (row := _kept(path))}
    left = {index: case for index, case in enumerate(cases) if index not in done}
    results = on_cluster(left, scheduler) if scheduler and left else on_local_cores(left, jobs)
    # An earlier sweep's picture must not stand beside this one's table if this one is cut short.
    with suppress(OSError):
        (folder / "sweep.png").unlink()
    try:
        with closing(results):
            for index, row, final in results:
                done[index] = row
                if final:
                    write_document(paths[index], _HEADER | row)
                if progress:
                    progress(len(done), len(cases))
    finally:
        rows = [cases[index].settings | done[index] for index in sorted(done)]
        if rows:
            _write_table(rows, folder / "sweep.csv")
    _plot(rows, folder / "sweep.png")
    return rows


def _kept(path: Path) -> Row | None:
    """The row of an earlier sweep, if there is a sound one."""
    try:
        stored = _ADDED_FIGURES | json.loads(path.read_bytes())
        # A row without the flags implies them only if it succeeded. Any other case is run again.
        if stored["status"] == "ok" and stored["max_input_error"] <= stored["tolerance"]:
            stored = {"completed": True, "unstable": False} | stored
        return {key: stored[key] for key in _COLUMNS} if _HEADER.items() <= stored.items() else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _write_table(rows: list[Row], path: Path) -> None:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            # A spreadsheet would run such text as a formula.
            return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
        return json.dumps(value, default=str) if isinstance(value, bool | list | dict) else value

    with io.StringIO() as text:
        lines = [list(rows[0]), *(row.values() for row in rows)]
        csv.writer(text, lineterminator="\n").writerows(map(cell, line) for line in lines)
        write_text(path, text.getvalue())


def _plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    from encrypted_runtime.simulation.plots import label_axes

    figure = Figure(figsize=(7.5, 4.8), layout="constrained", dpi=110)
    axes, good = figure.subplots(), [row for row in rows if row["status"] == "ok"]
    for i, kind in enumerate(sorted({(row["scheme"], row["ring_degree"]) for row in good})):
        group = [row for row in good if (row["scheme"], row["ring_degree"]) == kind]
        cost, error, bound = (
            [row[key] or float("nan") for row in group]
            for key in ("step_ms", "max_input_error", "input_error_bound")
        )
        axes.semilogy(
            cost, error, "o", color=f"C{i}", alpha=0.75, label=f"{kind[0].upper()} {kind[1]}"
        )
        axes.semilogy(cost, bound, "_", color=f"C{i}", markersize=10)
    label_axes(axes, "largest error in u (dots) and its bound (dashes)", "work a step (ms)")
    axes.set_xlim(left=0)
    axes.set_title(f"Error against cost\n{tally(rows)}")
    if good:
        axes.legend(frameon=False, title="scheme, ring degree")
    save_figure(figure, path)
