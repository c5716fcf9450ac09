"""What the benchmark runs, and how one case is measured."""

import statistics
import sys
import time
from dataclasses import dataclass, replace

import numpy as np

import plants
import synthesis
from encrypted_runtime import Run
from encrypted_runtime.crypto.secret.round_trip import round_trip_s
from encrypted_runtime.loop.conditions import Conditions
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.simulation.execution import execute
from encrypted_runtime.simulation.options import Conduct
from scenarios.paper_stabilization import INITIAL_POLES

_SHORT_STEPS = 100
# Over so many steps, a stream's blocks have their due share.
STREAM_STEPS = 60_000
_PENDULUM = Goal(tolerance=0.02)


@dataclass(frozen=True)
class Case:
    """The paper's pendulum controller; or, given an `order`, a PI with that long a filter."""

    label: str
    goal: Goal = _PENDULUM
    order: int = 0
    loops: int = 1

    def loop(self) -> tuple[plants.Plant, synthesis.Controller, list[float]]:
        """With the plant's initial state."""
        if self.order:
            plant, state = plants.built_in("dc-motor"), [1.0, 0.0]
            taps = np.hanning(self.order + 2)[1:-1]
            denominator = [1, -1] + [0] * (self.order - 1)
            controller = synthesis.error_transfer_function(
                2 * taps / taps.sum() / self.order, denominator, dt=plant.dt
            )
        else:
            plant, state = plants.cart_pendulum(), [0, 0, 0.1, -0.1]
            controller = synthesis.stabilize(
                plant, method="paper", initial_poles=INITIAL_POLES
            ).controller
        return plant, controller, state

    def run(self, steps: int) -> tuple[Run, float]:
        """The run and its seconds: planning, keys, both loops and the record, not the design."""
        plant, controller, state = self.loop()
        spread = [0, 0, 0.02, 0] if self.loops > 1 else None
        how = Conduct(steps=steps, initial_state=state, initial_spread=spread, loops=self.loops)
        conditions = Conditions.of(plant, 1, how)
        start = time.perf_counter()
        run = execute(conditions.plant, controller, conditions, self.goal, how)
        return run, time.perf_counter() - start


@dataclass(frozen=True)
class Measurement:
    step_ms: float
    round_trips: float
    latency_ms: float
    ring_degree: int
    bytes_per_step: int
    error: float
    bound: float
    memory_mb: float

    def cells(self) -> tuple[str, ...]:
        times = (f"{self.step_ms:.2f}", f"{self.round_trips:.2f}", f"{self.latency_ms:.2f}")
        sizes = (str(self.ring_degree), f"{self.bytes_per_step / 1e3:.3g}")
        return (*times, *sizes, f"{self.error:.1e}", f"{self.bound:.1e}", f"{self.memory_mb:.0f}")


def tables() -> dict[str, list[Case]]:
    schemes = [
        Case(
            f"{scheme.upper()}, {mode}, {'hidden' if hidden else 'visible'} gains",
            replace(_PENDULUM, scheme=scheme, mode=mode, hide_gains=hidden),
        )
        for scheme in ("ckks", "bfv")
        for mode in ("recursive", "reencrypt")
        for hidden in (True, False)
    ]
    schemes += [
        Case(f"stream, {mode}", replace(_PENDULUM, scheme="stream", mode=mode))
        for mode in ("recursive", "reencrypt")
    ]
    unpacked = replace(_PENDULUM, packed=False)
    orders = [
        Case(f"order {order}, {name}", replace(goal, tolerance=1e-3), order)
        for name, goal in (("packed", _PENDULUM), ("a product for each gain", unpacked))
        for order in (4, 8, 16, 32, 64)
    ]
    orders += [
        Case(f"order {n}, stream", Goal(tolerance=1e-3, scheme="stream"), n) for n in (8, 64, 256)
    ]
    return {
        "Schemes and modes": [*schemes, Case("CKKS, a product for each gain", unpacked)],
        "Trust": [
            Case("hidden state matrix", replace(_PENDULUM, hide_state_matrix=True)),
            Case("distrusted server", replace(_PENDULUM, distrust_server=True)),
            Case("no monitor", replace(_PENDULUM, monitor=False)),
        ],
        "Controller order": orders,
        "Loops": [Case(f"{loops:,} loop(s)", loops=loops) for loops in (1, 16, 128, 512, 2048)],
    }


def measure(case: Case, seconds: float, repeats: int) -> Measurement:
    """Long minus short runs, with the unit measured around each pair. Call it in a new process."""
    run, short_s = case.run(_SHORT_STEPS)
    # The difference has to stand well clear of the time that planning takes.
    extra = int(1e3 * max(seconds, 2 * short_s) / run.step_ms.median)
    extra = max(extra, STREAM_STEPS * case.goal.is_stream)
    costs, ratios = [], []
    for _ in range(repeats):
        before, (_, short_s) = round_trip_s(200), case.run(_SHORT_STEPS)
        between, (run, long_s) = round_trip_s(200), case.run(_SHORT_STEPS + extra)
        costs.append((long_s - short_s) / extra)
        ratios.append(costs[-1] / statistics.median([before, between, round_trip_s(200)]))
    return Measurement(
        1e3 * statistics.median(costs),
        statistics.median(ratios),
        run.latency_ms.median,
        run.plan.ring_degree,
        run.bytes_sent + run.bytes_received,
        run.max_input_error,
        run.plan.error_bound,
        _peak_memory_mb(),
    )


def endure(steps: int) -> list[tuple[str, str]]:
    """One long run of the pendulum, and what it adds to the peak memory of a short one."""
    case = Case("endurance")
    case.run(2000)
    before = _peak_memory_mb()
    run, seconds = case.run(steps)
    recorded = sum(t.y.nbytes + t.u.nbytes for t in (run.encrypted, run.plain))
    return [
        ("steps", f"{run.steps:,} in {seconds:.0f} s"),
        ("largest error in u", f"{run.max_input_error:.2g}"),
        ("bound", f"{run.plan.error_bound:.2g}"),
        ("growth of peak memory", f"{_peak_memory_mb() - before:.1f} MB"),
        ("recorded trajectory", f"{recorded / 1e6:.1f} MB"),
    ]


def _peak_memory_mb() -> float:
    if sys.platform == "win32":
        return float("nan")
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
