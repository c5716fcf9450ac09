"""The keys of a scenario file."""

from typing import Any, ClassVar, Literal, TypeVar

from pydantic import create_model

from cipherloop_core.formats.schema import Schema, VersionedSchema, hints
from encrypted_runtime.simulation.attacks import AttackTable
from encrypted_runtime.simulation.options import Simulating
from synthesis.options import Designing

_Table = TypeVar("_Table", bound=Schema)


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


def _table(name: str, base: type[_Table]) -> type[_Table]:
    """With a key for each option that is declared for this table. Numbers are checked on use."""
    keys: dict[str, Any] = {}
    for each in (o for request in (Simulating, Designing) for o in request.declarations()):
        if each.table == name:
            kind = bool if each.is_switch else Literal[each.choices] if each.choices else Any
            keys[each.name] = kind, each.default if each.in_file is None else each.in_file
    return create_model(f"{name.title()}Table", __base__=base, **keys)


PlantTable, ControllerTable = _table("plant", _PlantKeys), _table("controller", ControllerSource)
EncryptionTable, RunTable = _table("encryption", Schema), _table("run", Schema)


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
