"""The ``keygen`` and ``serve`` commands."""

import logging
import signal
from pathlib import Path
from typing import Annotated, Any

import typer

import cipherloop
from cipherloop.cli.flags import flags_of
from cipherloop_core.display import printable
from cipherloop_core.interrupts import on_ending_signals
from encrypted_runtime.server.options import Serving


def keygen(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write the link credentials of the two sides, DIR/plant and DIR/server."""
    cipherloop.create_credentials(folder)
    print(
        printable(
            f"Keep {folder / 'plant'} by the plant, and move {folder / 'server'} to the server."
        )
    )


@flags_of(Serving)
def serve(*, options: dict[str, Any]) -> None:
    """Evaluate encrypted controllers for authenticated plants, until Ctrl-C or SIGTERM."""
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    with (
        cipherloop.Server(**options) as server,
        on_ending_signals(lambda *_: server.stop()),
    ):
        # A shell starts background jobs with Ctrl-C ignored, and scripts stop them with it still.
        signal.signal(signal.SIGINT, lambda *_: server.stop())
        print(f"listening on {server.address}", flush=True)
        server.run()
