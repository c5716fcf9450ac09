"""What a provisioned plant side is given, as its folder's files and back."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import Parameters, served_sets
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.link import provision_files as files
from encrypted_runtime.link.messages import Message
from encrypted_runtime.loop.limits import Limits, OperatingPoint
from encrypted_runtime.network.leeway import Leeway
from encrypted_runtime.planning.error_bound import Scales
from encrypted_runtime.planning.fixed_point import PARAMETER_SETS
from encrypted_runtime.planning.plan import FIGURES
from encrypted_runtime.planning.program import Program
from encrypted_runtime.planning.recurrence import Ports, Recurrence
from encrypted_runtime.plant_side.handover import Provision
from encrypted_runtime.plant_side.terminals import Terminals
from encrypted_runtime.stream.shares import ActuatorShare, SensorShare

_LAW = ("feedback", "gains", "transient")


@dataclass(frozen=True)
class StreamProvision:
    """An actuator that feeds no channel has no `sensor` share. Refusals are counted in the
    `folder`.
    """

    name: str
    sensor: SensorShare | None
    actuator: ActuatorShare
    folder: Path


class PlantSide(NamedTuple):
    """Release 0.2.0 stored no leeway."""

    program: Program
    terminals: Terminals
    provision: Provision | StreamProvision
    leeway: Leeway | None


def plant_files(
    program: Program, terminals: Terminals, provision: Provision, leeway: Leeway
) -> dict[str, bytes]:
    description = {"name": provision.name} | plant_description(program, terminals, leeway)
    return files.packed("plant", description, provision.key.to_store())


def plant_description(program: Program, terminals: Terminals, leeway: Leeway) -> dict[str, Any]:
    rest, limits = terminals.rest, terminals.limits
    monitor = None
    if program.thresholds is not None:
        monitor = {key: getattr(program.recurrence, key) for key in _LAW}
        monitor["thresholds"] = program.thresholds
    description = {
        **{key: getattr(program, key) for key in FIGURES},
        "integrators": program.integrators,
        "parameters": asdict(program.parameters),
        "layout": asdict(program.layout),
        "ports": asdict(program.ports),
        "scales": asdict(program.scales),
        "ranges": program.ranges,
        "hide_gains": bool(program.hidden),
        "input_quantum": program.input_quantum,
        "operating_point": {"u": rest.u, "y": rest.y, "r": rest.r},
        "limits": limits and asdict(limits),
        "monitor": monitor,
        "leeway": asdict(leeway),
    }
    if terminals.stored_safe_input is not None:
        safe = terminals.safe(None)
        description["safe_input"] = "hold" if safe.holds else safe.value
    return dict(_plain(description))


def load_plant_side(folder: PathLike, side: str = "plant") -> PlantSide:
    """A separate actuator's folder is the same, but for its secrets."""
    if not (found := files.find(folder, side)):
        raise InputError(
            f"{folder} is not a provisioned folder. Run cipherloop provision, and give DIR/{side}."
        )
    d, sealed = files.unpacked(found, side)
    try:
        program = _program(d)
        rest = OperatingPoint(np.zeros(0), *(np.array(d["operating_point"][k]) for k in "uyr"))
        limits = d["limits"] and Limits(*(_array(d["limits"][k]) for k in ("low", "high", "slew")))
        provision = _provision(d, program, sealed, found)
        leeway = d.get("leeway") and Leeway(**{key: float(v) for key, v in d["leeway"].items()})
    except (LookupError, TypeError, ValueError, RuntimeError):
        raise InputError(f"{found} does not suit this release. {files.REMEDY}") from None
    return PlantSide(program, Terminals(rest, limits, 1, d.get("safe_input")), provision, leeway)


def _provision(
    d: dict[str, Any], program: Program, sealed: bytes, folder: Path
) -> Provision | StreamProvision:
    if not program.is_stream:
        return Provision(d["name"], SecretKey(open_scheme(program.parameters), sealed))
    parts, own = Message.unpack(sealed).parts, SensorShare.PARTS * d["senses"]
    sensor = SensorShare.unpack(parts[:own]) if own else None
    return StreamProvision(d["name"], sensor, ActuatorShare.unpack(parts[own:]), folder)


def _program(d: dict[str, Any]) -> Program:
    parameters = Parameters(
        **d["parameters"] | {"prime_bits": tuple(d["parameters"]["prime_bits"])}
    )
    served = served_sets(parameters.scheme, d["layout"]["hidden_feedback"])
    if parameters not in (PARAMETER_SETS if files.is_stream(d) else served):
        raise ValueError
    arrays = {
        "references": np.array(d["ports"]["references"], int),
        "output": _array(d["ports"]["output"]),
    }
    layout, ports, law = Layout(**d["layout"]), Ports(**d["ports"] | arrays), d["monitor"]
    recurrence = law and Recurrence(
        feedback=_array(law["feedback"]).reshape(-1, layout.rows, layout.rows),
        gains=_array(law["gains"]),
        transient=_array(law["transient"]).reshape(-1, layout.rows),
        output=ports.output,
        references=ports.references,
        readout=np.zeros((layout.rows, 0)),
        echo=ports.echo,
    )
    return Program(
        recurrence=recurrence,
        ports=ports,
        parameters=parameters,
        layout=layout,
        scales=Scales(_array(d["scales"]["channels"]), d["scales"]["result"]),
        ranges=_array(d["ranges"]),
        thresholds=law and _array(law["thresholds"]),
        hidden=d["hide_gains"],
        input_quantum=_array(d["input_quantum"]),
        **{key: d[key] for key in (*FIGURES, "integrators")},
    )


def _plain(value: Any) -> Any:
    """As JSON holds it. That has no infinity, so an absent limit is the text "inf" or "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if value in (np.inf, -np.inf) else value


def _array(value: Any) -> Any:
    return None if value is None else np.array(value, float)
