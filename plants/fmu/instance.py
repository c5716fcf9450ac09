"""One instance of an FMU, behind the same calls for FMI 2 and 3. Only `worker` imports this."""

import ctypes
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from fmpy import calloc, fmi2, fmi3, free

from cipherloop_core.arrays import Array
from plants.fmu.messages import Setup, Variable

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
    """Reads or writes these variables as one vector, with a call for each FMI type."""

    def __init__(self, fmu: Any, version: int, variables: Sequence[Variable]) -> None:
        self._size, self._groups = len(variables), []
        for kind in dict.fromkeys(each.kind for each in variables):
            own = {i: each for i, each in enumerate(variables) if each.kind == kind}
            sizes = {each.reference: each.size for each in own.values()}
            starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
            name = _kind(version, kind)
            number = getattr(fmi2 if version == 2 else fmi3, f"fmi{version}{name}")
            values = (number * sum(sizes.values()))()
            references = (ctypes.c_uint32 * len(sizes))(*sizes)
            arguments = (fmu.component, references, len(sizes), values, len(values))[: version + 2]
            get, set_ = (getattr(fmu, f"fmi{version}{verb}{name}") for verb in ("Get", "Set"))
            picks = np.array([starts[each.reference] + each.index for each in own.values()])
            view = np.ctypeslib.as_array(values)
            self._groups.append((get, set_, arguments, view, picks, np.array(list(own))))

    def read(self) -> Array:
        vector = np.empty(self._size)
        for get, _, arguments, view, picks, places in self._groups:
            get(*arguments)
            vector[places] = view[picks]
        return vector

    def write(self, vector: Array) -> None:
        for get, set_, arguments, view, picks, places in self._groups:
            # The other entries of an array keep their values.
            if len(picks) < len(view):
                get(*arguments)
            view[picks] = vector[places]
            set_(*arguments)


class Instance:
    """It is made with its parameters set, and is not yet initialised."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._kept, self._steps = setup, np.array(setup.kept, int), 0
        self.fmu = fmu = _instantiated(setup)
        for kind, reference, values in setup.values:
            getattr(fmu, f"set{_kind(setup.version, kind)}")([reference], values)
        self.inputs = Port(fmu, setup.version, setup.inputs)
        self.outputs = Port(fmu, setup.version, setup.outputs)

    def start(self, x: Array | None, u: Array | None) -> None:
        """Initialise it. Where the state or the input is None, the FMU's own start values hold."""
        raise NotImplementedError

    def state(self) -> Array:
        raise NotImplementedError

    def rates_at(self, x: Array, u: Array) -> Array | None:
        """For an instance that is never stepped. It then stands at that point.

        None if an earlier point may have left a trace, such as a tripped switch.
        """
        raise NotImplementedError

    def step(self, u: Array) -> None:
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
        sizes = {each.reference: each.size for each in asked.values()}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        picks = [starts[each.reference] + each.index for each in asked.values()]
        count = [sum(sizes.values())] * (setup.version == 3)
        for column, each in enumerate(known):
            seed = np.eye(each.size)[each.index].tolist()
            found = self.fmu.getDirectionalDerivative(list(sizes), [each.reference], seed, *count)
            matrix[list(asked), column] = np.array(found)[picks]
        return matrix

    def free(self) -> None:
        """The library stays loaded, as some cannot be loaded twice."""
        getattr(self.fmu, f"fmi{self.setup.version}FreeInstance")(self.fmu.component)

    def _advance(self, u: Array, time_s: float, period_s: float) -> None:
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

    def start(self, x: Array | None, u: Array | None) -> None:
        if x is not None:
            self._states.write(x)
        self._enter_initialization()
        if u is not None:
            self.inputs.write(u)
        self.fmu.exitInitializationMode()

    def state(self) -> Array:
        return self._states.read()

    def rates_at(self, x: Array, u: Array) -> Array:
        if not self._initializing:
            self._enter_initialization()
            self._initializing = True
        self._states.write(x)
        self.inputs.write(u)
        return self._rates.read()

    def _advance(self, u: Array, time_s: float, period_s: float) -> None:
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
