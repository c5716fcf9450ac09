"""The ``run`` command."""

from pathlib import Path
from typing import Annotated

import typer

from encrypted_runtime import Run, RunInterrupted, RunStoppedError
from scenarios._facts import run_rows
from scenarios._outputs import require_writable, save_run
from scenarios._scenario import load_scenario
from scenarios._terminal import printable, progress_bar, say, show_table
from synthesis import Design, save_controller

ScenarioSource = Annotated[
    str,
    typer.Argument(metavar="SCENARIO", help="A TOML file, or a built-in name such as pendulum."),
]


def run(
    source: ScenarioSource,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. Default: out/SCENARIO.")
    ] = None,
) -> None:
    """Run a scenario encrypted, and compare it with the plaintext loop."""
    scenario = load_scenario(source)
    folder = out or Path("out", Path(source).stem)
    require_writable(folder)
    with progress_bar("searching") as progress:
        design = scenario.design(progress)
    for warning in design.certificate.warnings if design else ():
        say(f"warning: {warning}")
    try:
        with progress_bar("running") as progress:
            result = scenario.run(design, progress=progress)
    except (RunStoppedError, RunInterrupted) as error:
        if error.run:
            _finish(error.run, design, folder)
        if isinstance(error, RunInterrupted):
            say(str(error))
        raise
    _finish(result, design, folder)


def _finish(result: Run, design: Design | None, folder: Path) -> None:
    save_run(result, folder)
    if design:
        save_controller(design, folder / "integer-controller.json")
    show_table(run_rows(result))
    for warning in result.warnings:
        say(f"warning: {warning}")
    print(printable(f"written to {folder}"))
