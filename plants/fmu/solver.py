"""Integrate a model-exchange FMU over a period, through its events. Only `worker` imports this."""

import importlib
import math
from typing import Any

import numpy as np
from fmpy.fmi1 import FMICallException

from cipherloop_core.arrays import Array
from plants.fmu.instance import Instance, Stopped, Vector
from plants.fmu.messages import Setup

# The solver's own error must stay far below that of the encryption, which is measured against it.
# The second is a share of each state's nominal size.
_RELATIVE, _ABSOLUTE = 1e-8, 1e-10
# The input jumps in every period, and a Runge-Kutta method restarts at no cost. A model for which
# it needs more than so many steps at a stretch goes to LSODA, which also takes stiff ones.
_STIFF_STEPS = 40
_MOST_STEPS, _MOST_EVENTS, _MOST_ITERATIONS = 200_000, 10_000, 1000
# Two times are the same within this share of a period.
_SAME = 1e-9
_DISCARD = 2


class Exchange(Instance):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        fmu, n = self.fmu, len(setup.states)
        self._x, self._dx, self._z = np.zeros(n), np.zeros(n), np.zeros(setup.indicators)
        self._nominals = np.ones(n)
        self._x_at, self._dx_at, self._z_at = map(_pointer, (self._x, self._dx, self._z))
        two = setup.version == 2
        self._get_rates = fmu.getDerivatives if two else fmu.getContinuousStateDerivatives
        self._update = fmu.newDiscreteStates if two else fmu.updateDiscreteStates
        self._time_s, self._next_event_s, self._step_s = setup.start_s, math.inf, math.inf
        self._is_stiff, self._sides, self._started, self._switched = False, b"", False, False
        # They take twice as long to import as all else in this process.
        self._solvers: Any = setup.period_s and importlib.import_module("scipy.integrate")

    def start(self, x: Array | None, u: Vector | None) -> None:
        self._enter_initialization()
        self.fmu.exitInitializationMode()
        self._settle()
        self._started = True
        if len(self._x):
            self.fmu.getNominalsOfContinuousStates(*_pointer(self._nominals))
            # Some FMUs give 0, which would ask the solver for no error at all.
            self._nominals[~(np.isfinite(self._nominals) & (self._nominals > 0))] = 1
        if x is not None:
            self._x[self._kept] = x
            self._place(self._time_s, self._x)
        if x is not None or u is not None:
            self._event(u)

    def state(self) -> list[float]:
        return list(self._x[self._kept].tolist())

    def rates_at(self, x: Array, u: Vector) -> Vector | None:
        if not self._started:
            self.start(None, None)
        self._x[self._kept] = x
        self._place(self._time_s, self._x)
        continuous = self.setup.continuous_inputs
        if continuous:
            self.inputs.write(u)
        if not continuous or self._crossed():
            if self._switched:
                return None
            # Until an event, the FMU keeps to the branch of each `if` that it took before.
            before = self._sides
            self._event(u)
            self._switched = self._sides != before
        if len(self._dx):
            self._get_rates(*self._dx_at)
        # OpenModelica works out its outputs only if they are the first thing that is asked for.
        self._place(self._time_s, self._x)
        return self._dx[self._kept]

    def _advance(self, u: Vector, time_s: float, period_s: float) -> None:
        end_s, same_s = time_s + period_s, _SAME * period_s
        self._event(u)
        for _ in range(_MOST_EVENTS):
            stop_s = min(end_s, self._next_event_s)
            if stop_s - self._time_s > same_s:
                interrupted = self._integrate(stop_s)
            else:
                self._place(max(stop_s, self._time_s), self._x)
                interrupted = False
            if not interrupted and self._next_event_s <= self._time_s + same_s:
                self._place(max(self._next_event_s, self._time_s), self._x)
                interrupted = True
            if interrupted:
                self._event(None)
            if self._time_s >= end_s - same_s:
                return self._place(self._time_s, self._x)
        raise Stopped(f"it chatters, with {_MOST_EVENTS:,} events in one period")

    def _integrate(self, stop_s: float) -> bool:
        """Up to that time or to an event, and then True."""
        for _ in range(2):
            first_s = None if self._is_stiff else min(self._step_s, stop_s - self._time_s)
            solver = (self._solvers.LSODA if self._is_stiff else self._solvers.RK45)(
                self._rates,
                self._time_s,
                self._x.copy(),
                stop_s,
                first_step=first_s,
                rtol=_RELATIVE,
                atol=_ABSOLUTE * self._nominals,
            )
            for _ in range(_MOST_STEPS if self._is_stiff else _STIFF_STEPS):
                solver.step()
                if solver.status == "failed" or not np.isfinite(solver.y).all():
                    raise Stopped("its derivatives are not finite there, or grow without bound")
                self._place(solver.t, solver.y)
                if crossed := self._crossed():
                    self._locate(solver)
                wants_event, ends = self.fmu.completedIntegratorStep()
                if ends:
                    raise Stopped("it asked to end the simulation")
                if crossed or wants_event or solver.status == "finished":
                    self._step_s = max(getattr(solver, "h_abs", 0), _SAME * self.setup.period_s)
                    return bool(crossed or wants_event)
            if self._is_stiff:
                break
            self._is_stiff = True
        raise Stopped(f"the solver made {_MOST_STEPS:,} steps, and did not get through one period")

    def _locate(self, solver: Any) -> None:
        """Go back to just after the first crossing in the solver's last step."""
        path, before, after = solver.dense_output(), solver.t_old, solver.t
        while after - before > max(_SAME * self.setup.period_s / 10, 4 * math.ulp(after)):
            middle = (before + after) / 2
            self._place(middle, path(middle))
            before, after = (before, middle) if self._crossed() else (middle, after)
        self._place(after, solver.y if after == solver.t else path(after))

    def _rates(self, time_s: float, x: Array) -> Array:
        try:
            self._place(time_s, x)
            if len(x):
                self._get_rates(*self._dx_at)
        except FMICallException as error:
            if error.status != _DISCARD:
                raise
            # The FMU asks for a smaller step, and this brings one about.
            return np.full(len(x), np.nan)
        return self._dx.copy()

    def _place(self, time_s: float, x: Array) -> None:
        self._time_s = time_s
        self.fmu.setTime(time_s)
        if len(x):
            self._x[:] = x
            self.fmu.setContinuousStates(*self._x_at)

    def _read_sides(self) -> bytes:
        if len(self._z):
            self.fmu.getEventIndicators(*self._z_at)
        return (self._z > 0).tobytes()

    def _crossed(self) -> bool:
        return self._read_sides() != self._sides

    def _event(self, u: Vector | None) -> None:
        self.fmu.enterEventMode()
        if u is not None:
            self.inputs.write(u)
        self._settle()

    def _settle(self) -> None:
        for _ in range(_MOST_ITERATIONS):
            again, ends, _, _, timed, next_s = self._update()
            if ends:
                raise Stopped("it asked to end the simulation")
            if not again:
                break
        else:
            raise Stopped("one of its events never settles")
        self._next_event_s = next_s if timed else math.inf
        self.fmu.enterContinuousTimeMode()
        if len(self._x):
            self.fmu.getContinuousStates(*self._x_at)
        self._sides = self._read_sides()


def _pointer(array: Array) -> tuple[Any, int]:
    return np.ctypeslib.as_ctypes(array), len(array)
