"""What a rig's line says, and how its answer is written so that a small board can read it."""

import math
import re
import reprlib
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InputError
from encrypted_runtime.deployment.lines import LONGEST_LINE
from encrypted_runtime.plant_side.terminals import Terminals

LINE_ENDS = {"lf": b"\n", "crlf": b"\r\n", "cr": b"\r"}

_LONGEST_TAG = 20
_TAG = re.compile(rf"\s*(-?\d{{1,{_LONGEST_TAG}}})\s*:", re.ASCII)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# An Arduino's parseFloat gathers the digits in 32 bits.
_DIGITS = 9
# More digits are written only where the last one would be above this share of the tolerance.
_FINE = 0.1
_EXACT = Context(prec=400)


@dataclass(frozen=True, eq=False)
class Reading:
    """A line's numbers. `r` and `applied` are None if it leaves them out."""

    y: Array
    r: Array | None
    applied: Array | None


def split_tag(line: bytes) -> tuple[str | None, str]:
    text = line.decode("utf-8-sig", "replace")
    tag = _TAG.match(text)
    return (tag[1], text[tag.end() :].strip()) if tag else (None, text.strip())


def read_numbers(line: bytes, text: str, terminals: Terminals) -> Reading:
    """`text` is the `line` less its tag."""
    if len(line) > LONGEST_LINE:
        raise InputError(f"it is longer than {LONGEST_LINE} bytes. End each with a newline")
    rest, (y, r, applied, *more) = terminals.rest, [*text.split(";"), "", ""]
    if len(more) > 2:
        raise InputError("it has over three parts. Send measurements;references;applied inputs")
    return Reading(
        _numbers(y, len(rest.y), "measurement"),
        _numbers(r, len(rest.r), "reference") if r.strip() else None,
        _numbers(applied, len(rest.u), "applied input") if applied.strip() else None,
    )


class Numerals:
    """Writes inputs with no exponent and few digits, and never rounds one past a limit."""

    def __init__(self, terminals: Terminals, tolerance: float) -> None:
        rest, limits = terminals.rest.u, terminals.limits
        spans = (limits.low[:, 0], limits.high[:, 0]) if limits else (-np.inf, np.inf)
        self._low, self._high = ((rest + edge).tolist() for edge in spans)
        self._least_decimals = max(math.ceil(-math.log10(_FINE * tolerance) - 1e-9), 0)

    def answer(self, tag: str | None, u: Array, status: str) -> str:
        numbers = map(self._numeral, u.tolist(), self._low, self._high)
        if tag is not None:
            return f"{tag}:{','.join(numbers)};{status}"
        # As a float is written: programs may rely on the point.
        return ",".join(n if "." in n or len(n) >= _DIGITS else n + ".0" for n in numbers)

    def longest(self, largest: Array) -> int:
        """The length of a tagged answer, for inputs up to these sizes."""
        digits = [max(len(f"{size:.0f}") + self._least_decimals, _DIGITS) for size in largest]
        return len("-:;safe") + _LONGEST_TAG + sum(count + len("-.,") for count in digits) - 1

    def _numeral(self, value: float, low: float, high: float) -> str:
        decimals = max(_DIGITS - len(f"{abs(value):.0f}"), self._least_decimals)
        text = f"{value:.{decimals}f}"
        # A limit was stored as a deviation, which may have moved it by a last bit.
        slack = 4 * math.ulp(max(abs(value), 1))
        if not low - slack <= float(text) <= high + slack:
            inwards = ROUND_FLOOR if float(text) > value else ROUND_CEILING
            text = f"{Decimal(value).quantize(Decimal(10) ** -decimals, inwards, _EXACT):f}"
        text = text.rstrip("0").rstrip(".") if decimals else text
        return "0" if text == "-0" else text


def _numbers(text: str, count: int, kind: str) -> Array:
    words = [word.strip() for word in text.split(",")]
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise InputError(
                f"the {kind} {reprlib.repr(word)} is not a number. Write it as -1.5e-3"
            )
    if len(words) != count:
        raise InputError(
            f"it has {len(words)} {kind}(s). Send {count}, with commas between them and a point "
            "for decimals"
        )
    return np.array(words, float)
