"""The process in which an FMU's code runs. It answers each message on its standard input."""

import ctypes
import json
import os
import threading
import time
from array import array
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from cipherloop_core.arrays import Array
from plants.fmu import messages
from plants.fmu.instance import CoSimulation, Instance, Vector, complaints
from plants.fmu.messages import HEAD, Setup, message
from plants.fmu.solver import Exchange


class Host:
    """Holds a fleet's instances, or the one that is asked for rates. Values are absolute."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._fleet = setup, list[Instance]()
        self._probe: Instance | None = None

    def start(self, payload: bytes) -> Vector:
        """From a state and an input for each instance. It answers with y, x and u of each."""
        seen: list[float] = []
        for start in json.loads(payload):
            self._fleet.append(instance := self._new())
            instance.start(*(None if part is None else np.array(part, float) for part in start))
            seen += instance.outputs.read() + instance.state() + instance.inputs.read()
        return seen

    def step(self, payload: bytes) -> Vector:
        """From u of each instance. It answers with y and x of each."""
        inputs, count, seen = array("d", payload), len(self._setup.inputs), list[float]()
        for i, instance in enumerate(self._fleet):
            instance.step(inputs[i * count : (i + 1) * count])
            seen += instance.outputs.read() + instance.state()
        return seen

    def evaluate(self, payload: bytes) -> Array:
        """From x and u. It answers with the rates and y."""
        x, u = np.split(np.frombuffer(payload), [len(self._setup.kept)])
        while True:
            # After a failure an instance is of no more use, so it is kept only if all goes well.
            probe, self._probe = self._probe or self._new(), None
            try:
                if (rates := probe.rates_at(x, u)) is not None:
                    values, self._probe = np.append(rates, probe.outputs.read()), probe
                    return values
            finally:
                if not self._probe:
                    probe.free()

    def slopes(self, payload: bytes) -> Array:
        self.evaluate(payload)
        assert self._probe
        return self._probe.slopes().ravel()

    def close(self) -> None:
        for instance in self._fleet:
            with suppress(Exception):
                instance.fmu.terminate()
                instance.free()

    def _new(self) -> Instance:
        return (Exchange if self._setup.exchange else CoSimulation)(self._setup)


def _serve(requests: BinaryIO, replies: BinaryIO) -> None:
    host = Host(Setup.decoded(requests.read(HEAD.unpack(requests.read(HEAD.size))[1])))
    jobs: dict[bytes, Callable[[bytes], Vector]] = {
        messages.START: host.start,
        messages.STEP: host.step,
        messages.EVALUATE: host.evaluate,
        messages.SLOPES: host.slopes,
    }
    while head := requests.read(HEAD.size):
        kind, size = HEAD.unpack(head)
        try:
            reply = message(messages.DONE, array("d", jobs[kind](requests.read(size))).tobytes())
        except Exception as error:  # FMPy raises plain exceptions.
            with suppress(OSError, TypeError):
                # OpenModelica prints a failed assertion, and C holds printed text back.
                ctypes.CDLL(None).fflush(None)
            said = f'; it said "{" ".join(dict.fromkeys(complaints))}"' if complaints else ""
            text = f"{str(error).rstrip('.') or type(error).__name__}{said}"
            reply = message(messages.FAILED, text.encode(errors="replace"))
        complaints.clear()
        replies.write(reply)
        replies.flush()
    host.close()


def _end_with(parent: int) -> None:
    """An FMU that hangs would never see its input close."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def main() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What the FMU reads or prints must not mix with the messages.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if hasattr(os, "SCHED_BATCH"):
        # Otherwise each message would wake this process in the place of the one that sent it.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    with np.errstate(all="ignore"), suppress(BrokenPipeError):
        _serve(requests, replies)
    # Some FMUs crash or hang as their library is unloaded.
    os._exit(0)


if __name__ == "__main__":
    main()
