"""The ``keygen`` and ``serve`` commands."""

import logging
import signal
from pathlib import Path
from typing import Annotated

import typer

import cipherloop
from cipherloop_core.display import printable
from cipherloop_core.interrupts import on_ending_signals
from encrypted_runtime.link.address import DEFAULT_ADDRESS


def keygen(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write the link credentials of the two sides, DIR/plant and DIR/server."""
    cipherloop.create_credentials(folder)
    print(
        printable(
            f"Keep {folder / 'plant'} by the plant, and move {folder / 'server'} to the server."
        )
    )


def serve(
    keys: Annotated[
        Path, typer.Option(metavar="DIR", help="The server folder from keygen or provision.")
    ],
    listen: Annotated[str, typer.Option(metavar="tcp://HOST:PORT")] = DEFAULT_ADDRESS,
    max_plants: Annotated[int, typer.Option(metavar="N", help="Refuse plants beyond N.")] = 16,
    idle_timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="Forget a plant that is silent this long.")
    ] = 60.0,
) -> None:
    """Evaluate encrypted controllers for authenticated plants, until Ctrl-C or SIGTERM."""
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    with (
        cipherloop.Server(keys, listen, max_plants=max_plants, idle_s=idle_timeout) as server,
        on_ending_signals(lambda *_: server.stop()),
    ):
        # A shell starts background jobs with Ctrl-C ignored, and scripts stop them with it still.
        signal.signal(signal.SIGINT, lambda *_: server.stop())
        print(f"listening on {server.address}", flush=True)
        server.run()
