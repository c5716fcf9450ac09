"""Pictures of a run."""

import base64
import io
import textwrap
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cipherloop_core.arrays import Array
from cipherloop_core.display import html_text, printable
from encrypted_runtime.simulation.figures import RunRecord
from encrypted_runtime.simulation.tables import input_name

STYLES: dict[str, dict[str, Any]] = {
    "original": {"color": "#b9bec7", "linewidth": 4},
    "encrypted": {"color": "#0b63c5", "linewidth": 2},
    "plaintext": {"color": "#f08c00", "linewidth": 1.3, "linestyle": (0, (3, 3))},
    "reference": {"color": "#30343b", "linewidth": 0.9, "linestyle": ":"},
    "limit": {"color": "#c92a2a", "linewidth": 0.9, "linestyle": "-.", "zorder": 1},
}
MOST_SIGNALS = 8
_BUCKETS, _FAR_LIMIT = 1500, 5


def plot_run(run: RunRecord) -> Figure:
    rows = min(max(run.plant.outputs, run.plant.inputs), MOST_SIGNALS)
    figure = Figure(figsize=(10, 2.8 + 2.3 * rows), layout="constrained", dpi=110)
    grid = figure.add_gridspec(rows + 1, 2)
    error_axes = figure.add_subplot(grid[-1, :])
    for column, signal in enumerate("yu"):
        for index in range(min(getattr(run.plain, signal).shape[1], rows)):
            draw_signal(figure.add_subplot(grid[index, column]), run, signal, index)
    draw_error(error_axes, run)
    figure.axes[1].legend(frameon=False, fontsize="small")
    title = f"{title_text(run.plant.name)}, order {run.controller.order} controller"
    how = (
        "as an encrypted stream"
        if run.plan.verified
        else f"on {run.plan.scheme.upper()} ciphertexts"
    )
    figure.suptitle(f"{title} {how}", parse_math=False)
    return figure


def title_text(name: str) -> str:
    return textwrap.shorten(printable(name[:200]), 60, placeholder="...") or "Plant"


def png_bytes(figure: Figure) -> bytes:
    with io.BytesIO() as buffer, warnings.catch_warnings():
        # A name may have characters that the font lacks, and a lost loop absurd ranges.
        warnings.simplefilter("ignore")
        figure.savefig(buffer, format="png", metadata={"Software": None})
        return buffer.getvalue()


def html_image(figure: Figure, description: str) -> str:
    data = base64.b64encode(png_bytes(figure)).decode()
    source = f"data:image/png;base64,{data}"
    return f'<img alt="{html_text(description)}" style="max-width:100%" src="{source}">'


def draw_signal(axes: Axes, run: RunRecord, signal: str, index: int) -> None:
    loops = {"original": run.original, "encrypted": run.encrypted, "plaintext": run.plain}
    if run.envelope and run.steps:
        low, high = (getattr(edge, signal)[:, index] for edge in run.envelope)
        starts = np.arange(0, len(low), max(len(low) // _BUCKETS, 1))
        band = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
        label = f"all {run.loops:,} loops"
        t = run.details.times(starts)
        axes.fill_between(t, *band, color="#b5d3f5", linewidth=0, label=label)
    for label, trajectory in loops.items():
        if trajectory is not None:
            t, values = _thinned(run, getattr(trajectory, signal)[:, index].__getitem__)
            axes.plot(
                t, np.where(np.abs(values) < 1e100, values, np.nan), label=label, **STYLES[label]
            )
    c = run.details.conditions
    reference, rest, limits = c.reference, c.rest, c.limits
    comparable = signal == "y" and reference.values.shape[1] == run.plain.y.shape[1]
    if comparable and reference.values[:, index].any():
        line = _thinned(run, lambda rows: run.details.reference(rows)[:, index])
        axes.plot(*line, label="reference", **STYLES["reference"])
    if signal == "u" and limits:
        edges = np.append(limits.low[index], limits.high[index]) + rest.u[index]
        low, high = axes.get_ylim()
        # A limit that is far off would flatten the curves.
        near = edges[np.abs(edges - (low + high) / 2) < _FAR_LIMIT * (high - low)]
        for count, edge in enumerate(near):
            axes.axhline(edge, label=None if count else "limit", **STYLES["limit"])
    _mark_attack(axes, run, labelled=False)
    label_axes(axes, (run.plant.output_labels if signal == "y" else run.plant.input_labels)[index])


def draw_error(axes: Axes, run: RunRecord) -> None:
    t, errors = _errors(run)
    axes.plot(
        t,
        np.where((errors > 0) & (errors < 1e100), errors, np.nan),
        color="#0b63c5",
        linewidth=0.8,
        label="error",
    )
    axes.axhline(run.plan.tolerance, color="#30343b", linestyle=":", label="tolerance")
    if run.input_error_bound is not None:
        axes.axhline(run.input_error_bound, color="#c92a2a", linewidth=1.2, label="bound")
    _mark_attack(axes, run, labelled=True)
    axes.set_yscale("log")
    axes.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
    label_axes(axes, f"error in {input_name(run.plant)}")


def draw_comparison(axes: Axes, run: RunRecord) -> None:
    """Each set-up's error under the same attack, with a cross where it was caught."""
    for number, (name, other) in enumerate(run.details.compared):
        t, errors = _errors(other)
        axes.semilogy(
            t, np.where(errors > 0, errors, np.nan), f"C{number}", linewidth=0.8, label=name
        )
        if other.attack and other.attack.caught_s is not None and len(t):
            axes.plot(
                other.attack.caught_s, errors[-10:].max(), f"C{number}X", markeredgecolor="black"
            )
    axes.axhline(run.plan.tolerance, color="#30343b", linestyle=":", label="tolerance")
    axes.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    label_axes(axes, f"error in {input_name(run.plant)}")


def _mark_attack(axes: Axes, run: RunRecord, labelled: bool) -> None:
    if run.attack:
        marks = (
            ("attack begins", run.attack.began_s, "#9c36b5"),
            ("caught", run.attack.caught_s, "#2b8a3e"),
        )
        for (label, time_s, color), dashes in zip(marks, ("-", "--"), strict=True):
            if time_s is not None:
                axes.axvline(
                    time_s, color=color, linestyle=dashes, linewidth=1.1, label=label * labelled
                )


def label_axes(axes: Axes, name: str, across: str = "time (s)") -> None:
    axes.set_xlabel(across)
    axes.set_ylabel(textwrap.fill(printable(name), 40), parse_math=False)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _errors(run: RunRecord) -> tuple[Array, Array]:
    if run.details.step_errors is not None:
        return _thinned(run, run.details.step_errors.__getitem__)
    return _thinned(run, lambda rows: np.abs(run.encrypted.u[rows] - run.plain.u[rows]).max(axis=1))


def _thinned(run: RunRecord, values_at: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Times and values of a long signal's extremes, which look the same as the whole of it."""
    count = len(run.encrypted.u)
    width = count // _BUCKETS
    rows = np.arange(count if width < 2 else 0)
    if width >= 2:
        kept = []
        for start in range(0, count, width):
            values = values_at(np.arange(start, min(start + width, count)))
            kept += [start + values.argmin(), start + values.argmax()]
        rows = np.unique(kept)
    return run.details.times(rows), values_at(rows)
