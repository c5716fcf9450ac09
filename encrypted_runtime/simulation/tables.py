"""A run as labelled text, for the terminal, the report and notebooks."""

from typing import TypeAlias

from encrypted_runtime.planning.plan import plan_rows
from encrypted_runtime.simulation.record import RunRecord

Rows: TypeAlias = list[tuple[str, str]]


def run_rows(run: RunRecord) -> Rows:
    return [*error_rows(run), *timing_rows(run), *plan_rows(run.plan)]


def error_rows(run: RunRecord) -> Rows:
    fleet = f", {run.loops:,} loops" if run.loops > 1 else ""
    return [
        ("steps", f"{run.steps:,} of {run.plant.dt:g} s{fleet}"),
        ("controller", f"order {run.controller.order}, {run.plan.mode} mode"),
        ("largest error in u", f"{run.max_input_error:.3g}"),
        ("bound", f"none: {run.unbounded}" if run.unbounded else f"{run.plan.error_bound:.3g}"),
        ("tolerance", f"{run.plan.tolerance:.3g}"),
    ]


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
