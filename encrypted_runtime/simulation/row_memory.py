"""Where a run's rows stay in memory: all of them, or an outline of a fixed size."""

import numpy as np

from cipherloop_core.arrays import Array, frozen

# Enough for a plot to look like the whole.
OUTLINE_ROWS = 8192


class AllRows:
    def __init__(self, steps: int, columns: int) -> None:
        # Pages are committed only as they are written.
        self._rows, self._count = np.empty((steps, columns)), 0

    def add(self, rows: Array) -> None:
        self._rows[self._count : self._count + len(rows)] = rows
        self._count += len(rows)

    def kept(self) -> tuple[Array, Array | None]:
        """The rows, and the step of each unless they are consecutive."""
        return frozen(self._rows[: self._count]), None


class Outline:
    """Each column's least and greatest in every stretch of steps, in the order that they came."""

    def __init__(self, columns: int) -> None:
        self._pairs = self._waiting = np.empty((0, columns))
        self._stretch = 2

    def add(self, rows: Array) -> None:
        self._waiting = np.vstack([self._waiting, rows])
        while len(self._waiting) >= self._stretch:
            room = (OUTLINE_ROWS - len(self._pairs)) // 2
            if not room:
                self._pairs, self._stretch = _extremes(self._pairs, 4), 2 * self._stretch
                continue
            whole = min(len(self._waiting) // self._stretch, room) * self._stretch
            self._pairs = np.vstack([self._pairs, _extremes(self._waiting[:whole], self._stretch)])
            self._waiting = self._waiting[whole:]

    def kept(self) -> tuple[Array, Array | None]:
        left, half = self._waiting, self._stretch // 2
        if half == 1:
            return frozen(np.vstack([self._pairs, left])), None
        steps = half * np.arange(len(self._pairs))
        if len(left):
            steps = np.append(steps, half * len(steps) + np.array([0, len(left) - 1]))
            left = _extremes(left, len(left))
        return frozen(np.vstack([self._pairs, left])), steps


def _extremes(rows: Array, stretch: int) -> Array:
    if stretch == 2:
        return rows
    stretches = rows.reshape(-1, stretch, rows.shape[1])
    at = np.sort(np.stack([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=1), axis=1)
    return np.take_along_axis(stretches, at, axis=1).reshape(-1, rows.shape[1])
