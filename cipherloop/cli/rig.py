"""The ``bridge`` and ``retune`` commands."""

import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cipherloop
from cipherloop.cli.flags import flags_of
from cipherloop.cli.terminal import StatusLine, say, show
from cipherloop_core.display import printable
from cipherloop_core.errors import InputError
from cipherloop_core.interrupts import uninterrupted
from encrypted_runtime.link.address import DEFAULT_TIMEOUT_S, checked_address
from encrypted_runtime.options import Tracing

if TYPE_CHECKING:
    from encrypted_runtime.deployment.attendant import Attendant

Server = Annotated[str, typer.Option(metavar="tcp://HOST:PORT", help="The server.")]
Baud = Annotated[int, typer.Option(metavar="RATE", help="The port's speed.")]
LineEnd = Annotated[str, typer.Option(metavar="lf|crlf|cr", help="What ends an answer.")]


@flags_of(Tracing)
def bridge(
    folder: Annotated[Path, typer.Argument(metavar="DIR/plant", help="From provision.")],
    remote: Server,
    port: Annotated[
        str | None,
        typer.Option(metavar="URL", help="A serial port, instead of standard input and output."),
    ] = None,
    baud: Baud = 115_200,
    listen: Annotated[
        str | None,
        typer.Option(metavar="tcp://HOST:PORT", help="Let the rig connect here instead."),
    ] = None,
    line_end: LineEnd = "lf",
    width: Annotated[
        int | None, typer.Option(metavar="BYTES", help="Pad every answer to this size.")
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="A reply that takes longer is a fault.")
    ] = DEFAULT_TIMEOUT_S,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Record the run here, and write a report.")
    ] = None,
    *,
    options: dict[str, Any],
) -> None:
    """Answer each line of measurements from a rig with a line of inputs from the server."""
    from encrypted_runtime.deployment.attendant import Framing, attending
    from encrypted_runtime.deployment.lines import open_rig

    asked, framing = Tracing(**options), Framing.of(line_end, width)
    server = cipherloop.Remote(remote, folder, timeout)
    # Lines that are typed by hand would mix with a status line.
    status = StatusLine(shown=bool(port or listen) or not sys.stdout.isatty())
    attendant = None
    try:
        # The port is opened first, as the lines that a rig began before that are dropped.
        with (
            closing(status),
            open_rig(port, baud, listen, status.say) as (lines, send),
            attending(server, asked, framing, out, status.say) as attendant,
        ):
            for line in lines:
                attendant.serve(line, send)
                status.update(attendant.status)
            attendant.require_server()
    finally:
        if attendant and out:
            _report(attendant, out, sys.exception())


def retune(
    running: Annotated[Path, typer.Argument(metavar="DIR/plant", help="The bridge's folder.")],
    new: Annotated[Path, typer.Argument(metavar="NEW/plant", help="The new provision.")],
    remote: Annotated[
        str, typer.Option(metavar="tcp://HOST:PORT", help="The new provision's server.")
    ],
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", help="The longest wait for the rig's next line.")
    ] = 60,
) -> None:
    """Change a running bridge to new gains, with no bump."""
    from cipherloop_core.arrays import as_positive
    from encrypted_runtime.deployment.retuning import request_retune

    told = request_retune(running, new, checked_address(remote, False), as_positive("--wait", wait))
    show(printable(told))
    show("The old server can be stopped. From now on, give the new folder to bridge and to retune.")


@uninterrupted()
def _report(attendant: "Attendant", out: Path, ended_by: BaseException | None) -> None:
    from scenarios.report.rig_page import save_rig_run

    failure = str(ended_by) if isinstance(ended_by, cipherloop.CipherloopError) else None
    summary = attendant.summary() | {"failure": failure}
    try:
        save_rig_run(out, summary)
    except InputError as error:
        summary["record_failure"] = str(error)
    if not summary["record_failure"]:
        say(f"{summary['lines']:,} lines, {summary['faults']:,} fault(s); written to {out}")
        return
    say(f"error: the record is incomplete: {summary['record_failure']}")
    if ended_by is None:
        raise typer.Exit(1)
