"""The ``bench`` command."""

from pathlib import Path
from typing import Annotated

import typer

from cipherloop.cli.terminal import progress_bar, show_table

_HEADER = ("ms/step", "round trips", "latency ms", "ring", "kB/step", "error", "bound", "peak MB")


def bench(
    quick: Annotated[
        bool, typer.Option("--quick", help="Shorter runs, and rougher figures.")
    ] = False,
    endurance: Annotated[
        int | None, typer.Option(metavar="STEPS", help="Instead, make one run of this length.")
    ] = None,
    commands: Annotated[
        bool, typer.Option("--commands", help="Instead, time whole commands and a rig's rates.")
    ] = False,
    fmu: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Instead, time a step of this FMU.")
    ] = None,
) -> None:
    """Measure what an encrypted step costs on this machine. Takes a few minutes."""
    from concurrent.futures import ProcessPoolExecutor

    from cipherloop.benchmark import endure, measure, tables
    from encrypted_runtime.crypto.secret.round_trip import round_trip_s

    if endurance is not None:
        return show_table(endure(endurance))
    if fmu:
        from cipherloop.fmu_benchmark import fmu_rows

        with progress_bar("timing") as progress:
            figures = fmu_rows(fmu, quick, progress)
        return show_table(figures)
    print(
        f"One round trip (CKKS encode, encrypt, decrypt, decode): {1e3 * round_trip_s(2000):.3f} ms"
    )
    if commands:
        return _whole_commands(quick)
    # A new process for each case, so that its peak memory is its own.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for title, cases in tables().items():
            rows: list[tuple[str, ...]] = []
            with progress_bar(title) as progress:
                for case in cases:
                    progress(len(rows), len(cases))
                    job = pool.submit(measure, case, *((0.3, 1) if quick else (0.8, 3)))
                    rows.append((case.label, *job.result().cells()))
            print()
            show_table(rows, (title, *_HEADER))


def _whole_commands(quick: bool) -> None:
    from cipherloop.whole_commands import command_rows, rig_rows

    for title, rows in (("commands", command_rows), ("rigs", rig_rows)):
        with progress_bar(title) as progress:
            header, *figures = rows(quick, progress)
        print()
        show_table(figures, header)
