"""What passes between an FMU's process and the one that started it."""

import json
import struct
from dataclasses import asdict, dataclass
from typing import Any

# A message is its kind and its length, and then doubles, or JSON, or a failure's text.
HEAD = struct.Struct("<cI")
SET_UP, START, STEP, EVALUATE, SLOPES = b"u", b"b", b"s", b"e", b"d"
DONE, FAILED = b"k", b"f"


@dataclass(frozen=True)
class Variable:
    """Entry `index` of the `size` values that have this reference; `kind` is the FMI type."""

    name: str
    kind: str
    reference: int
    size: int = 1
    index: int = 0
    unit: str = ""
    nominal: float = 1.0


@dataclass(frozen=True)
class Setup:
    """All that the process needs to make instances of the FMU.

    `rates` are the derivatives of the `states`, and both are empty if the FMU shows none. Messages
    carry only the states that are `kept`. `values` are the FMI type, the reference and the values
    of each variable to set. An FMU that is `alone` allows one instance in a process. The
    period is 0 for instances that are never stepped.
    """

    folder: str
    library: str
    identifier: str
    token: str
    version: int
    exchange: bool
    alone: bool
    directional: bool
    indicators: int
    start_s: float
    period_s: float
    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    states: tuple[Variable, ...]
    rates: tuple[Variable, ...]
    continuous_inputs: bool
    kept: tuple[int, ...]
    values: tuple[tuple[str, int, tuple[Any, ...]], ...]

    def encoded(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @classmethod
    def decoded(cls, data: bytes) -> "Setup":
        fields = json.loads(data)
        for key in ("inputs", "outputs", "states", "rates"):
            fields[key] = tuple(Variable(**each) for each in fields[key])
        return cls(**fields)


def message(kind: bytes, payload: bytes) -> bytes:
    return HEAD.pack(kind, len(payload)) + payload
