"""Each scheme's roles on the plant side, and its evaluator if that is in the same process."""

from collections.abc import Callable
from typing import TypeAlias

from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.link.link import FarEnd
from encrypted_runtime.planning.fixed_point import shape_of
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side import handover
from encrypted_runtime.plant_side.actuator import Actuator
from encrypted_runtime.plant_side.monitor import Monitor
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.provisioned_folder import PlantSide
from encrypted_runtime.plant_side.refusals import Refusals
from encrypted_runtime.plant_side.roles import Receiver, Roles
from encrypted_runtime.plant_side.sensor import Pads, Sensor
from encrypted_runtime.plant_side.stream_pair import StreamPair, step_bytes
from encrypted_runtime.server.in_process import InProcess, InProcessEngine

NewRoles: TypeAlias = Callable[[Past], Roles]


def _under_key(
    program: Program, references: int, key: SecretKey, form: handover.Ciphertexts, past: Past
) -> Roles:
    actuator: Receiver = Actuator(program, key, past)
    if program.thresholds is not None:
        actuator = Monitor(actuator, program, past)
    return Roles(Sensor(program, Pads(program, form.new_pad), references, past), actuator, form)


def fresh_roles(program: Program, references: int, as_bytes: bool) -> NewRoles:
    """Their secrets never leave this process."""
    if program.is_stream:
        return StreamPair.dealt(program, references).roles
    scheme, form = (
        open_scheme(program.parameters),
        handover.AsBytes if as_bytes else handover.AsObjects,
    )

    def new_roles(past: Past) -> Roles:
        key = SecretKey(scheme)
        return _under_key(program, references, key, form(program, key), past)

    return new_roles


def provisioned_roles(side: PlantSide) -> NewRoles:
    program, references, given = side.program, len(side.terminals.rest.r), side.provision
    if isinstance(given, handover.Provision):
        return lambda past: _under_key(
            program, references, given.key, handover.ByName(program, given), past
        )
    assert given.sensor
    shares, served = (given.sensor, given.actuator), [given.name.encode()]
    return StreamPair(program, references, shares, served, Refusals(given.folder)).roles


def own_evaluator(program: Program) -> FarEnd:
    return InProcessEngine() if program.is_stream else InProcess(open_scheme(program.parameters))


def message_bytes(program: Program) -> tuple[int, int]:
    """The most that a step takes on a network, out and back."""
    if program.is_stream:
        assert program.recurrence
        return step_bytes(shape_of(program.parameters, program.recurrence), peak=True)
    return handover.ciphertext_bytes(program)
