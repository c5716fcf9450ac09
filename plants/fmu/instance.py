"""One instance of an FMU, behind the same calls for FMI 2 and 3. Only `worker` imports this."""

import ctypes
import itertools
from collections import deque
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from fmpy import calloc, fmi2, fmi3, free

from cipherloop_core.arrays import Array
from plants.fmu.messages import Setup, Variable

Vector: TypeAlias = Sequence[float] | Array

# The FMU's latest warnings and errors, which say why a call failed.
complaints: deque[str] = deque(maxlen=3)


class Stopped(Exception):
    """The simulation cannot go on, though no call failed."""


def _log(status: int, text: bytes | None) -> None:
    if status and text:
        complaints.append(" ".join(text.decode(errors="replace").split())[:300])


def _kind(version: int, kind: str) -> str:
    return {2: "Integer", 3: "Int64"}[version] if kind == "Enumeration" else kind


class Port:
    """Reads or writes these variables as one list, with a call for each FMI type.

    It keeps clear of NumPy: just after a process wakes, every piece of code that it runs is slow.
    """

    def __init__(self, fmu: Any, version: int, variables: Sequence[Variable]) -> None:
        self._gets, self._sets, found = list[Any](), list[Any](), dict[Variable, tuple[Any, int]]()
        for kind in dict.fromkeys(each.kind for each in variables):
            own = [each for each in variables if each.kind == kind]
            starts, count = _laid_out(own)
            name = _kind(version, kind)
            values = (getattr(fmi2 if version == 2 else fmi3, f"fmi{version}{name}") * count)()
            references = (ctypes.c_uint32 * len(starts))(*starts)
            arguments = (fmu.component, references, len(starts), values, count)[: version + 2]
            get, set_ = (getattr(fmu, f"fmi{version}{verb}{name}") for verb in ("Get", "Set"))
            self._gets.append(partial(get, *arguments))
            self._sets.append(partial(set_, *arguments))
            found |= {each: (values, starts[each.reference] + each.index) for each in own}
        self._places = [found[each] for each in variables]
        self._has_arrays = any(each.size > 1 for each in variables)

    def read(self) -> list[float]:
        for get in self._gets:
            get()
        return [values[index] for values, index in self._places]

    def write(self, vector: Vector) -> None:
        if self._has_arrays:
            # The entries that are not ours keep their values.
            self.read()
        for (values, index), value in zip(self._places, vector, strict=True):
            values[index] = value
        for set_ in self._sets:
            set_()


def _laid_out(variables: Iterable[Variable]) -> tuple[dict[int, int], int]:
    """Where each reference's values begin in a call that has them all, and how many there are."""
    sizes = {each.reference: each.size for each in variables}
    *starts, count = itertools.accumulate(sizes.values(), initial=0)
    return dict(zip(sizes, starts, strict=True)), count


