"""The thread that encrypts a paced loop's samples, minds its link, and decrypts the results.

All that can be slow happens here, so that none of it can make the loop miss a deadline.
"""

import itertools
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from queue import SimpleQueue
from time import perf_counter
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.link.messages import Kind
from encrypted_runtime.link.pipeline import Pipeline
from encrypted_runtime.plant_side.stepper import EncryptedStepper
from encrypted_runtime.plant_side.takeover import Moment


@dataclass
class Sample:
    """Once it has been sent, it goes again only as the very same `parts`, or sealed afresh."""

    y: Array
    r: Array
    taken_at: float
    signals: Array | None = None
    parts: list[Any] | None = None
    work_s: float = 0.0


@dataclass(frozen=True)
class Restart:
    """Forget the samples under way, and go on from the last result, or else from a `history`.

    An empty history stands for the controller's initial state.
    """

    number: int
    history: Sequence[Moment] | None


@dataclass(frozen=True)
class News:
    """Since that `restart`: the oldest sample's input; an error; or, as None, that it is ready."""

    restart: int
    content: Array | Exception | None
    at: float


class Courier:
    """It shares only two queues with its owner. After an error it waits for a `Restart`."""

    def __init__(self, stepper: EncryptedStepper, pipeline: Pipeline) -> None:
        self.orders, self.news = SimpleQueue[Sample | Restart | None](), SimpleQueue[News]()
        self._stepper, self._pipeline = stepper, pipeline
        # Those before `_submitted` are in the pipeline.
        self._samples, self._submitted = deque[Sample](), 0
        self._restart, self._halted, self._announced = 0, False, pipeline.is_ready
        self._history: Sequence[Moment] | None = None
        self._thread = threading.Thread(target=self._run, name="cipherloop-link", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self.orders.put(None)
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _run(self) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            while True:
                try:
                    idle = self._halted or not (self._pipeline.is_busy or self._samples)
                    if idle or not self.orders.empty():
                        if (order := self.orders.get()) is None:
                            break
                        self._obey(order)
                    if not self._halted:
                        self._submit()
                        self._collect()
                except Exception as error:
                    self._halted = True
                    self._tell(error)
        self._stepper.close()

    def _obey(self, order: Sample | Restart) -> None:
        if isinstance(order, Sample):
            self._samples.append(order)
            return
        self._samples.clear()
        self._restart, self._submitted = order.number, 0
        self._halted = self._announced = False
        # A takeover that failed is tried again, rather than going on from before it.
        self._history = self._history if order.history is None else order.history
        if self._history is None:
            self._stepper.set_up_again()
        elif self._history:
            self._stepper.take_over(self._history)
        else:
            self._stepper.reset(wait=False)
        self._history = None

    def _submit(self) -> None:
        stepper = self._stepper
        for sample in itertools.islice(self._samples, self._submitted, None):
            if self._submitted and stepper.waits:
                break
            if sample.parts is None:
                start = perf_counter()
                sample.signals = stepper.sensor.signals(sample.y, sample.r)
                sample.parts = stepper.sensor.encrypt(sample.signals)
                sample.work_s = perf_counter() - start
            self._pipeline.submit(stepper.steps + self._submitted, sample.parts)
            self._submitted += 1
            start = perf_counter()
            stepper.sensor.prepare()
            sample.work_s += perf_counter() - start

    def _collect(self) -> None:
        stepper = self._stepper
        answer = self._pipeline.collect(0.0) if self._pipeline.is_busy else None
        if self._pipeline.is_ready and not self._announced:
            self._announced = True
            self._tell(None)
        if answer is None:
            return
        if answer.kind == Kind.FORGOTTEN:
            self._pipeline.rebuilds += 1
            stepper.set_up_again()
            self._submit_again(sealed=stepper.resends_steps)
            return
        sample, start = self._samples.popleft(), perf_counter()
        assert sample.signals is not None and sample.parts is not None
        self._submitted -= 1
        stepper.actuator.expect(sample.signals)
        u = stepper.conclude(sample.signals, sample.parts, answer.parts)
        stepper.latency.add(perf_counter() - sample.taken_at)
        stepper.step_time.add(perf_counter() - start + sample.work_s)
        self._tell(u)
        if stepper.change_key_if_due():
            self._submit_again(sealed=False)

    def _submit_again(self, sealed: bool) -> None:
        self._submitted = 0
        for each in () if sealed else self._samples:
            each.parts = None

    def _tell(self, content: Array | Exception | None) -> None:
        self.news.put(News(self._restart, content, perf_counter()))
