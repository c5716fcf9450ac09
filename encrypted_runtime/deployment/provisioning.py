"""The owner's one offline job: plan, make a key, encrypt the controller, and write both sides."""

import secrets
from pathlib import Path
from typing import Literal

from numpy.typing import ArrayLike

from cipherloop_core.atomic import PathLike, require_writable
from cipherloop_core.private import require_absent, write_private_folders
from cipherloop_core.threads import one_thread
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.link import provision_files as files
from encrypted_runtime.link import setup_codec as codec
from encrypted_runtime.link.credentials import new_credentials
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.loop.actuator import Limits, OperatingPoint, point_of
from encrypted_runtime.planning.for_ranges import Ranges, plan_ranges
from encrypted_runtime.planning.options import Options
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.plant_side.connections import Provision
from encrypted_runtime.plant_side.history import History
from encrypted_runtime.plant_side.preparing import prepared
from encrypted_runtime.plant_side.sealing import make_setup
from encrypted_runtime.plant_side.stored import plant_files
from encrypted_runtime.plant_side.terminals import Terminals
from plants import NonlinearPlant, Plant
from plants.foreign import System
from plants.points import Point
from synthesis import Controller
from synthesis.controllers.forms import as_loop


@one_thread()
def provision(
    plant: Plant | NonlinearPlant | System,
    controller: Controller | System,
    folder: PathLike,
    *,
    output_range: ArrayLike,
    input_range: ArrayLike,
    reference_range: ArrayLike = 0.0,
    tolerance: float | None = None,
    scheme: Literal["ckks", "bfv"] = "ckks",
    mode: Literal["recursive", "reencrypt"] | None = None,
    hide_gains: bool = True,
    monitor: bool = False,
    distrust_server: bool = False,
    hide_state_matrix: bool = False,
    input_quantum: ArrayLike | None = None,
    input_saturation: ArrayLike | None = None,
    input_min: ArrayLike | None = None,
    input_max: ArrayLike | None = None,
    input_rate_limit: ArrayLike | None = None,
    operating_point: Point | None = None,
    anti_windup: bool = False,
    generic: bool = False,
) -> Plan:
    """Write ``folder/plant/`` and ``folder/server/``, private to their owner. Nothing is
    overwritten.

    The first gets a new secret key, the scales and ranges, and with `monitor` the gains. The second
    gets the encrypted controller. Both get link credentials. Give them to
    `EncryptedController.from_provisioned` and to `Server`. The arguments are
    `EncryptedController`'s.

    With several inputs in recursive mode the actuator applies `H`, so the plant's folder holds it.
    So by default that case is re-encrypting unless there is a monitor, as is an `F` that is not
    integer.
    """
    require_absent(Path(folder), ("plant", "server"))
    require_writable(Path(folder))
    operating_point = point_of(plant, operating_point)
    plant, controller = as_loop(plant, controller)
    rest = OperatingPoint.of(operating_point, plant, controller.references)
    limits = Limits.of(plant, rest.u, input_saturation, input_min, input_max, input_rate_limit)
    if mode is None:
        mixes = plant.inputs > 1 and not monitor
        recursive = generic or hide_state_matrix or (controller.is_integer and not mixes)
        mode = "recursive" if recursive else "reencrypt"
    options = Options(
        tolerance,
        scheme,
        mode,
        hide_gains,
        input_quantum,
        remote=True,
        monitor=monitor,
        distrust_server=distrust_server,
        hide_state_matrix=hide_state_matrix,
    )
    ranges = Ranges.of(controller, output_range, reference_range, input_range)
    if limits:
        limits.require_within(ranges.u)
    controller = prepared(plant, controller, anti_windup, generic, limits is not None)
    plan = plan_ranges(plant, controller, ranges, 1, options, held=limits is not None)

    program, name = plan._program, secrets.token_hex(16)
    key = SecretKey(open_scheme(program.parameters))
    history = History(program, controller.references)
    setup = make_setup(program, history, key, key.encrypt_to_bytes)
    sealed = Message(Kind.SETUP, 0, 0, codec.encode(setup)).pack()
    folders = new_credentials()
    folders["plant"] |= plant_files(plan, Terminals(rest, limits, 1), Provision(name, key))
    folders["server"] |= files.packed("server", {"name": name}, sealed)
    write_private_folders(Path(folder), folders)
    return plan
