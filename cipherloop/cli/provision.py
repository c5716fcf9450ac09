"""The ``provision`` command."""

import re
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import cipherloop
from cipherloop.cli.controllers import (
    Continuous,
    ControllerPath,
    Period,
    PlantPath,
    read_loop,
    show_certificate,
)
from cipherloop.cli.flags import flags_of
from cipherloop.cli.terminal import progress_bar, say, show, show_table
from cipherloop_core.display import printable
from cipherloop_core.errors import InputError
from encrypted_runtime.options import Actuation, Provisioning
from plants.fmu.options import FmuChoices, is_fmu

_RANGES = ("output_range", "input_range")


@flags_of(FmuChoices, only=("inputs", "outputs", "parameters", "interface"), into="fmu")
@flags_of(Provisioning, optional=_RANGES)
def provision(
    plant: PlantPath,
    controller: ControllerPath,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Gets plant/ and server/.")
    ],
    ranges_from: Annotated[
        str | None,
        typer.Option(metavar="SCENARIO", help="Propose the ranges from a simulation of this."),
    ] = None,
    rekey_every: Annotated[int | None, typer.Option(hidden=True)] = None,
    dt: Period = None,
    continuous: Continuous = False,
    *,
    fmu: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Encrypt a controller once, and write the folders of the plant side and the server."""
    from cipherloop_core.private import require_absent
    from encrypted_runtime.deployment.provisioning import HOLDS_H
    from encrypted_runtime.deployment.stream_folders import folder_names
    from encrypted_runtime.planning.plan import guarantee_rows, plan_rows
    from encrypted_runtime.plant_side.channels import sensor_groups
    from synthesis.certificate.instability import stable_loop

    if rekey_every is not None:
        raise InputError("a provisioned key cannot change by itself. Provision anew to change it.")
    if is_fmu(plant) and (point := options.pop("operating_point", None)):
        # The FMU is linearised there, and then brings the whole point.
        fmu["operating_point"] = point
        options["operating_point"] = {key: point[key] for key in point if key.lower() == "r"}
    elif is_fmu(plant) and ranges_from:
        simulated = cipherloop.load_scenario(ranges_from).nonlinear
        point = simulated.operating_point if simulated else None
        fmu["operating_point"] = point and {"y": point["y"]}
    model, given = read_loop(plant, controller, dt, continuous, fmu)
    sensors = sensor_groups(options["sensors"], model.outputs) if "sensors" in options else None
    *own, _ = names = folder_names(sensors)
    require_absent(output, names)
    if ranges_from:
        options = _proposed(ranges_from, model, given, options) | options
    for name in _RANGES:
        if name not in options:
            raise InputError(
                f"--{name.replace('_', '-')} is missing. Give it, or give --ranges-from SCENARIO "
                "to have the ranges proposed."
            )
    asked = Provisioning(model, given, output, **options)
    stable_loop(model, given)
    given, options["mode"] = _as_it_runs(model, given, asked)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", re.escape(HOLDS_H))
        plan = cipherloop.provision(model, given, output, **options)
    assert plan.certificate
    show_certificate(plan.certificate)
    chosen = options.get("safe_input", "not chosen, so the input nearest to rest")
    show_table([*guarantee_rows(plan), *plan_rows(plan), ("safe input", str(chosen))])
    for warning in plan.warnings[len(plan.certificate.warnings) :]:
        say(f"warning: {warning}")
    kept = ", ".join(str(output / name) for name in own)
    where = "each with its own process" if sensors else "by the plant"
    show(printable(f"Keep {kept} {where}, and move {output / 'server'} to the server."))


def _proposed(
    source: str, plant: "cipherloop.Plant", given: "cipherloop.Controller", options: dict[str, Any]
) -> dict[str, Any]:
    """Limits and an operating point that are given take the place of the scenario's."""
    own = {
        each.name: options[each.name] for each in Actuation.declarations() if each.name in options
    }
    own |= {"anti_windup": True} if options.get("anti_windup") else {}
    scenario = cipherloop.load_scenario(source)
    proposal = scenario.ranges(given, **own)
    if any(getattr(plant, key).tolist() != getattr(scenario.plant, key).tolist() for key in "ABCD"):
        say(f"warning: what is proposed is for the plant of {source}, which is not this one.")
    taken = [
        (key, value) for key, value in proposal.items() if key not in options and value is not None
    ]
    show(printable(f"from {source}: " + " ".join(_as_flag(key, value) for key, value in taken)))
    return dict(taken)


def _as_flag(key: str, value: Any) -> str:
    import numpy as np

    def listed(values: Any) -> str:
        return ",".join(f"{entry:g}" for entry in np.ravel(np.array(values, float)))

    if isinstance(value, dict):
        return "--operating-point " + ",".join(f"{k}=[{listed(v)}]" for k, v in value.items())
    return f"--{key.replace('_', '-')} {listed(value)}"


def _as_it_runs(
    plant: "cipherloop.Plant", given: "cipherloop.Controller", asked: Provisioning
) -> tuple["cipherloop.Controller", str]:
    """The controller, converted if its mode needs that; and the mode."""
    from synthesis.obstacles import NotConvertibleError

    mode, generic = "recursive" if asked.hide_state_matrix else asked.mode, asked.generic
    if mode is None and plant.inputs > 1 and not (asked.keeps_gains or generic):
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
    return design.controller, "recursive"
