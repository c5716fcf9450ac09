"""Peaks and disk margins at one end of the plant, at each signal and in all at once.

A disk margin of alpha means that the loop survives any complex factor ``(2 + d) / (2 - d)`` with
``|d| < alpha``, so any mix of a change in gain and in phase. It is ``1 / max |S - 1/2|`` (Seiler,
Packard and Gahinet, "An Introduction to Disk Margins", 2020). None of these figures has a unit.
"""

import math
from dataclasses import dataclass

import numpy as np

from cipherloop_core.arrays import Array
from synthesis.certificate.closed_loop import ClosedLoop, Response
from synthesis.certificate.scaling import least_gain


@dataclass(frozen=True)
class EndMargins:
    """The first two have an entry for each signal, with the other loops closed."""

    peaks: tuple[float, ...]
    disk_margins: tuple[float, ...]
    all_at_once: float


def end_margins(loop: ClosedLoop, sensitivity: Response) -> EndMargins:
    def each(S: Array) -> Array:
        own = np.diagonal(S, axis1=1, axis2=2)
        return np.abs(np.hstack([own, own - 0.5]))

    peaks, distances = np.split(loop.peaks(sensitivity, each), 2)
    together, half = distances.max(), np.eye(len(peaks)) / 2
    if len(peaks) > 1:
        together = max(together, loop.peak(sensitivity, lambda S: least_gain(S - half)))
    *margins, all_at_once = (1 / np.maximum([*distances, together], 1e-300)).tolist()
    return EndMargins(tuple(peaks.tolist()), tuple(margins), all_at_once)


def gain_and_phase(disk_margin: float) -> tuple[float, float]:
    """The largest factor either way, and the largest phase in degrees, that the disk holds."""
    factor = (2 + disk_margin) / (2 - disk_margin) if disk_margin < 2 else math.inf
    return factor, math.degrees(2 * math.atan(disk_margin / 2))
