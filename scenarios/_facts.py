"""Certificates and runs as labelled lines of text, for the terminal and the report."""

from encrypted_runtime import Run
from synthesis import Certificate


def certificate_rows(certificate: Certificate) -> list[tuple[str, ...]]:
    """A header, then a row for each figure, with the baseline's beside it if there is one."""
    converted = certificate.reference_change is not None
    columns = {"this controller": certificate}
    if certificate.baseline:
        columns["original" if converted else "unconstrained LQG"] = certificate.baseline
    figures = [_figures(column) for column in columns.values()]
    rows = [(label, *(column.get(label, "") for column in figures)) for label in figures[0]]
    return [("", *columns), *rows]


def _figures(c: Certificate) -> dict[str, str]:
    figures = {
        "F is integer": "yes" if c.integer else "no",
        "order": str(c.order),
        "pole radius": f"{c.pole_radius:.6g}",
        "stable": "yes" if c.stable else "no",
    }
    if c.stable:
        figures |= {
            "peak sensitivity": f"{c.peak_sensitivity:.4g}",
            "gain margin": f"x{c.gain_margin_down:.4g} to x{c.gain_margin_up:.4g}",
            "phase margin": f"{c.phase_margin_deg:.3g} deg",
            "delay margin": f"{c.delay_margin_s:.3g} s",
            "noise gain, y to u": f"{c.noise_gain:.4g}",
        }
    if c.reference_change is not None:
        figures["reference response changed by"] = f"{c.reference_change:.1e}"
    return figures


def run_rows(run: Run) -> list[tuple[str, ...]]:
    plan = run.plan
    events = {
        "messages repeated": run.resends,
        "server states rebuilt": run.rebuilds,
        "key changes": run.key_changes,
    }
    counts = [(label, f"{count:,}") for label, count in events.items() if count]
    if run.missed_deadlines is not None:
        counts.append(("missed deadlines", f"{run.missed_deadlines:,}"))
    return [
        (
            "steps",
            f"{run.steps:,} of {run.plant.dt:g} s" + f", {run.loops:,} loops" * (run.loops > 1),
        ),
        ("controller", f"order {run.controller.order}, {plan.mode} mode"),
        ("largest error in u", f"{run.max_input_error:.3g}"),
        ("bound", f"none: {run.unbounded}" if run.unbounded else f"{plan.error_bound:.3g}"),
        ("tolerance", f"{plan.tolerance:.3g}"),
        ("work a step", f"{run.step_ms.median:.2f} ms (99%: {run.step_ms.p99:.2f} ms)"),
        ("latency", f"{run.latency_ms.median:.2f} ms (99%: {run.latency_ms.p99:.2f} ms)"),
        ("bytes a step", f"{run.bytes_sent:,} sent, {run.bytes_received:,} received"),
        *counts,
        (
            "encryption",
            f"{plan.scheme.upper()}, ring degree {plan.ring_degree}, "
            f"{plan.modulus_bits}-bit modulus, {plan.security_bits}-bit security",
        ),
        ("hidden from the server", "; ".join(plan.hidden)),
        ("visible to the server", "; ".join(plan.visible)),
    ]
