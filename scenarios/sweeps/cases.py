"""The cases of a sweep, each complete in itself, and the row that one case gives."""

import copy
import hashlib
import itertools
import json
import math
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from cipherloop_core.errors import CipherloopError, InputError, located
from cipherloop_core.formats.documents import read_bytes, read_document
from cipherloop_core.formats.schema import suggestion
from encrypted_runtime import RunStoppedError
from encrypted_runtime.planning.for_a_run import FALLS, UNSTABLE
from plants.fmu.options import dotted, is_fmu
from scenarios.scenario import STARTS, Scenario, build_scenario
from scenarios.scenario_file import TABLES, ScenarioFile
from scenarios.sweeps.names import require_known_names
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.controllers.controller import require_compatible

Row: TypeAlias = dict[str, Any]

MAX_CASES = 10_000
FIGURES = (
    "steps",
    "controller_order",
    "scheme",
    "ring_degree",
    "modulus_bits",
    "tolerance",
    "input_error_bound",
    "max_input_error",
    "step_ms",
    "latency_ms",
    "bytes_per_step",
    "max_output_gap",
)
# Added columns go last, for programs that read the table by position.
LATER_FIGURES = ("mean_square_radius",)
# Whether a case made all its steps, and whether its loop is unstable on the simulated plant.
FLAGS = ("completed", "unstable")
_OPTIONAL = ("actual_plant", "network", "attack")
# The precision of the exact arithmetic is global, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Case:
    """It carries the files that it names, or why they cannot be read: a worker needs no disk."""

    settings: dict[str, Any]
    document: dict[str, Any]
    files: dict[str, bytes | str]

    def fingerprint(self) -> str:
        contents = {
            name: hashlib.sha256(d if isinstance(d, bytes) else b"").hexdigest()
            for name, d in self.files.items()
        }
        text = json.dumps([self.document, contents], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def read(self, name: str) -> bytes:
        data = self.files[name]
        if isinstance(data, str):
            raise InputError(data)
        return data


def make_cases(path: Path, grid: Mapping[str, Sequence[Any]]) -> list[Case]:
    """The scenario's own ``[sweep]`` table, with `grid` over it."""
    with located(path):
        file = ScenarioFile.parse(read_document(path))
        base = {name: _canonical(name, getattr(file, name)) for name in TABLES}
        # An optional table that is empty is left out, which keeps a stored case's fingerprint.
        base = {name: keys for name, keys in base.items() if keys or name not in _OPTIONAL}
        varied = _flattened(file.sweep)
        files = [part.get("file") for part in base.values()]
        full_key = partial(_full_key, of_fmu=any(map(is_fmu, files)))
        axes = {full_key(key): values for key, values in varied.items()}
    axes |= {full_key(key): values for key, values in grid.items()}
    if not axes:
        raise InputError("nothing is varied. Add --vary KEY=A,B or a [sweep] table.")
    for key, values in axes.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) == 0:
            raise InputError(f"{key} is varied over {values!r}. Give a list of values.")
    if (count := math.prod(map(len, axes.values()))) > MAX_CASES:
        raise InputError(
            f"the grid has {count:,} cases, above the limit of {MAX_CASES:,}. Split it."
        )
    if any(f"plant.{key}" in axes for key in STARTS):
        for key in STARTS:
            base["plant"].pop(key, None)
    cases, contents = [], dict[str, bytes | str]()
    for values in itertools.product(*axes.values()):
        plain = (value.tolist() if hasattr(value, "tolist") else value for value in values)
        settings, document = dict(zip(axes, plain, strict=True)), copy.deepcopy(base)
        for key, value in settings.items():
            *tables, last = key.split(".", 2)
            table = document
            for name in tables:
                table = table.setdefault(name, {})
            table[last] = value
        named = [part.get(key) for part in document.values() for key in ("file", "trace")]
        names = [name for name in named if isinstance(name, str)]
        for name in set(names) - contents.keys():
            try:
                contents[name] = read_bytes(path.parent / name)
            except InputError as error:
                contents[name] = str(error)
        cases.append(Case(settings, document, {name: contents[name] for name in names}))
    require_known_names(cases)
    return cases


def run_case(case: Case) -> Row:
    """Design, make a key and run, all inside the job. Only figures come back."""
    scenario = None
    with _ONE_AT_A_TIME:
        try:
            scenario = build_scenario(case.document, "case", case.read, may_compare=False)
            run = scenario.run()
        except RunStoppedError as error:
            assert error.run is not None
            run = error.run
        except CipherloopError as error:
            return failed(str(error)) | {"unstable": _unstable_on_its_model(scenario)}
    summary = run.summary()
    summary |= summary["encryption"] | {
        key: summary[key]["median"] for key in ("step_ms", "latency_ms")
    }
    status = {
        "status": "stopped" if run.failure else "ok",
        "reason": run.failure or (str(run.attack) if run.attack else ""),
    }
    flags = {
        "completed": run.steps == run.details.conditions.steps,
        "unstable": run.unbounded in (UNSTABLE, FALLS),
    }
    later = {"mean_square_radius": summary.get("network", {}).get("mean_square_radius")}
    return status | {key: summary[key] for key in FIGURES} | flags | later


def failed(reason: str) -> Row:
    status = {"status": "failed", "reason": reason}
    return (
        status | dict.fromkeys(FIGURES) | dict.fromkeys(FLAGS, False) | dict.fromkeys(LATER_FIGURES)
    )


def _unstable_on_its_model(scenario: Scenario | None) -> bool:
    """Such a loop is refused before its first step."""
    if scenario and scenario.controller:
        with suppress(CipherloopError):
            require_compatible(scenario.plant, scenario.controller)
            return bool(ClosedLoop(scenario.plant, scenario.controller).pole_radius >= 1)
    return False


def _canonical(name: str, table: Any) -> dict[str, Any]:
    with located(f"[{name}]"):
        keys = TABLES[name].parse(table).model_dump(exclude_unset=True)
    if keys.get("parameters"):
        keys["parameters"] = dotted(keys["parameters"])
    if keys.get("pid"):
        keys["pid"] = {key.lower(): value for key, value in keys["pid"].items()}
    return keys


def _flattened(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(
            "[sweep] is not a table. Give lines such as encryption.tolerance = [0.1, 0.01]."
        )
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = _flattened(value) if isinstance(value, dict) else {"": value}
        flat |= {f"{key}.{rest}".rstrip("."): values for rest, values in inner.items()}
    return flat


def _full_key(key: str, of_fmu: bool) -> str:
    """``table.key``. The table may be left out where only one has that key.

    In the names of an FMU's parameters, letter case counts and there may be dots.
    """
    known = [f"{name}.{field}" for name, table in TABLES.items() for field in table.model_fields]
    for nested in (
        "plant.parameters.",
        "actual_plant.parameters.",
        "controller.pid.",
        "plant.operating_point.",
    ):
        inner = key.removeprefix(nested).removeprefix(nested.split(".", 1)[1])
        if inner != key and of_fmu and "parameters" in nested:
            return nested + inner
        if inner != key and "." not in inner:
            return nested + inner.lower()
    matches = [name for name in known if key.lower() in (name, name.split(".")[1])]
    matches = [name for name in matches if name.split(".")[0] not in _OPTIONAL] or matches
    if len(matches) != 1:
        raise InputError(f"cannot vary {key!r}. {suggestion(key, matches or known)}")
    return matches[0]
