"""Dead time for each entry of a transfer matrix, as delays before and after one system."""

from collections.abc import Iterator

import numpy as np

from cipherloop_core.arrays import Array, as_array
from cipherloop_core.errors import InputError
from cipherloop_core.sizes import MAX_ORDER
from plants.realization.model import ZERO, Entries
from plants.realization.sampling import whole


def delay_matrix(name: str, value: object, shape: tuple[int, int], each: str = "input") -> Array:
    """From one number, one for `each` "input" or "output", or a matrix with a row an output."""
    array = as_array(name, value)
    count = shape[each == "input"]
    if np.any(array < 0):
        raise InputError(f"{name} holds {array.min():g}. Give a delay of zero or more.")
    if np.unique(array).size <= 1:
        return np.full(shape, array.max(initial=0))
    if array.shape == shape or (min(shape) == 1 and array.size == max(shape) and each == "input"):
        return array.reshape(shape)
    if array.size == count == max(array.shape):
        return np.zeros(shape) + array.reshape((1, -1) if each == "input" else (-1, 1))
    raise InputError(
        f"{name} has {array.size} entries. Give one delay, {count} (one for each {each}), or a "
        f"{shape[0]} x {shape[1]} matrix with a row for each output."
    )


def in_samples(delay: object, delay_s: object, shape: tuple[int, int], period_s: float) -> Array:
    """The sum of a delay in samples and one in seconds."""
    with np.errstate(over="ignore"):
        total = delay_matrix("delay", delay, shape)
        total = total + delay_matrix("delay_s", delay_s, shape) / period_s
    if total.max() > MAX_ORDER:
        raise InputError(
            f"the delay is {total.max():.6g} samples, and each takes a state. Give one from 0 to "
            f"{MAX_ORDER}, or sample more slowly."
        )
    return whole(total)


def separations(delays: Array) -> Iterator[Array]:
    """Delays to put after the outputs: none, then those that leave one input a single delay.

    Entries can share a state only if what is left of their delays lets them share an input.
    """
    yield np.zeros(len(delays))
    for column in np.unique(delays - delays.min(axis=0), axis=1).T:
        if column.any():
            yield column


def spread(entries: Entries, delays: Array, after: Array) -> tuple[Entries, Array, Array]:
    """The entries with a column for each pair of an input and a delay before it; and the pairs."""
    rest = (delays - after[:, None]).round(12)
    columns = []
    for j in range(delays.shape[1]):
        used = {rest[i, j] for i, row in enumerate(entries) if row[j].gain}
        columns += [(j, delay) for delay in sorted(used) or [rest[:, j].min()]]
    wide = [
        [row[j] if rest[i, j] == delay else ZERO for j, delay in columns]
        for i, row in enumerate(entries)
    ]
    return wide, np.array([j for j, _ in columns]), np.array([delay for _, delay in columns])


def describe_delays(delays: Array, period_s: float) -> list[str]:
    if not delays.any():
        return []
    if np.ptp(delays) == 0:
        return [f"delay {delays.max() * period_s:.6g} s ({delays.max():.6g} samples)"]
    rows = (", ".join(f"{delay * period_s:.6g}" for delay in row) for row in delays)
    return [f"delays [{'], ['.join(rows)}] s, a row an output"]
