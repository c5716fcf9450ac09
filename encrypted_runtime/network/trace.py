"""A trace of measured delays, as a CSV file. In memory it is in seconds, and NaN is a loss."""

import csv
import itertools
import math
import os
import re
import reprlib
from collections.abc import Iterable

import numpy as np

from cipherloop_core.arrays import Array, as_number, frozen
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.documents import read_bytes
from cipherloop_core.formats.text import plain_text
from cipherloop_core.growing_file import BackgroundFile

TRACE_FILE = "delays.csv"
TRACE_HEADER = b"step,delay_s\n"

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_LOSSES = ("", "nan", "inf", "na", "n/a", "#n/a", "lost")
_DELAY = re.compile(r"delay|latenc|rtt|round.?trip|ping")
_MEANT_AS_DATA = re.compile(r"[^\w#]*\d.*|#\S+[!?]|[a-z~<> ]+\d*[.,]\d+")
_COUNTS = re.compile(r"step|sample|index|k|n|t")
_PER_SECOND = {
    r"ms|msecs?|millis(ec(ond)?s?)?": 1e3,
    r"[uµμ]s|[uµμ]secs?|micros(ec(ond)?s?)?": 1e6,
    r"ns|nsecs?|nanos(ec(ond)?s?)?": 1e9,
}
_OTHER_UNITS = re.compile(r"steps|samples|periods|ticks|cycles|min(ute)?s|minute")


def trace_lines(first_step: int, delays_s: Iterable[float]) -> bytes:
    cells = ("" if math.isnan(delay) else f"{delay:.7g}" for delay in delays_s)
    return "".join(f"{step},{cell}\n" for step, cell in enumerate(cells, first_step)).encode()


class TraceFile:
    """A trace that is written as it is measured."""

    def __init__(self, path: PathLike) -> None:
        self.file, self._steps = BackgroundFile(path, TRACE_HEADER), itertools.count()

    def add(self, delay_s: float) -> None:
        self.file.add(trace_lines(next(self._steps), [delay_s]))


def as_trace(trace: object) -> Array:
    """From a file's name or a list."""
    if isinstance(trace, str | os.PathLike):
        with located(trace):
            return parse_trace(read_bytes(trace))
    values = np.ravel(trace).tolist() if isinstance(trace, np.ndarray | float) else trace
    if not isinstance(values, list | tuple):
        raise InputError(f"trace is {reprlib.repr(trace)}. Give a CSV file, or a list of delays.")
    lost = (value is None or value != value or value == math.inf for value in values)
    pairs = zip(values, lost, strict=True)
    return _checked([math.nan if gone else as_number("trace", value) for value, gone in pairs], 1)


def parse_trace(data: bytes) -> Array:
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"MATLAB")):
        raise InputError("it is a workbook or a workspace. Save the delays as CSV.")
    rows = _rows(plain_text(data))
    # A spreadsheet pads a sheet with empty rows and columns. Elsewhere an empty row is a loss.
    while rows and not any(rows[-1]):
        rows.pop()
    header, start = _header(rows)
    column = _column(header, rows[start:])
    per_second = _unit(header[column] if column < len(header) else "")
    # Where another column counts the steps, a wholly empty row is none of them.
    counted = any(cell for row in rows[start:] for i, cell in enumerate(row) if i != column)
    values = []
    for number, row in enumerate(rows[start:], start + 1):
        if counted and not any(row):
            continue
        cell = row[column] if column < len(row) else ""
        if cell not in _LOSSES and not _NUMBER.fullmatch(cell):
            raise InputError(
                f"row {number} holds {reprlib.repr(cell)}. Give a delay as a plain number, or "
                "leave the cell empty for a loss."
            )
        values.append(math.nan if cell in _LOSSES else float(cell.replace(",", ".")) / per_second)
    return _checked(values, start + 1)


def _rows(text: str) -> list[list[str]]:
    lines = re.sub(r"\Asep=.\n", "", text.lower()).split("\n")
    delimiter = "\t" if "\t" in text else ";" if ";" in text else ","
    # Under a header of one name, or with none, a lone comma between digits is a decimal comma.
    figures = [line.strip() for line in lines if re.match(r"\s*\d", line)]
    names = [line for line in lines if re.search(r"[a-df-z]", line) and line != "nan"]
    one_name = names and "," not in names[-1]
    if delimiter == "," and all(map(_NUMBER.fullmatch, figures)):
        delimiter = ";" if one_name or (not names and all(map(_is_fraction, figures))) else ","
    try:
        return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    except csv.Error as error:
        raise InputError(f"it is not a CSV file: {error}. Save it as CSV.") from None


def _is_fraction(line: str) -> bool:
    return bool(re.fullmatch(r"(0(,\d+)?|\d,\d+e-\d+)?", line.strip()))


def _header(rows: list[list[str]]) -> tuple[list[str], int]:
    """The columns' names, with any units below them; and where the delays start."""
    above = itertools.takewhile(lambda row: not any(map(_is_data, row)), rows)
    texts = [number for number, row in enumerate(above) if any(row)]
    if not texts:
        return [], 0
    # Titles and comments may come first.
    named = [n for n in texts if any(map(_DELAY.search, rows[n]))]
    # Under the names only units may stand, and those have no digit.
    texts = [
        n for n in texts if not named or n <= named[-1] or not re.search(r"\d", "".join(rows[n]))
    ]
    own = [rows[n] for n in texts if n >= (named or texts)[-1]]
    header = [" ".join(cells).strip() for cells in itertools.zip_longest(*own, fillvalue="")]
    start = texts[-1] + 1
    while not named and start < len(rows) and not any(rows[start]):
        start += 1
    return header, start


def _is_data(cell: str) -> bool:
    """Also what was meant as such, so that it is refused rather than taken for a name."""
    return bool(cell) and (cell in _LOSSES or bool(_MEANT_AS_DATA.fullmatch(cell)))


def _column(header: list[str], rows: list[list[str]]) -> int:
    used = sorted({i for row in (header, *rows) for i, cell in enumerate(row) if cell})
    named = [i for i, name in enumerate(header) if _DELAY.search(name)]
    if len(candidates := named or used) > 1:
        raise InputError(
            f"it has {len(candidates)} columns that may hold the delays. Keep only that one, or "
            "name it, and no other, delay_s in a header row."
        )
    if candidates and not named and _COUNTS.fullmatch("".join(header[candidates[0] :][:1])):
        raise InputError(f"its only column is {header[candidates[0]]!r}. Add one named delay_s.")
    return candidates[0] if candidates else 0


def _unit(name: str) -> float:
    words = re.findall(r"[^\W\d_]+", _DELAY.sub(" ", re.sub("latency|delays", " ", name)))
    if any(map(_OTHER_UNITS.fullmatch, words)):
        raise InputError(
            f"its delays are headed {reprlib.repr(name)}. Give them in seconds under delay_s, or "
            "in milliseconds under delay_ms."
        )
    found = (n for unit, n in _PER_SECOND.items() if any(re.fullmatch(unit, w) for w in words))
    return next(found, 1.0)


def _checked(values: list[float], first_row: int) -> Array:
    trace = np.array(values, float)
    if np.isnan(trace).all():
        raise InputError("the trace holds no delay. Give a row a step, with its delay in seconds.")
    for row in np.flatnonzero((trace < 0) | np.isinf(trace))[:1]:
        raise InputError(
            f"row {row + first_row} of the trace holds {trace[row]:g} s. Give delays of zero or "
            "more, and leave the cell empty for a loss."
        )
    return frozen(trace)
