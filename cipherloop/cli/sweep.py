"""The ``sweep`` command."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import cipherloop
from cipherloop.cli.run import ScenarioSource
from cipherloop.cli.terminal import progress_bar, say
from cipherloop_core.display import printable
from cipherloop_core.errors import InfeasibleError, InputError


def sweep(
    source: ScenarioSource,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B", help="A scenario key and its values. Repeat it for a grid."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write. Default: out/SCENARIO-sweep."),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes. Default: every core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="tcp://HOST:PORT", help="Use this Dask cluster instead.")
    ] = None,
) -> None:
    """Run a scenario over a grid of its keys. Run it again to resume."""
    from scenarios.sweeps.tally import tally

    folder, grid = out or Path("out", f"{Path(source).stem}-sweep"), dict(map(_axis, vary or ()))
    with progress_bar("sweeping") as progress:
        rows = cipherloop.sweep(
            source, grid, folder, jobs=jobs, scheduler=scheduler, progress=progress
        )
    failures = [row["reason"] for row in rows if row["status"] != "ok"]
    print(printable(f"{tally(rows)}; written to {folder}"))
    if len(failures) == len(rows):
        raise InfeasibleError(f"every case failed. The first: {failures[0]}")
    if failures:
        say(f"warning: sweep.csv says why each of the others failed. The first: {failures[0]}")


def _axis(option: str) -> tuple[str, list[Any]]:
    """Values are read as TOML, and as plain words where that fails."""
    key, _, text = option.partition("=")
    if not text.strip():
        raise InputError(f"--vary {option} has no values. Write it as --vary tolerance=0.1,0.01.")
    return key.strip(), _parsed(text) or [
        (_parsed(word) or [word.strip()])[0] for word in text.split(",")
    ]


def _parsed(text: str) -> list[Any]:
    with suppress(ValueError, RecursionError):
        return list(tomllib.loads(f"values = [{text}]")["values"])
    with suppress(ValueError):
        return [float(text)]
    return []
