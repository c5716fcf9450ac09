"""The keys of a scenario file."""

from typing import Any, ClassVar

from cipherloop_core.formats.schema import Schema, VersionedSchema, hints
from cipherloop_core.option_tables import table_of
from encrypted_runtime.network.channel import NetworkTable
from encrypted_runtime.simulation.attacks import AttackTable
from encrypted_runtime.simulation.options import Simulating
from synthesis.options import Designing


class ScenarioFile(VersionedSchema):
    FORMAT: ClassVar[str] = "cipherloop-scenario"
    VERSION: ClassVar[int] = 3

    name: str | None = None
    plant: Any
    actual_plant: Any = {}
    controller: Any = {}
    encryption: Any = {}
    run: Any = {}
    network: Any = {}
    attack: Any = {}
    sweep: Any = {}


class ModelTable(Schema):
    """Which plant: all of ``[actual_plant]``, and the start of ``[plant]``."""

    ALIASES: ClassVar[dict[str, str]] = {"ts": "dt"}

    file: str | None = None
    model: str | None = None
    parameters: dict[str, Any] = {}
    dt: Any = None
    delay_s: Any = None
    continuous: bool = False
    nonlinear: bool = False
    inputs: Any = None
    outputs: Any = None
    interface: Any = None


class _PlantKeys(ModelTable):
    HINTS: ClassVar[dict[str, str]] = {
        **hints(
            "'input_min' and 'input_max'",
            "input_limits input_limit input_range input_bounds limits saturation u_min u_max",
        ),
        **hints("'input_rate_limit'", "slew_rate rate_limit"),
        **hints("'initial_state'", "x0"),
    }


class ControllerSource(Schema):
    file: str | None = None
    pid: dict[str, Any] | None = None
    match_transient: bool = True


_OPTIONS = [*Simulating.declarations(), *Designing.declarations()]
PlantTable = table_of("plant", _PlantKeys, _OPTIONS)
ControllerTable = table_of("controller", ControllerSource, _OPTIONS)
EncryptionTable = table_of("encryption", Schema, _OPTIONS)
RunTable = table_of("run", Schema, _OPTIONS)


class ScenarioAttack(AttackTable):
    """Every key is optional here, so that a sweep can give it."""

    kind: Any = None
    size: Any = None
    compare: bool = False


TABLES: dict[str, type[Schema]] = {
    "plant": PlantTable,
    "actual_plant": ModelTable,
    "controller": ControllerTable,
    "encryption": EncryptionTable,
    "run": RunTable,
    "network": NetworkTable,
    "attack": ScenarioAttack,
}


class Change(Schema):
    """One entry of a signal that changes in steps."""

    time: Any
    value: Any
