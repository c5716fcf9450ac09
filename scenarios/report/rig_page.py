"""The summary and the report of a bridge's run."""

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cipherloop_core.arrays import Array
from cipherloop_core.atomic import write_text
from cipherloop_core.display import html_notes, html_table, html_text
from cipherloop_core.formats.documents import write_document
from encrypted_runtime.deployment.record import REPORT, SUMMARY, TRAJECTORY
from encrypted_runtime.simulation.plots import MOST_SIGNALS, STYLES, label_axes
from encrypted_runtime.simulation.row_memory import Outline
from scenarios.report.layout import page, panel, section, sentence

_ROWS_AT_ONCE = 4096
_STATUSES = ("ok", "held", "safe")


def save_rig_run(folder: Path, summary: dict[str, Any]) -> None:
    """Beside the trajectory, from which the plots are drawn."""
    write_document(folder / SUMMARY, summary)
    columns = _outline(folder / TRAJECTORY, summary["period_s"])
    names = [name for name in columns if name[0] in "yu" and int(name[1:]) <= MOST_SIGNALS]
    signals = [
        panel(partial(_signal, columns, summary, name), f"{name} over time") for name in names
    ]
    timing = [
        panel(partial(_signal, columns, summary, name), f"{name} over time")
        for name in ("answer_ms", "age", "status")
        if name in columns and (name == "answer_ms" or np.any(columns[name] > 0))
    ]
    events = [(f, sentence(f["reason"]) + ".") for f in summary["listed_faults"]]
    events += [(r, f"Retuned to {r['folder']}.") for r in summary["retunes"]]
    rows = [
        (f"line {event['line']:,}, {event['t']:.1f} s", text)
        for event, text in sorted(events, key=lambda pair: pair[0]["line"])
    ]
    left_out = summary["faults"] - len(summary["listed_faults"])
    body = [
        _verdict(summary),
        section("Signals", "What the rig sent, and what it was answered.", *signals),
        section(
            "Timing",
            "Latency is from a sample to its own input. An answer is held if that came too late.",
            *timing,
            html_table(_figures(summary)),
        ),
        ("<h2>Faults and changes</h2>" + html_table(rows)) * bool(rows),
        f"<p>{left_out:,} further faults, between the first and the last, are not listed.</p>"
        * bool(left_out),
    ]
    started = (summary["started"] or "no line at all").replace("T", " ")
    lead = f"A rig under {summary['folder']}, from {started}."
    write_text(folder / REPORT, page("A rig's run", lead, body))


def _verdict(s: dict[str, Any]) -> str:
    notes = [*s["warnings"], *filter(None, [s["record_failure"]])]
    if s["faults"] or s["failure"]:
        kind, title = "bad", f"{s['faults']:,} of {s['lines']:,} lines met a fault"
    elif notes or not s["ok_steps"] + s["held_steps"]:
        kind, title = (
            "unproved",
            "No fault, but see the notes" if notes else "Nothing was controlled",
        )
    else:
        kind, title = "good", f"All {s['lines']:,} lines were answered with no fault"
    detail = sentence(
        s["failure"] or "This says nothing of how well the plant was held: see the plots."
    )
    box = f'<div class="verdict {kind}"><strong>{title}</strong>{html_text(detail)}</div>'
    return box + html_notes(notes)


def _figures(s: dict[str, Any]) -> list[tuple[str, str]]:
    rate = f", {(s['lines'] - 1) / s['duration_s']:.4g} a second" if s["duration_s"] else ""
    times = "{median:.3g} ms (99%: {p99:.3g} ms; longest: {max:.3g} ms)".format
    return [
        ("lines", f"{s['lines']:,} in {s['duration_s']:.1f} s{rate}"),
        ("lines that got their own input", f"{s['ok_steps']:,}"),
        ("lines that got an earlier input", f"{s['held_steps']:,}"),
        ("lines that got the safe input", f"{s['safe_steps']:,}"),
        ("the safe input is", str(s["safe_input"]).strip("[]")),
        ("the controller's period", f"{s['period_s']:g} s" if s["period_s"] else "unknown"),
        ("latency", times(**s["latency_ms"])),
        ("time to answer", times(**s["answer_ms"])),
        ("deadline", f"{1e3 * s['deadline_s']:g} ms" if s["deadline_s"] else "none"),
    ]


def _outline(path: Path, period_s: float | None) -> dict[str, Array]:
    """Each column's extremes, in memory that does not grow. A gap shows the value before it.

    Time is counted in periods if those are known, as a simulator's lines come at any pace.
    """
    if not path.is_file():
        return {}
    with path.open() as file:
        names, last = file.readline().strip().split(","), None
        outline, count = Outline(len(names)), 0
        sparse = [name.startswith("applied") for name in names]
        status: Any = {len(names) - 1: _STATUSES.index}
        while lines := list(itertools.islice(file, _ROWS_AT_ONCE)):
            rows = np.loadtxt(lines, delimiter=",", ndmin=2, converters=status)
            if period_s:
                rows[:, 0] = period_s * np.arange(count, count := count + len(rows))
            rows = rows if last is None else np.vstack([last, rows])
            known = np.where(np.isfinite(rows), np.arange(len(rows))[:, None], 0)
            known[:, sparse] = np.arange(len(rows))[:, None]
            rows = np.take_along_axis(rows, np.maximum.accumulate(known), 0)
            outline.add(rows[last is not None :])
            last = rows[-1]
    return dict(zip(names, outline.kept()[0].T, strict=True))


def _signal(columns: dict[str, Array], summary: dict[str, Any], name: str, axes: Axes) -> None:
    t, values = columns["t"], np.where(np.abs(columns[name]) < 1e100, columns[name], np.nan)
    axes.plot(t, values, color=STYLES["encrypted"]["color"], linewidth=1.2)
    paired = sum(n[0] == "r" for n in columns) == sum(n[0] == "y" for n in columns)
    if name[0] == "y" and paired:
        axes.plot(t, columns["r" + name[1:]], label="reference", **STYLES["reference"])
    if name[0] == "u" and np.isfinite(applied := columns["applied" + name[1:]]).any():
        axes.plot(t, applied, ".", markersize=2, color="#f08c00", label="applied, as reported")
    for number, retune in enumerate(summary["retunes"]):
        at = (retune["line"] - 1) * summary["period_s"] if summary["period_s"] else retune["t"]
        axes.axvline(at, color="#9c36b5", linewidth=1, label=None if number else "retuned")
    if name == "status":
        axes.set_yticks(range(len(_STATUSES)), _STATUSES)
    labels = {"answer_ms": "time to answer (ms)", "age": "age of the input (steps)", "status": ""}
    label_axes(
        axes,
        labels.get(name, name),
        "lines times period (s)" if summary["period_s"] else "time (s)",
    )
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1)
        )
