"""A separate sensor's lines, read as they come and turned into numbered samples."""

import threading
import time
from collections.abc import Iterator
from queue import Queue
from typing import NamedTuple

import numpy as np

from cipherloop_core.errors import InputError
from encrypted_runtime.deployment.stream_folders import SensorSide
from encrypted_runtime.deployment.wording import read_numbers, split_tag
from encrypted_runtime.plant_side.ranges import RangeError

# Beyond so many unread lines, the rig's own writes are held up.
MOST_WAITING = 16_384
_MOST_STEP = 2**62


class Sample(NamedTuple):
    """It has its channels' `integers`, or else a `fault`. It was read at that time on the monotonic
    clock, and at that time of day.
    """

    step: int
    integers: list[int]
    fault: str | None
    read_at: float
    read_on: float


def samples_of(lines: Iterator[bytes], side: SensorSide) -> "Queue[Sample | Exception | None]":
    """A thread fills it, and ends with None or with what it raised."""
    queue = Queue[Sample | Exception | None](MOST_WAITING)

    def read() -> None:
        try:
            for sample in _samples(lines, side):
                queue.put(sample)
            queue.put(None)
        except Exception as error:
            queue.put(error)

    threading.Thread(target=read, name="cipherloop-lines", daemon=True).start()
    return queue


def _samples(lines: Iterator[bytes], side: SensorSide) -> Iterator[Sample]:
    rest, step = side.terminals.rest, -1
    r, unsent = rest.r, ~np.isin(np.arange(len(rest.r)), side.references)
    # The rig may have sent the references before this process started, and rest is then wrong.
    knows_r = not len(side.references)
    for line in lines:
        times, (tag, text) = (time.monotonic(), time.time()), split_tag(line)
        if tag is None and not text:
            continue
        step = int(tag) if tag is not None and 0 <= int(tag) < _MOST_STEP else step + 1
        try:
            if tag is not None and int(tag) != step:
                raise InputError(f"its tag is {tag}. Give the step's number, from 0")
            if text.lower() == "reset":
                raise InputError("a separate sensor takes no reset. Go on from step 0 instead")
            if text.count(";") > bool(len(rest.r)):
                takes = "measurements and references" if len(rest.r) else "measurements"
                raise InputError(f"it has a ; too many. This sensor takes only {takes}")
            reading = read_numbers(line, text, side.terminals)
            if not (knows_r := knows_r or not step or reading.r is not None):
                raise InputError(
                    "this sensor started after step 0, and has had no references. Send them on "
                    "every line"
                )
            wanted = r if reading.r is None else reading.r
            if (wanted != rest.r)[unsent].any():
                raise InputError(
                    "a reference is not at rest, but its range is zero. Provision anew with one"
                )
            deviations = [
                *(reading.y - rest.y).tolist(),
                *(wanted - rest.r)[side.references].tolist(),
            ]
            sample, r = Sample(step, side.channels.integers(deviations), None, *times), wanted
        except (InputError, RangeError) as error:
            sample = Sample(step, [], str(error), *times)
        yield sample
