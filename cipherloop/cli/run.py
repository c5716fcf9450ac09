"""The ``run`` command."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import cipherloop
from cipherloop.cli.flags import flags_of
from cipherloop.cli.terminal import progress_bar, say, show, show_table
from cipherloop_core.atomic import require_writable
from cipherloop_core.display import printable
from cipherloop_core.errors import InputError
from cipherloop_core.interrupts import uninterrupted
from encrypted_runtime.link.address import DEFAULT_TIMEOUT_S
from encrypted_runtime.options import Scene

ScenarioSource = Annotated[
    str,
    typer.Argument(metavar="SCENARIO", help="A TOML file, or a built-in name such as pendulum."),
]


@flags_of(Scene, only=("realtime", "rekey_every", "deadline_s", "on_missing", "safe_input"))
def run(
    source: ScenarioSource,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. Default: out/SCENARIO.")
    ] = None,
    remote: Annotated[
        str | None,
        typer.Option(metavar="tcp://HOST:PORT", help="Run the controller on this server."),
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The plant folder from keygen.")
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="The longest wait for the server.")
    ] = DEFAULT_TIMEOUT_S,
    *,
    options: dict[str, Any],
) -> None:
    """Run a scenario encrypted, and compare it with the plaintext loop."""
    if (remote is None) != (keys is None):
        raise InputError(
            "--remote and --keys go together: the link is always authenticated. Give both."
        )
    if remote is not None and keys is not None:
        options["remote"] = cipherloop.Remote(remote, keys, timeout)
    scenario = cipherloop.load_scenario(source)
    folder = out or Path("out", Path(source).stem)
    require_writable(folder)
    scenario.check(**options)
    for label, line in scenario.read_from_files:
        show(printable(f"{label}: {line}"))
    with progress_bar("searching") as progress:
        design = scenario.design(progress)
    for warning in design.certificate.warnings if design else ():
        say(f"warning: {warning}")
    _run(scenario, design, folder, options)


def _run(
    scenario: "cipherloop.Scenario",
    design: "cipherloop.Design | None",
    folder: Path,
    overrides: dict[str, Any],
) -> None:
    from scenarios.report.files import TRAJECTORY, begin_run

    status = 0
    try:
        with progress_bar("running") as progress:
            result = scenario.run(
                design,
                progress=progress,
                planning_progress=partial(progress, label="planning"),
                on_start=lambda _: begin_run(folder, design, scenario.controller),
                trajectory_file=folder / TRAJECTORY,
                **overrides,
            )
    except (cipherloop.RunStoppedError, cipherloop.RunInterrupted) as error:
        if error.run is None:
            raise
        result, status = error.run, 130 if isinstance(error, KeyboardInterrupt) else 1
    with uninterrupted():
        # A run that comes back stopped is an attack that was caught, as the scenario intends.
        if result.failure and not result.stopped:
            status = 1
        if status:
            say(f"{'error: ' * (status == 1)}{result.failure}")
        status = status if _finish(result, design, folder) else 1
    if status:
        raise typer.Exit(status)


def _finish(result: "cipherloop.Run", design: "cipherloop.Design | None", folder: Path) -> bool:
    """Print the figures, then write the files. False if that failed."""
    from encrypted_runtime.simulation.tables import comparison_rows, run_rows

    show_table(run_rows(result))
    if result.details.compared:
        header, *rows = comparison_rows(result)
        show("")
        show_table(rows, header)
    for warning in result.warnings:
        if warning != result.failure:
            say(f"warning: {warning}")
    try:
        cipherloop.save_run(result, folder, design)
    except InputError as error:
        say(f"error: {error}")
        return False
    show(printable(f"written to {folder}"))
    return True
