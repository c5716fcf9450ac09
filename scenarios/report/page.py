"""A run's ``report.html``."""

from functools import partial

from matplotlib.axes import Axes

from cipherloop_core.display import html_notes, html_table, html_text, radius_text
from encrypted_runtime import Run
from encrypted_runtime.planning.for_a_run import FALLS, UNSTABLE
from encrypted_runtime.planning.plan import plan_rows
from encrypted_runtime.simulation.network_plots import draw_ages, draw_delays, draw_map
from encrypted_runtime.simulation.plots import (
    MOST_SIGNALS,
    draw_comparison,
    draw_error,
    draw_signal,
    label_axes,
)
from encrypted_runtime.simulation.tables import comparison_rows, error_rows, gap_name, timing_rows
from scenarios.report.layout import page, panel, section, sentence
from scenarios.report.loop_plots import LoopPlots
from synthesis import Certificate, Design, certify
from synthesis.certificate.figures import MARGINS_ASSUME, certificate_rows
from synthesis.controllers.controller import understood


def report_html(run: Run, design: Design | None) -> str:
    certificate = design.certificate if design else certify(run.plant, run.controller)
    plots = LoopPlots(
        run.plant, run.controller, design.baseline if design else run.controller.original
    )
    signals = [
        panel(partial(_signal, run, signal, index), f"{label} over time")
        for signal, labels in (("y", run.plant.output_labels), ("u", run.plant.input_labels))
        for index, label in enumerate(labels[:MOST_SIGNALS])
    ]
    header, *figures = certificate_rows(certificate)
    encryption, *visibility = plan_rows(run.plan)
    gains = ("gains", "encrypted" if run.plan.hide_gains else "sent in the clear")
    sections = [
        _verdict(run, certificate),
        _comparison(run),
        "<h2>What was understood</h2>" + html_table(_understood(run)),
        section(
            "Trajectories",
            "Each line is a separate closed loop, under the same disturbances.",
            *signals,
        ),
        _network(run),
        section(
            "Error against its bound",
            "The distance between the encrypted loop's input and the plaintext loop's"
            + (", before the limits." if run.details.conditions.limits else "."),
            panel(lambda axes: draw_error(axes, run), "The error in u over time"),
            html_table(error_rows(run)),
        ),
        section(
            "Poles and sensitivity",
            "Poles inside the circle mean a stable loop. A peak of 1.2 to 2 is healthy.",
            panel(plots.poles, "Closed-loop poles"),
            panel(plots.sensitivity, "Sensitivity over frequency"),
        ),
        html_table(figures, header if certificate.baseline else ()),
        f'<p class="lead">{MARGINS_ASSUME[0].upper()}{MARGINS_ASSUME[1:]}.</p>',
        section(
            "Timing",
            "Work is all that a step costs; latency is the part between measurement and input.",
            panel(partial(_timing, run), "Step times against the sampling period"),
            html_table([("sampling period", f"{1e3 * run.plant.dt:g} ms"), *timing_rows(run)]),
        ),
        "<h2>Parameters</h2>" + html_table([encryption, ("mode", run.plan.mode), gains]),
        "<h2>What the server sees</h2>" + html_table(visibility),
        f"<p>{_dishonest(run)}</p>",
    ]
    controller = run.controller.name or "a controller"
    lead = f"Encrypted control report. Controller: {controller}, order {run.controller.order}."
    return page(run.plant.name or "Unnamed plant", lead, sections)


def _comparison(run: Run) -> str:
    if not run.details.compared:
        return ""
    header, *rows = comparison_rows(run)
    lead = "A cross marks where the plant side stopped the run."
    plot = panel(lambda axes: draw_comparison(axes, run), "The error under each set-up")
    return section("The same attack under each set-up", lead, plot) + html_table(rows, header)


def _network(run: Run) -> str:
    if not (verdict := run.network):
        return ""
    lead = (
        "Each input arrives after a delay, or never, and the actuator applies the newest. The map "
        "shows the delays and losses at which the linear loop is stable, with this jitter."
    )
    return section(
        "The network",
        lead,
        panel(lambda axes: draw_delays(axes, run, verdict), "Each step's delay"),
        panel(lambda axes: draw_ages(axes, run, verdict), "The input's age, and the held steps"),
        panel(lambda axes: draw_map(axes, verdict), "Where the loop is stable over delay and loss"),
        html_table(verdict.rows()),
    )


