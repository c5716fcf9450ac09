"""The ``sense`` and ``actuate`` commands."""

from pathlib import Path
from typing import Annotated, Any

import typer

import cipherloop
from cipherloop.cli.flags import flags_of, numbers
from cipherloop.cli.rig import Baud, LineEnd, Server
from cipherloop.cli.terminal import say
from cipherloop_core.errors import located
from encrypted_runtime.link.address import DEFAULT_TIMEOUT_S
from encrypted_runtime.options import Fallback

Timeout = Annotated[
    float, typer.Option(metavar="SECONDS", help="A sample that is older than this is of no use.")
]


def sense(
    folder: Annotated[Path, typer.Argument(metavar="DIR/sensor-N", help="From provision.")],
    remote: Server,
    port: Annotated[
        str | None, typer.Option(metavar="URL", help="A serial port, instead of standard input.")
    ] = None,
    baud: Baud = 115_200,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
) -> None:
    """Send one separate sensor's lines of measurements to the server."""
    from encrypted_runtime.deployment.lines import open_rig
    from encrypted_runtime.deployment.sensing import Sensing
    from encrypted_runtime.deployment.stream_folders import load_sensor_side

    side, server = load_sensor_side(folder), cipherloop.Remote(remote, folder, timeout)
    with open_rig(port, baud, None, say) as (lines, _):
        sensing = Sensing(side, server.open_link(), lines, say)
        rest = side.terminals.rest
        more = f", then ; and {len(rest.r)} reference(s)" * bool(len(rest.r))
        say(f"ready; sensor {side.share.index + 1} takes {len(rest.y)} measurement(s){more}")
        sensing.run()


@flags_of(Fallback)
def actuate(
    folder: Annotated[Path, typer.Argument(metavar="DIR/actuator", help="From provision.")],
    remote: Server,
    port: Annotated[
        str | None, typer.Option(metavar="URL", help="A serial port, instead of standard output.")
    ] = None,
    baud: Baud = 115_200,
    line_end: LineEnd = "lf",
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    applied: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="The input that the plant has now, to go on from it."),
    ] = None,
    *,
    options: dict[str, Any],
) -> None:
    """Verify each input that separate sensors cause, and write it as a tagged line."""
    from encrypted_runtime.deployment.actuating import Actuating
    from encrypted_runtime.deployment.attendant import Framing
    from encrypted_runtime.deployment.lines import open_rig
    from encrypted_runtime.link.provision_files import find
    from encrypted_runtime.plant_side.provisioned_folder import load_plant_side

    side, framing = load_plant_side(folder, "actuator"), Framing.of(line_end, None)
    safe = side.terminals.safe(Fallback(**options).safe_input)
    with located("--applied"):
        now = None if applied is None else side.terminals.safe(numbers("it", applied)).value
    server = cipherloop.Remote(remote, find(folder, "actuator") or folder, timeout)
    with open_rig(port, baud, None, say) as (_, send):
        link, shown = server.open_link(), ",".join(f"{each:g}" for each in safe.value)
        actuating = Actuating(side, safe, link, lambda line: send(framing(line)), say, now)
        say(f"ready; a fault is answered with {'the last input' if safe.holds else shown}")
        if safe.holds and now is None:
            say(
                f"warning: no last input is known yet, so the loop goes on from {shown}. If the "
                "plant has another input now, as after a restart, give that with --applied."
            )
        if safe.doubt:
            say(f"warning: {safe.doubt}")
        actuating.run()