class Instance:
    """It is made with its parameters set, and is not yet initialised."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._kept, self._steps = setup, np.array(setup.kept, int), 0
        self.fmu = fmu = _instantiated(setup)
        for kind, reference, values in setup.values:
            getattr(fmu, f"set{_kind(setup.version, kind)}")([reference], values)
        self.inputs = Port(fmu, setup.version, setup.inputs)
        self.outputs = Port(fmu, setup.version, setup.outputs)

    def start(self, x: Array | None, u: Vector | None) -> None:
        """Initialise it. Where the state or the input is None, the FMU's own start values hold."""
        raise NotImplementedError

    def state(self) -> list[float]:
        raise NotImplementedError

    def rates_at(self, x: Array, u: Vector) -> Vector | None:
        """For an instance that is never stepped. It then stands at that point.

        None if an earlier point may have left a trace, such as a tripped switch.
        """
        raise NotImplementedError

    def step(self, u: Vector) -> None:
        """Hold this input for a period."""
        start_s, period_s = self.setup.start_s, self.setup.period_s
        self._advance(u, start_s + self._steps * period_s, period_s)
        self._steps += 1

    def slopes(self) -> Array:
        """``[[A, B], [C, D]]`` where it stands, by the FMU's own directional derivatives."""
        setup, n = self.setup, len(self.setup.kept)
        unknown = [*(setup.rates[i] for i in setup.kept), *setup.outputs]
        known = [*(setup.states[i] for i in setup.kept), *setup.inputs]
        # An output that is a state is no unknown to the FMU.
        states = {(each.reference, each.index): i for i, each in enumerate(known[:n])}
        matrix = np.zeros((len(unknown), len(known)))
        asked = {}
        for row, each in enumerate(unknown):
            column = states.get((each.reference, each.index)) if row >= n else None
            if column is None:
                asked[row] = each
            else:
                matrix[row, column] = 1
        starts, count = _laid_out(asked.values())
        picks = [starts[each.reference] + each.index for each in asked.values()]
        more = [count] * (setup.version == 3)
        for column, each in enumerate(known):
            seed = np.eye(each.size)[each.index].tolist()
            found = self.fmu.getDirectionalDerivative(list(starts), [each.reference], seed, *more)
            matrix[list(asked), column] = np.array(found)[picks]
        return matrix

    def free(self) -> None:
        """The library stays loaded, as some cannot be loaded twice."""
        getattr(self.fmu, f"fmi{self.setup.version}FreeInstance")(self.fmu.component)

    def _advance(self, u: Vector, time_s: float, period_s: float) -> None:
        raise NotImplementedError

    def _enter_initialization(self) -> None:
        if self.setup.version == 2:
            self.fmu.setupExperiment(startTime=self.setup.start_s)
            self.fmu.enterInitializationMode()
        else:
            self.fmu.enterInitializationMode(startTime=self.setup.start_s)


class CoSimulation(Instance):
    """The FMU steps itself. Its states, if it shows any, can be set only before it starts."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._states = Port(self.fmu, setup.version, [setup.states[i] for i in setup.kept])
        self._rates = Port(self.fmu, setup.version, [setup.rates[i] for i in setup.kept])
        self._initializing = False

    def start(self, x: Array | None, u: Vector | None) -> None:
        if x is not None:
            self._states.write(x)
        self._enter_initialization()
        if u is not None:
            self.inputs.write(u)
        self.fmu.exitInitializationMode()

    def state(self) -> list[float]:
        return self._states.read()

    def rates_at(self, x: Array, u: Vector) -> Vector:
        if not self._initializing:
            self._enter_initialization()
            self._initializing = True
        self._states.write(x)
        self.inputs.write(u)
        return self._rates.read()

    def _advance(self, u: Vector, time_s: float, period_s: float) -> None:
        self.inputs.write(u)
        flags = self.fmu.doStep(time_s, period_s)
        if flags and flags[1]:
            raise Stopped("it asked to end the simulation")


def _instantiated(setup: Setup) -> Any:
    kinds = {2: (fmi2.FMU2Slave, fmi2.FMU2Model), 3: (fmi3.FMU3Slave, fmi3.FMU3Model)}
    fmu = kinds[setup.version][setup.exchange](
        guid=setup.token,
        modelIdentifier=setup.identifier,
        unzipDirectory=setup.folder,
        libraryPath=setup.library,
    )
    if setup.version == 3:
        fmu.instantiate(logMessage=lambda _, status, __, text: _log(status, text))
    else:
        fmu.instantiate(callbacks=_CALLBACKS)
    return fmu


def _callbacks() -> Any:
    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(lambda *words: _log(words[2], words[4]))
    try:
        from fmpy.logging import addLoggerProxy

        # FMI 2 logs as printf does, and this fills in the arguments.
        addLoggerProxy(ctypes.byref(callbacks))
    except Exception:  # FMPy has no proxy for some platforms, and the texts then keep their %s.
        pass
    return callbacks


_CALLBACKS = _callbacks()
