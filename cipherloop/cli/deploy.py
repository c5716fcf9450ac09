"""The ``provision`` and ``bridge`` commands."""

from pathlib import Path
from typing import Annotated, Any

import typer

import cipherloop
from cipherloop.cli.controllers import Continuous, ControllerPath, Period, PlantPath, read_loop
from cipherloop.cli.flags import flags_of
from cipherloop.cli.terminal import progress_bar, say, show, show_table
from cipherloop_core.display import printable
from cipherloop_core.errors import InputError
from encrypted_runtime.link.address import DEFAULT_TIMEOUT_S
from encrypted_runtime.options import Provisioning, Tracing


@flags_of(Provisioning)
def provision(
    plant: PlantPath,
    controller: ControllerPath,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Gets plant/ and server/.")
    ],
    rekey_every: Annotated[int | None, typer.Option(hidden=True)] = None,
    dt: Period = None,
    continuous: Continuous = False,
    *,
    options: dict[str, Any],
) -> None:
    """Encrypt a controller once, and write the folders of the plant side and the server."""
    from cipherloop_core.private import require_absent
    from encrypted_runtime.planning.plan import guarantee_rows, plan_rows

    if rekey_every is not None:
        raise InputError("a provisioned key cannot change by itself. Provision anew to change it.")
    require_absent(output, ("plant", "server"))
    model, given = read_loop(plant, controller, dt, continuous)
    asked = Provisioning(model, given, output, **options)
    given, options["mode"] = _as_it_runs(model, given, asked)
    plan = cipherloop.provision(model, given, output, **options)
    show_table([*guarantee_rows(plan), *plan_rows(plan)])
    if plan.actuator_mixes and not plan.monitor:
        say("warning: the actuator applies H, so plant/ holds it. --mode reencrypt avoids that.")
    show(
        printable(
            f"Keep {output / 'plant'} by the plant, and move {output / 'server'} to the server."
        )
    )


@flags_of(Tracing)
def bridge(
    folder: Annotated[Path, typer.Argument(metavar="DIR/plant", help="From provision.")],
    remote: Annotated[str, typer.Option(metavar="tcp://HOST:PORT", help="The server.")],
    port: Annotated[
        str | None,
        typer.Option(metavar="URL", help="A serial port, instead of standard input and output."),
    ] = None,
    baud: Annotated[int, typer.Option(metavar="RATE", help="The port's speed.")] = 115_200,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="A reply that takes longer is late.")
    ] = DEFAULT_TIMEOUT_S,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the link's delays here, as a trace.")
    ] = None,
    *,
    options: dict[str, Any],
) -> None:
    """Answer each line of measurements from a rig with a line of inputs from the server."""
    from encrypted_runtime.deployment.bridge import open_bridge
    from encrypted_runtime.deployment.lines import open_rig
    from encrypted_runtime.network.trace import TRACE_FILE

    asked = Tracing(**options, delays_file=out and out / TRACE_FILE)
    server = cipherloop.Remote(remote, folder, timeout)
    # The port is opened first, as opening it discards what a rig has sent until then.
    with (
        open_rig(port, baud) as (lines, send),
        open_bridge(folder, server, asked, lambda text: say(f"warning: {text}")) as link,
    ):
        say(f"ready; a fault is answered with the safe input {link.safe_line}")
        if link.absent:
            say(f"warning: {link.absent}")
        for number, line in enumerate(lines, 1):
            answer, fault = link.safe_line, None
            try:
                answer, fault = link.answer(line)
            finally:
                send(answer)
            if fault:
                say(f"line {number}: {fault}. Sent the safe input {answer}.")
            link.prepare()


def _as_it_runs(
    plant: "cipherloop.Plant", given: "cipherloop.Controller", asked: Provisioning
) -> tuple["cipherloop.Controller", str]:
    """The controller, converted if its mode needs that; and the mode."""
    from synthesis.obstacles import NotConvertibleError

    mode, generic = "recursive" if asked.hide_state_matrix else asked.mode, asked.generic
    if mode is None and plant.inputs > 1 and not (asked.monitor or generic):
        say("note: it runs in re-encrypting mode, as in the other the plant side would hold H.")
        return given.original or given, "reencrypt"
    ready = given.is_generic if generic else given.is_integer
    if ready or mode == "reencrypt":
        return given, mode or "recursive"
    try:
        with progress_bar("converting") as progress:
            design = cipherloop.convert(
                plant,
                given.original or given,
                generic=generic,
                anti_windup=asked.anti_windup,
                progress=progress,
            )
    except NotConvertibleError as error:
        if mode or generic:
            raise
        say(f"note: it runs unchanged in re-encrypting mode, as it has no conversion: {error}")
        return given, "reencrypt"
    say(f"note: it was converted to an integer controller of order {design.controller.order}.")
    for warning in design.certificate.warnings:
        say(f"warning: {warning}")
    return design.controller, "recursive"
