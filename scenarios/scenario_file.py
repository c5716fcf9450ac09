"""The keys of a scenario file."""

from typing import Any, ClassVar, Literal

from cipherloop_core.formats.schema import Schema, VersionedSchema, hints
from encrypted_runtime.simulation.attacks import AttackTable


class ScenarioFile(VersionedSchema):
    FORMAT: ClassVar[str] = "cipherloop-scenario"
    VERSION: ClassVar[int] = 3

    name: str | None = None
    plant: Any
    actual_plant: Any = {}
    controller: Any = {}
    encryption: Any = {}
    run: Any = {}
    attack: Any = {}
    sweep: Any = {}


class ModelTable(Schema):
    """Which plant: all of ``[actual_plant]``, and the start of ``[plant]``."""

    ALIASES: ClassVar[dict[str, str]] = {"ts": "dt"}

    file: str | None = None
    model: str | None = None
    parameters: dict[str, Any] = {}
    dt: Any = None
    continuous: bool = False
    nonlinear: bool = False


class PlantTable(ModelTable):
    HINTS: ClassVar[dict[str, str]] = {
        **hints(
            "'input_min' and 'input_max'",
            "input_limits input_limit input_range input_bounds limits saturation u_min u_max",
        ),
        **hints("'input_rate_limit'", "slew_rate rate_limit"),
        **hints("'initial_state'", "x0"),
    }

    initial_state: Any = None
    initial_output: Any = None
    initial_spread: Any = None
    input_saturation: Any = None
    input_min: Any = None
    input_max: Any = None
    input_rate_limit: Any = None
    operating_point: dict[str, Any] | None = None
    input_disturbance: Any = 0.0
    sensor_noise: Any = None
    sensor_quantum: Any = None


class ControllerTable(Schema):
    file: str | None = None
    pid: dict[str, Any] | None = None
    method: Literal["search", "paper"] = "search"
    pole_radius: Any = None
    max_order: Any = None
    integral: bool = False
    strictly_proper: bool = False
    generic: bool = False
    anti_windup: bool = False
    match_transient: bool = True


class EncryptionTable(Schema):
    scheme: Literal["ckks", "bfv"] = "ckks"
    mode: Literal["recursive", "reencrypt"] = "recursive"
    hide_gains: bool = True
    tolerance: Any = None
    input_quantum: Any = None
    rekey_every: Any = None
    hide_state_matrix: bool = False
    monitor: bool = True
    distrust_server: bool = False


class RunTable(Schema):
    steps: Any = 1000
    reference: Any = None
    loops: Any = 1
    seed: Any = 0
    realtime: bool = False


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
    "attack": ScenarioAttack,
}


class Change(Schema):
    """One entry of a signal that changes in steps."""

    time: Any
    value: Any
