"""What an FMU adds to each step of a run, beside what FMPy takes to step as many instances."""

import statistics
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

import plants
from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError, InputError
from encrypted_runtime import simulate
from plants.fmu.messages import Setup
from plants.fmu.plant import fmu_of
from plants.fmu.process import Fleet
from synthesis import Controller

# The encrypted loop and its baseline. Planning steps one instance more.
_LOOPS, _PERIOD_S, _WOBBLE = 2, 0.01, 1e-3


def fmu_rows(
    path: Path, quick: bool, progress: Callable[[int, int], None]
) -> list[tuple[str, ...]]:
    """The FMU runs in open loop, under inputs that wobble about their start values.

    The stream scheme is used because its own step is the shortest, and so hides the least.
    """
    plant, steps, rounds = (
        plants.load_plant(path, dt=_PERIOD_S),
        *((2000, 1) if quick else (5000, 7)),
    )
    if not isinstance(plant, plants.FmuPlant):
        raise InputError(f"{path} is not an FMU. Give a file that ends in .fmu.")
    setup, m, p = fmu_of(plant).setup, plant.inputs, plant.outputs
    with closing(Fleet(setup, 1)) as fleet:
        first = fleet.read()[0]
    rest = first[len(first) - m :]
    wobble = _WOBBLE * np.random.default_rng(0).uniform(0, 1, (steps, m))
    model = plants.state_space(0.5, np.ones((1, m)), np.ones((p, 1)), dt=_PERIOD_S)
    wire = Controller(J=np.zeros((m, p)), Q=np.eye(m), dt=_PERIOD_S)
    scene: dict[str, Any] = {"steps": steps, "reference": wobble, "scheme": "stream"}
    scene["operating_point"] = {"u": rest, "y": first[:p], "r": 0}

    def run_s(actual: plants.Plant | None) -> Array:
        """Of the steps, and of the rehearsals before them."""
        marks: dict[str, float] = {}

        def planning(done: int, total: int) -> None:
            marks.setdefault("planning", time.perf_counter())

        simulate(
            model,
            wire,
            actual_plant=actual,
            planning_progress=planning,
            on_start=lambda _: marks.update(start=time.perf_counter()),
            progress=lambda *_: marks.update(end=time.perf_counter()),
            **scene,
        )
        return np.array([marks["end"] - marks["start"], marks["start"] - marks["planning"]])

    figures = []
    for done in range(rounds):
        progress(done, rounds)
        added, planned = (run_s(plant) - run_s(None)) / steps
        try:
            own = _LOOPS * _simulation_s(setup, rest + wobble) / steps
            bare = np.nan if setup.exchange else _LOOPS * _bare_s(setup, rest + wobble) / steps
        except Exception as error:  # FMPy raises plain exceptions.
            raise InfeasibleError(
                f"FMPy itself cannot step {path} ({error}), so there is nothing to compare with. "
                "Give another FMU."
            ) from None
        figures.append(
            (1e6 * added, 1e6 * planned, 1e6 * own, 1e6 * bare, added / own, added / bare)
        )
    labels = (
        "added to a step (us)",
        "added to its planning, with the processes' start (us)",
        "FMPy's simulate_fmu of two instances (us)",
        "FMPy's bare calls on two instances (us)",
        "added, over simulate_fmu",
        "added, over the bare calls",
    )
    return [
        (label, f"{statistics.median(each):.3g} ({min(each):.3g} to {max(each):.3g})")
        for label, each in zip(labels, zip(*figures, strict=True), strict=True)
        if not np.isnan(each[0])
    ]


def _simulation_s(setup: Setup, inputs: Array) -> float:
    """With the inputs held over each period, as in a run."""
    import fmpy

    times = setup.start_s + _PERIOD_S * np.arange(len(inputs) + 1)
    # Co-simulation holds them anyway, and is quicker if FMPy is not told of each jump.
    jumps = [times.repeat(2)[1:-1], *inputs.repeat(2, axis=0).T]
    columns = jumps if setup.exchange else [times[:-1], *inputs.T]
    names = ["time", *(each.name for each in setup.inputs)]
    held = np.rec.fromarrays(columns, [(name, float) for name in names])
    marks: list[float] = []

    def stepped(*_: object) -> bool:
        marks[1:] = [time.perf_counter()]
        return True

    fmpy.simulate_fmu(
        setup.folder,
        validate=False,
        stop_time=times[-1],
        output_interval=_PERIOD_S,
        input=held,
        record_events=False,
        fmi_type="ModelExchange" if setup.exchange else "CoSimulation",
        step_finished=stepped,
    )
    return marks[1] - marks[0]


def _bare_s(setup: Setup, inputs: Array) -> float:
    """Set, step and get, and nothing else."""
    import fmpy

    fmu = fmpy.instantiate_fmu(setup.folder, fmpy.read_model_description(setup.folder, False))
    if setup.version == 2:
        fmu.setupExperiment(startTime=setup.start_s)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    put, get = (getattr(fmu, verb + setup.inputs[0].kind) for verb in ("set", "get"))
    sent, read = ([each.reference for each in own] for own in (setup.inputs, setup.outputs))
    start = time.perf_counter()
    for step, u in enumerate(inputs.tolist()):
        put(sent, u)
        fmu.doStep(setup.start_s + step * _PERIOD_S, _PERIOD_S)
        get(read)
    return time.perf_counter() - start
