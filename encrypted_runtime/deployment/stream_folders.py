"""A stream's provision as folders: for one plant side, or for separate sensors and an actuator."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from encrypted_runtime.link import provision_files as files
from encrypted_runtime.link.credentials import credentials_for, new_credentials
from encrypted_runtime.link.messages import Message
from encrypted_runtime.loop.limits import OperatingPoint
from encrypted_runtime.network.leeway import Leeway
from encrypted_runtime.planning.fixed_point import integer_law, shape_of
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.channels import Channels, actuator_channels, user_references
from encrypted_runtime.plant_side.provisioned_folder import plant_description
from encrypted_runtime.plant_side.terminals import Terminals
from encrypted_runtime.stream.shares import SensorShare, deal

Folders = dict[str, dict[str, bytes]]


@dataclass(frozen=True, eq=False)
class SensorSide:
    """`terminals` has its own outputs, and for the first sensor the references, of which those in
    `references` are sent. If its share has one channel more, that is the initial state's.
    """

    share: SensorShare
    channels: Channels
    terminals: Terminals
    references: Array
    period_s: float


def folder_names(sensors: Sequence[Sequence[int]] | None) -> list[str]:
    if sensors is None:
        return ["plant", "server"]
    return [*(f"sensor-{i + 1}" for i in range(len(sensors))), "actuator", "server"]


def joint_folders(program: Program, terminals: Terminals, leeway: Leeway) -> Folders:
    assert program.recurrence
    shape = shape_of(program.parameters, program.recurrence)
    server, (sensor,), actuator = deal(shape, *integer_law(program))
    folders, named = new_credentials(), {"name": actuator.provision.hex()}
    description = named | plant_description(program, terminals, leeway) | {"senses": True}
    folders["plant"] |= files.packed_share("plant", description, sensor.pack() + actuator.pack())
    folders["server"] |= files.packed_share("server", named, server.pack())
    return folders


def separate_folders(
    program: Program, terminals: Terminals, leeway: Leeway, sensors: Sequence[Sequence[int]]
) -> Folders:
    assert program.recurrence
    rest, (gains, feedback) = terminals.rest, integer_law(program)
    sent, own = user_references(program, len(rest.r)), actuator_channels(program, len(rest.r))
    signals = [[*sensors[0], *(len(rest.y) + np.arange(len(sent)))], *map(list, sensors[1:])]
    start = range(program.layout.channels, gains.shape[2])
    fed = [[*signals[0], *start], *signals[1:], *filter(None, [own])]
    shape = shape_of(program.parameters, program.recurrence, [*map(len, fed)])
    server, shares, actuator = deal(shape, gains[:, :, np.concatenate(fed)], feedback)

    *names, _ = folder_names(sensors)
    folders, parties = credentials_for(names)
    named = {"name": actuator.provision.hex()}
    for i, outputs in enumerate(map(list, sensors)):
        description = {
            **named,
            "outputs": [output + 1 for output in outputs],
            "operating_point": {"y": rest.y[outputs].tolist(), "r": [] if i else rest.r.tolist()},
            "references": [] if i else sent,
            "channels": asdict(Channels.of(program, len(rest.r), signals[i])),
            "period_s": leeway.period_s,
        }
        folders[names[i]] |= files.packed_share("sensor", description, shares[i].pack())
    description = named | plant_description(program, terminals, leeway) | {"senses": bool(own)}
    parts = shares[-1].pack() * bool(own) + actuator.pack()
    folders["actuator"] |= files.packed_share("actuator", description, parts)
    folders["server"] |= files.packed_share("server", named | {"parties": parties}, server.pack())
    return folders


def load_sensor_side(folder: PathLike) -> SensorSide:
    if not (found := files.find(folder, "sensor")):
        raise InputError(
            f"{folder} is not a sensor's folder. Run cipherloop provision --scheme stream "
            "--sensors, and give DIR/sensor-1 or another of them."
        )
    d, sealed = files.unpacked(found, "sensor")
    try:
        y, r = (np.array(d["operating_point"][key], float) for key in "yr")
        terminals = Terminals(OperatingPoint(np.zeros(0), np.zeros(0), y, r), None, 1)
        share, sent = (
            SensorShare.unpack(Message.unpack(sealed).parts),
            np.array(d["references"], int),
        )
        return SensorSide(share, Channels(**d["channels"]), terminals, sent, float(d["period_s"]))
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{found} does not suit this release. {files.REMEDY}") from None
