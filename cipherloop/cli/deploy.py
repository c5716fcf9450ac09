"""The ``provision`` and ``bridge`` commands."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import cipherloop
from cipherloop.cli.controllers import Continuous, ControllerPath, Period, PlantPath, read_loop
from cipherloop.cli.terminal import progress_bar, say, show, show_table
from cipherloop_core.display import printable
from cipherloop_core.errors import InputError
from encrypted_runtime.link.address import DEFAULT_TIMEOUT_S


def _values(text: str) -> Any:
    return typer.Option(metavar="LIST", help=text)


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def provision(
    plant: PlantPath,
    controller: ControllerPath,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Gets plant/ and server/.")
    ],
    output_range: Annotated[str, _values("The largest |y|, from the operating point.")],
    input_range: Annotated[str, _values("The largest |u|, likewise.")],
    reference_range: Annotated[str, _values("The largest |r|, likewise.")] = "0",
    tolerance: Annotated[
        float | None, typer.Option(metavar="T", help="Default: 0.1% of the input range.")
    ] = None,
    monitor: Annotated[
        bool, _flag("--monitor", "Give the plant side the gains, to check each reply.")
    ] = False,
    distrust_server: Annotated[
        bool, _flag("--distrust-server", "With --monitor: hold the tolerance against any server.")
    ] = False,
    input_min: Annotated[str | None, _values("The actuator's lower limit.")] = None,
    input_max: Annotated[str | None, _values("Its upper limit.")] = None,
    input_saturation: Annotated[str | None, _values("Both, as plus or minus this.")] = None,
    input_rate_limit: Annotated[str | None, _values("Its largest change in a second.")] = None,
    operating_point: Annotated[
        str | None, typer.Option(metavar="u=U,y=Y", help="Makes the rig's values absolute.")
    ] = None,
    anti_windup: Annotated[bool, _flag("--anti-windup", "Choose one if there is none.")] = False,
    generic: Annotated[bool, _flag("--generic", "F holds only delays and integrators.")] = False,
    scheme: Annotated[str, typer.Option(metavar="ckks|bfv")] = "ckks",
    mode: Annotated[
        str | None,
        typer.Option(metavar="recursive|reencrypt", help="Default: the first that suits."),
    ] = None,
    hide_gains: Annotated[bool, typer.Option(help="Encrypt the gains too.")] = True,
    hide_state_matrix: Annotated[bool, _flag("--hide-state-matrix", "Encrypt F too.")] = False,
    input_quantum: Annotated[str | None, _values("Round u to multiples of this.")] = None,
    rekey_every: Annotated[int | None, typer.Option(hidden=True)] = None,
    dt: Period = None,
    continuous: Continuous = False,
) -> None:
    """Encrypt a controller once, and write the folders of the plant side and the server."""
    from cipherloop_core.private import require_absent
    from encrypted_runtime.planning.plan import guarantee_rows, plan_rows

    if rekey_every is not None:
        raise InputError("a provisioned key cannot change by itself. Provision anew to change it.")
    if distrust_server and not monitor:
        raise InputError("--distrust-server needs the gains by the plant. Add --monitor.")
    require_absent(output, ("plant", "server"))
    lists = {
        "output_range": output_range,
        "input_range": input_range,
        "reference_range": reference_range,
        "input_min": input_min,
        "input_max": input_max,
        "input_saturation": input_saturation,
        "input_rate_limit": input_rate_limit,
        "input_quantum": input_quantum,
    }
    options = {key: _numbers(key, text) for key, text in lists.items() if text is not None}
    options |= {
        "operating_point": _point(operating_point),
        "tolerance": tolerance,
        "scheme": scheme,
    }
    options |= {"monitor": monitor, "distrust_server": distrust_server, "hide_gains": hide_gains}
    options["hide_state_matrix"] = hide_state_matrix
    mode = mode or ("recursive" if hide_state_matrix else None)
    model, given = read_loop(plant, controller, dt, continuous)
    given, options["mode"] = _as_it_runs(model, given, mode, monitor, anti_windup, generic)
    plan = cipherloop.provision(model, given, output, anti_windup=anti_windup, **options)
    show_table([*guarantee_rows(plan), *plan_rows(plan)])
    if not monitor and not plan._program.ports.gives_input:
        say("warning: the actuator applies H, so plant/ holds it. --mode reencrypt avoids that.")
    show(
        printable(
            f"Keep {output / 'plant'} by the plant, and move {output / 'server'} to the server."
        )
    )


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
    safe_input: Annotated[
        str | None, _values("What a fault is answered with. Default: the operating point's.")
    ] = None,
) -> None:
    """Answer each line of measurements from a rig with a line of inputs from the server."""
    from encrypted_runtime.deployment.bridge import Bridge
    from encrypted_runtime.deployment.lines import open_rig

    safe = None if safe_input is None else _numbers("safe_input", safe_input)
    server = cipherloop.Remote(remote, folder, timeout)
    # The port is opened first, as opening it discards what a rig has sent until then.
    with (
        open_rig(port, baud) as (lines, send),
        cipherloop.EncryptedController.from_provisioned(folder, server, wait=False) as controller,
    ):
        link = Bridge(controller, safe)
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
    plant: "cipherloop.Plant",
    given: "cipherloop.Controller",
    mode: str | None,
    monitor: bool,
    anti_windup: bool,
    generic: bool,
) -> tuple["cipherloop.Controller", str]:
    """The controller, converted if its mode needs that; and the mode."""
    from synthesis.obstacles import NotConvertibleError

    if mode is None and plant.inputs > 1 and not (monitor or generic):
        say("note: it runs in re-encrypting mode, as in the other the plant side would hold H.")
        return given.original or given, "reencrypt"
    ready = given.is_generic if generic else given.is_integer
    if ready or (mode or "recursive").lower() != "recursive":
        return given, mode or "recursive"
    try:
        with progress_bar("converting") as progress:
            design = cipherloop.convert(
                plant,
                given.original or given,
                generic=generic,
                anti_windup=anti_windup,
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


def _numbers(key: str, text: str) -> Any:
    try:
        values = [float(word) for word in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(
            f"--{key.replace('_', '-')} is {text!r}. Give a number, or a list such as 1,2.5."
        ) from None
    return values[0] if len(values) == 1 else values


def _point(text: str | None) -> dict[str, Any] | None:
    if text is None:
        return None
    with suppress(ValueError, RecursionError):
        return dict(tomllib.loads(f"point = {{{text.strip('{} ')}}}")["point"])
    raise InputError(f"--operating-point is {text!r}. Write it as u=30,y=42 or u=[1,2],y=[3,4].")
