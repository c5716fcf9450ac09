"""A run as labelled text, for the terminal, the report and notebooks."""

from typing import TypeAlias

from encrypted_runtime.planning.plan import plan_rows, worst_case_row
from encrypted_runtime.simulation.figures import RunRecord
from plants import Plant

Rows: TypeAlias = list[tuple[str, str]]


def input_name(plant: Plant) -> str:
    """The input's label, if it is the only one and has a name; else "u", with a common unit."""
    if plant.inputs == 1 and plant.input_names:
        return plant.input_labels[0]
    units = set(plant.input_units)
    return f"u ({units.pop()})" if len(units) == 1 else "u"


def run_rows(run: RunRecord) -> Rows:
    return [
        *error_rows(run),
        *(run.network.rows() if run.network else ()),
        *timing_rows(run),
        *plan_rows(run.plan),
    ]


def error_rows(run: RunRecord) -> Rows:
    fleet = f", {run.loops:,} loops" if run.loops > 1 else ""
    return [
        ("steps", f"{run.steps:,} of {run.plant.dt:g} s{fleet}"),
        ("controller", f"order {run.controller.order}, {run.plan.mode} mode"),
        (f"largest error in {input_name(run.plant)}", f"{run.max_input_error:.3g}"),
        ("bound", f"none: {run.unbounded}" if run.unbounded else f"{run.plan.error_bound:.3g}"),
        ("tolerance", f"{run.plan.tolerance:.3g}"),
        worst_case_row(run.plan, run.unbounded),
        *([("attack", str(run.attack))] if run.attack else []),
        (f"largest gap in {gap_name(run)}", f"{run.max_output_gap:.3g}"),
        *[("steps at a limit", f"{run.saturated_steps:,}")] * bool(run.details.conditions.limits),
    ]


def comparison_rows(run: RunRecord) -> list[tuple[str, ...]]:
    """The header, then the same attack under each set-up."""
    error = f"largest error in {input_name(run.plant)}"
    return [
        ("set-up", "attack", error, "its bound under any server", "largest gap in y"),
        *(
            (
                name,
                str(r.attack),
                f"{r.max_input_error:.3g}",
                worst_case_row(r.plan, r.unbounded)[1],
                f"{r.max_output_gap:.3g}",
            )
            for name, r in run.details.compared
        ),
    ]


def gap_name(run: RunRecord) -> str:
    plant = run.plant
    output = plant.output_labels[0] if plant.outputs == 1 and plant.output_names else "y"
    return f"{output} to the {'original' if run.controller.original else 'plaintext'} loop"


def timing_rows(run: RunRecord) -> Rows:
    events = {
        "messages repeated": run.resends or None,
        "server states rebuilt": run.rebuilds or None,
        "key changes": run.key_changes or None,
        "missed deadlines": run.missed_deadlines,
    }
    return [
        ("work a step", f"{run.step_ms.median:.2f} ms (99%: {run.step_ms.p99:.2f} ms)"),
        ("latency", f"{run.latency_ms.median:.2f} ms (99%: {run.latency_ms.p99:.2f} ms)"),
        ("bytes a step", f"{run.bytes_sent:,} sent, {run.bytes_received:,} received"),
        *((label, f"{count:,}") for label, count in events.items() if count is not None),
    ]
