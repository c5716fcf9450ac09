"""The owner's one offline job: plan, make a key, encrypt the controller, and write both sides."""

import secrets
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from cipherloop_core.atomic import require_writable
from cipherloop_core.options import taking
from cipherloop_core.private import require_absent, write_private_folders
from cipherloop_core.threads import one_thread
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.deployment.stream_folders import (
    Folders,
    folder_names,
    joint_folders,
    separate_folders,
)
from encrypted_runtime.link import provision_files as files
from encrypted_runtime.link.credentials import new_credentials
from encrypted_runtime.link.messages import Message
from encrypted_runtime.network.leeway import Leeway
from encrypted_runtime.options import Provisioning
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.plan import Plan, plan_of
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.channels import sensor_groups
from encrypted_runtime.plant_side.handover import AsBytes, Provision
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.preparing import RangedLoop
from encrypted_runtime.plant_side.provisioned_folder import plant_files
from encrypted_runtime.plant_side.terminals import Terminals
from synthesis import certify

HOLDS_H = (
    "the actuator applies H, so plant/ holds it in the clear. Re-encrypting mode "
    "(--mode reencrypt) avoids that."
)
# A controller with a pole this near to the unit circle winds up for a thousand steps or more.
_INTEGRATES = 0.999


@taking(Provisioning)
@one_thread()
def provision(options: Provisioning) -> Plan:
    """Write ``folder/plant/`` and ``folder/server/``, private to their owner. Nothing is
    overwritten.

    The first gets a new secret key, the scales and ranges, and with `monitor` the gains. The second
    gets the encrypted controller. Both get link credentials. Give them to
    `EncryptedController.from_provisioned` and to `Server`. Under the stream scheme each gets a
    share instead, and with `sensors` each sensor and the actuator have a folder in place of the
    first.

    With several inputs in recursive mode the actuator applies `H`, so the plant's folder holds it.
    So by default that case is re-encrypting unless there is a monitor, as is an `F` that is not
    integer.

    An unstable loop is refused. Read the `warnings` of the plan that is returned.
    """
    folder = Path(options.folder)
    require_writable(folder)
    loop = RangedLoop.of(options, limited=False)
    sensors = (
        None if options.sensors is None else sensor_groups(options.sensors, loop.plant.outputs)
    )
    require_absent(folder, folder_names(sensors))
    terminals = Terminals(loop.rest, loop.limits, 1, options.safe_input)
    safe = terminals.safe(None)
    mixes = loop.plant.inputs > 1 and not options.keeps_gains
    asked = options.generic or options.hide_state_matrix
    suits = "recursive" if asked or (loop.controller.is_integer and not mixes) else "reencrypt"
    goal = Goal.from_groups(
        options, mode=options.mode or suits, served=True, coarse=not options.keeps_gains
    )
    program = loop.plan(goal, 1, held=loop.limits is not None)[0]
    if sensors:
        folders = separate_folders(program, terminals, loop.leeway(), sensors)
    else:
        folders = (joint_folders if goal.is_stream else _under_one_key)(
            program, terminals, loop.leeway()
        )
    plan, certificate = plan_of(program), certify(loop.plant, loop.controller)
    notes = [*certificate.warnings, *_windup(loop), *filter(None, [safe.doubt])]
    unchecked = not (plan.monitor or plan.verified)
    if loop.limits and unchecked and np.isinf([loop.limits.low, loop.limits.high]).any():
        notes.append(
            "an input lacks a lower or an upper limit, so on that side nothing holds a faulty or "
            "dishonest server to input_range. Give both --input-min and --input-max."
        )
    if plan.actuator_mixes and not plan.monitor:
        notes.append(HOLDS_H)
        # Unlike the others, this breaks the promise of the folder, so it must not go unread.
        warnings.warn(HOLDS_H, stacklevel=4)
    write_private_folders(folder, folders)
    return replace(plan, certificate=certificate, warnings=tuple(notes))


def _under_one_key(program: Program, terminals: Terminals, leeway: Leeway) -> Folders:
    given = Provision(secrets.token_hex(16), SecretKey(open_scheme(program.parameters)))
    kind, parts = AsBytes(program, given.key).setup(Past())
    folders, sealed = new_credentials(), Message(kind, 0, 0, parts).pack()
    folders["plant"] |= plant_files(program, terminals, given, leeway)
    folders["server"] |= files.packed("server", {"name": given.name}, sealed)
    return folders


def _windup(loop: RangedLoop) -> list[str]:
    own = loop.controller.original or loop.controller
    radius = np.abs(np.linalg.eigvals(own.F)).max(initial=0)
    if not loop.limits or own.L.any() or radius < _INTEGRATES:
        return []
    return [
        "the input has limits and the controller has no anti-windup, so it winds up at a limit, "
        "and cannot follow a manual input. Add --anti-windup, or give a PID its tt."
    ]
