"""The ways in which people write a model down: matrices, coefficients and roots."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from cipherloop_core.arrays import (
    Array,
    as_array,
    as_matrix,
    as_number,
    as_square,
    optional_matrix,
    require_at_most,
)
from cipherloop_core.errors import InputError, located
from cipherloop_core.sizes import MAX_ORDER, MAX_SIGNALS
from plants.realization.entries import from_fraction, from_roots
from plants.realization.model import Entries, Entry, Matrices


def read_matrices(A: object, B: object, C: object, D: object) -> Matrices:
    """With no state, D alone gives the sizes."""
    square = as_square("A", A)
    outputs, inputs = (None, None) if square.size else np.atleast_2d(as_array("D", D)).shape
    into = as_matrix("B", B, len(square), inputs, "a row for each state of A")
    out = as_matrix("C", C, outputs, len(square), "a column for each state of A")
    if into.shape[1] == 0 or len(out) == 0:
        raise InputError("B or C is empty. Give the model at least one input and one output.")
    require_at_most("the number of inputs or outputs", max(into.shape[1], len(out)), MAX_SIGNALS)
    direct = optional_matrix("D", D, len(out), into.shape[1], "outputs of C by inputs of B")
    return square, into, out, direct


def read_fractions(num: Any, den: Any, inverse_powers: bool = False) -> Entries:
    """One loop's coefficients, or for each a row of such lists an output.

    One flat list may serve all entries. With `inverse_powers` they ascend in ``1 / z``.
    """

    def entry(top: Any, bottom: Any) -> Entry:
        if inverse_powers:
            top, bottom = as_array("num", top).ravel(), as_array("den", bottom).ravel()
            length = max(top.size, bottom.size)
            top, bottom = (np.pad(p, (0, length - p.size)) for p in (top, bottom))
        return from_fraction(top, bottom)

    num, den = _lists(num), _lists(den)
    if not (nested := [value for value in (num, den) if _depth(value) > 2]):
        if _depth(num) == 2 and len(num) > 1 and np.size(num[0]) > 1:
            raise InputError(
                "num is a table of numbers. For several inputs or outputs, give a row for each "
                "output, with a list of coefficients for each input: [[[1], [2, 0]], ...]."
            )
        return [[entry(num, den)]]
    shape = _shape("num or den", nested[0])
    common = [
        [[value] * shape[1]] * shape[0] if _depth(value) < 2 else value for value in (num, den)
    ]
    return _each(entry, shape, num=common[0], den=common[1])


def read_roots(zeros: Any, poles: Any, gain: Any) -> Entries:
    """One loop's roots; or if `gain` is a matrix, for each a row of such lists an output."""

    def entry(top: Any, bottom: Any, factor: Any) -> Entry:
        return from_roots(_roots("zeros", top), _roots("poles", bottom), as_number("gain", factor))

    gains = as_array("gain", gain)
    if gains.size == 1:
        if gains.ndim == 2 and _depth(poles) > 2:
            zeros, poles = (roots[0][0] if _depth(roots) > 2 else roots for roots in (zeros, poles))
        return [[entry(zeros, poles, gains)]]
    shape = _shape("poles", _lists(poles, keep_arrays=True))
    if gains.size != shape[0] * shape[1] or (gains.ndim == 2 and gains.shape != shape):
        raise InputError(
            f"gain has {gains.size} entries. Give one, or a matrix with zeros and poles as rows "
            "of lists, a row for each output and a list for each input."
        )
    if zeros is None or (isinstance(zeros, list | np.ndarray) and len(zeros) == 0):
        zeros = [[[]] * shape[1]] * shape[0]
    zeros, poles = (_lists(roots, keep_arrays=True) for roots in (zeros, poles))
    return _each(entry, shape, zeros=zeros, poles=poles, gain=gains.reshape(shape).tolist())


def _each(entry: Callable[..., Entry], shape: tuple[int, int], **tables: Any) -> Entries:
    for name, table in tables.items():
        if _shape(name, table) != shape:
            raise InputError(
                f"{' and '.join(tables)} differ in size. Give each {shape[0]} row(s), one for "
                f"each output, of {shape[1]} entries, one for each input."
            )
    entries: Entries = [[] for _ in range(shape[0])]
    for i, j in np.ndindex(shape):
        with located(f"from input {j + 1} to output {i + 1}"):
            entries[i].append(entry(*(table[i][j] for table in tables.values())))
    return entries


def _shape(name: str, table: Any) -> tuple[int, int]:
    rows = table if isinstance(table, list) else []
    widths = {len(row) if isinstance(row, list | np.ndarray) else 0 for row in rows}
    if len(widths) != 1 or 0 in widths:
        raise InputError(f"{name} is ragged. Give a row for each output, an entry for each input.")
    require_at_most("the number of inputs or outputs", max(len(rows), *widths), MAX_SIGNALS)
    return len(rows), widths.pop()


def _lists(value: Any, keep_arrays: bool = False, depth: int = 0) -> Any:
    """Nested lists. A row or column inside them, as in one of MATLAB's cells, is flattened."""
    if isinstance(value, np.ndarray):
        if depth >= 2 and value.dtype != object:
            return value if keep_arrays else np.atleast_1d(value.squeeze()).tolist()
        value = value.tolist()
    if isinstance(value, list | tuple) and depth < 4:
        return [_lists(item, keep_arrays, depth + 1) for item in value]
    return value


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _roots(name: str, roots: Any) -> Array:
    if isinstance(roots, np.ndarray):
        # A matrix of two columns holds pairs; a row or a column holds roots.
        pairs = roots.ndim == 2 and len(roots) > 1 and roots.shape[1] == 2
        roots = roots.tolist() if pairs else roots.ravel().tolist()
    roots = [] if roots is None else list(roots) if isinstance(roots, list | tuple) else [roots]
    if len(roots) == 1 and isinstance(roots[0], list) and not _is_pair(roots[0]):
        roots = roots[0]
    require_at_most(f"the number of {name}", len(roots), MAX_ORDER)
    return np.array([_complex(name, root) for root in roots], complex)


def _is_pair(value: Any) -> bool:
    return len(value) == 2 and all(isinstance(part, int | float) for part in value)


def _complex(name: str, entry: Any) -> complex:
    """A number, text such as "0.5+0.2j", or a pair [real, imaginary]."""
    if isinstance(entry, str) and "," not in entry:
        try:
            entry = complex(entry.replace(" ", "").replace("i", "j"))
        except ValueError:
            raise InputError(
                f'{name} holds {reprlib.repr(entry)}. Write it as "0.5+0.2j".'
            ) from None
    if isinstance(entry, complex):
        entry = [entry.real, entry.imag]
    parts = entry if isinstance(entry, list) and len(entry) in (1, 2) else [entry]
    return complex(*(as_number(name, part) for part in parts))