def _dishonest(run: Run) -> str:
    if run.plan.verified:
        return "A dishonest server can stop or delay this loop, but cannot change an input."
    if run.plan.monitor and (run.unbounded or run.plan.worst_case_error is None):
        return (
            "A dishonest server can disturb each input slightly. What that adds up to has no bound."
        )
    if run.plan.distrust_server:
        return "A dishonest server can stop this loop, but not take its input past the tolerance."
    if run.plan.monitor:
        return "A dishonest server can disturb the plant, up to the bound given for one above."
    return "With no monitor, a dishonest server can choose any input within the ranges."


def _understood(run: Run) -> list[tuple[str, str]]:
    rows, c = understood(run.plant, run.controller), run.details.conditions
    if run.actual_plant:
        rows.insert(1, (f"actual plant {run.actual_plant.name}", run.actual_plant.describe()))
    if c.rest.u.any() or c.rest.y.any():
        u, y = (", ".join(f"{value:g}" for value in part) for part in (c.rest.u, c.rest.y))
        rows.append(("operating point", f"u = {u}; y = {y}"))
    return [*rows, ("input limits", c.limits.describe(c.rest.u))] if c.limits else rows


def _verdict(run: Run, certificate: Certificate) -> str:
    error, tolerance = f"{run.max_input_error:.3g}", f"{run.plan.tolerance:.3g}"
    if run.attack and run.attack.began_s is not None and run.unbounded not in (FALLS, UNSTABLE):
        within, caught = run.max_input_error <= run.plan.tolerance, run.attack.caught_s is not None
        kind = "good" if within and caught else "unproved" if within else "bad"
        title = f"The attack was {'' if caught else 'not '}caught, and the input "
        title += "stayed within the tolerance" if within else "left the tolerance"
        detail = (
            f"Attack: {run.attack}. The input strayed by at most {error}, and the tolerance is "
            f"{tolerance}."
        )
        if run.stopped and not caught:
            detail += f" The run was {run.stopped}"
    elif run.stopped:
        kind, title, detail = "bad", "The run did not succeed", sentence(run.stopped)
    elif run.network and run.network.failure:
        kind, title, detail = "bad", "Not stable on this link", sentence(run.network.failure)
    elif run.unbounded:
        kind, side = ("bad", "outside") if run.failure else ("unproved", "within")
        title = f"Measured {side} the tolerance, with no guarantee"
        detail = f"The input strayed by at most {error}, and the tolerance is {tolerance}."
    else:
        kind, title = "good", "The encrypted loop stayed inside its bound"
        detail = (
            f"Over {run.steps:,} steps its input strayed from the plaintext loop's by at most "
            f"{error}. The bound was {run.plan.error_bound:.3g}, and the tolerance {tolerance}. "
            f"{'Without its limits the' if run.saturated_steps else 'The'} loop"
            f"{' on the model' if run.actual_plant else ''} is proved stable, with pole radius "
            f"{radius_text(certificate.pole_radius)}{' with no network' * bool(run.network)}."
        )
        if not certificate.stable:
            detail = detail[: detail.index(" The bound was")]
    if (network := run.network) and network.stable and not run.stopped:
        radius = radius_text(network.mean_square_radius or 0)
        detail += f" The loop is stable on this network: its mean-square radius is {radius}."
    if kind == "good" and network and network.warnings:
        kind, title = "unproved", "Inside its bound, but in doubt on a real network"
    if run.attack or not run.stopped:
        detail += f" The largest gap in {gap_name(run)} was {run.max_output_gap:.3g}."
    notes = [*run.warnings, *certificate.warnings]
    if (waiting := run.details.waiting) and waiting.finding and not run.stopped:
        kind = "bad" if waiting.falls or kind == "bad" else "unproved"
        title = sentence(waiting.finding.partition(": ")[0])
        detail = f"{sentence(notes.pop(0).partition(': ')[2])} {detail}"
    box = f'<div class="verdict {kind}"><strong>{title}</strong>{html_text(detail)}</div>'
    return box + html_notes(notes)


def _signal(run: Run, signal: str, index: int, axes: Axes) -> None:
    draw_signal(axes, run, signal, index)
    axes.legend(
        frameon=False,
        fontsize="small",
        ncols=4,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        columnspacing=0.8,
        handlelength=1.5,
    )


def _timing(run: Run, axes: Axes) -> None:
    bars = {
        "latency, median": run.latency_ms.median,
        "work, median": run.step_ms.median,
        "work, 99%": run.step_ms.p99,
        "sampling period": 1e3 * run.plant.dt,
    }
    drawn = axes.barh(list(bars), list(bars.values()), color=["#0b63c5"] * 3 + ["#b9bec7"])
    axes.bar_label(drawn, fmt="%.3g", padding=3)
    axes.margins(x=0.18)
    label_axes(axes, "", "milliseconds")
