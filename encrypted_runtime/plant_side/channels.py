"""Which of a stream's channels each separate party feeds, and how it turns them into integers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from cipherloop_core.errors import InputError
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.ranges import outside_range, signal_names


@dataclass(frozen=True)
class Channels:
    names: Sequence[str]
    scales: Sequence[float]
    ranges: Sequence[float]

    @classmethod
    def of(cls, program: Program, references: int, own: Sequence[int]) -> "Channels":
        names, scales = signal_names(program, references), program.scales.channels
        return cls([names[i] for i in own], scales[own].tolist(), program.ranges[own].tolist())

    def integers(self, deviations: Sequence[float]) -> list[int]:
        for name, value, most in zip(self.names, deviations, self.ranges, strict=True):
            if not abs(value) <= most:
                raise outside_range(
                    f"{name}, counted from the operating point, is {value:.6g}", most
                )
        return [round(value * scale) for value, scale in zip(deviations, self.scales, strict=True)]


def sensor_groups(given: str | Sequence[Sequence[int]], outputs: int) -> list[list[int]]:
    """Each sensor's outputs, counted from 0."""
    try:
        listed = [part.split(",") for part in given.split(";")] if isinstance(given, str) else given
        words = [[str(word).strip() for word in group] for group in listed]
    except TypeError:
        words = []
    numbers = [[int(w) if re.fullmatch("[0-9]{1,3}", w) else 0 for w in group] for group in words]
    if not all(numbers) or sorted(n for group in numbers for n in group) != [
        *range(1, outputs + 1)
    ]:
        example = "1;" + ",".join(map(str, range(2, outputs + 1))) if outputs > 1 else "1"
        raise InputError(
            f"sensors is {given!r}. Name each of the plant's {outputs} output(s) once, counted "
            "from "
            f'1, with ; between sensors, as in "{example}".'
        )
    return [[number - 1 for number in group] for group in numbers]


def user_references(program: Program, references: int) -> list[int]:
    """Those of the user's `references` that are sent. The cuts follow them."""
    return [int(i) for i in program.ports.references if i < references]


def actuator_channels(program: Program, references: int) -> list[int]:
    """What the limits cut off, and in re-encrypting mode the last result."""
    first = program.ports.outputs + len(user_references(program, references))
    return [*range(first, program.layout.channels)]
