"""The ``sense`` and ``actuate`` commands."""

from pathlib import Path
from typing import Annotated, Any

import typer

import cipherloop
from cipherloop.cli.flags import flags_of
from cipherloop.cli.rig import Baud, LineEnd, Server
from cipherloop.cli.terminal import say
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
        say(f"ready; sensor {side.share.index + 1} sends {', '.join(side.channels.names)}")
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
    server = cipherloop.Remote(remote, find(folder, "actuator") or folder, timeout)
    with open_rig(port, baud, None, say) as (_, send):
        actuating = Actuating(side, safe, server.open_link(), lambda line: send(framing(line)), say)
        shown = "the last input" if safe.holds else ",".join(f"{each:g}" for each in safe.value)
        say(f"ready; a fault is answered with {shown}")
        if safe.doubt:
            say(f"warning: {safe.doubt}")
        actuating.run()
