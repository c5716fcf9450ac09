"""The lines of ``trajectory.csv``."""

import numpy as np

from cipherloop_core.arrays import Array
from plants import Plant

_SUFFIXES = ("", "_plain", "_original")


def header(plant: Plant, loops: int, aged: bool) -> bytes:
    signals = [f"y{i + 1}" for i in range(plant.outputs)]
    signals += [f"u{i + 1}" for i in range(plant.inputs)]
    names = [signal + suffix for suffix in _SUFFIXES[:loops] for signal in signals]
    return (",".join(["t", *names, *["age"] * aged]) + "\n").encode()


def lines(first_step: int, period_s: float, values: Array, ages: list[int] | None) -> bytes:
    rows = np.column_stack([(first_step + np.arange(len(values))) * period_s, values]).tolist()
    if ages is not None:
        rows = [[*row, age] for row, age in zip(rows, ages, strict=True)]
    return "".join(",".join(map(repr, row)) + "\n" for row in rows).encode()
