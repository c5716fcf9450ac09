"""Build a plant from matrices, coefficients, roots, or another library's system."""

from dataclasses import replace
from typing import Any, Unpack

from numpy.typing import ArrayLike

from cipherloop_core.arrays import as_period, per_signal, set_fields
from cipherloop_core.errors import InputError
from plants.foreign import System, read_system
from plants.linear import Plant
from plants.realization.delays import in_samples
from plants.realization.model import Model, Plane, shape_of
from plants.realization.notation import read_fractions, read_matrices, read_roots
from plants.realization.route import realize
from plants.realization.sampling import sample
from plants.signals import SignalLabels, chosen_names


def state_space(
    A: ArrayLike,
    B: ArrayLike,
    C: ArrayLike,
    D: ArrayLike = 0,
    *,
    dt: float,
    continuous: bool = False,
    delay: ArrayLike = 0,
    delay_s: ArrayLike = 0,
    name: str = "",
    source: str = "",
    **labels: Unpack[SignalLabels],
) -> Plant:
    """Build a plant from its matrices.

    Parameters
    ----------
    A, B, C, D
        Lists of rows. A flat list is one row or one column, whichever fits.
    dt
        Sampling period in seconds.
    continuous
        Read the matrices as ``x' = A x + B u`` and sample them with a zero-order hold.
    delay, delay_s
        Dead time, in samples and in seconds: one number, one for each input, or a matrix with a row
        for each output. For a continuous model it need not be whole samples. The inputs in transit
        follow the other states.
    input_names, output_names, input_units, output_units
        A text for each signal.
    """
    model = read_matrices(A, B, C, D)
    return build_plant(model, dt, continuous, delay, delay_s, name=name, source=source, **labels)


def transfer_function(
    num: Any,
    den: Any,
    *,
    dt: float,
    continuous: bool = False,
    delay: ArrayLike = 0,
    delay_s: ArrayLike = 0,
    name: str = "",
    source: str = "",
    **labels: Unpack[SignalLabels],
) -> Plant:
    """Build a plant from coefficients in descending powers of ``z``, or of ``s`` if `continuous`.

    For a transfer matrix, ``num[i][j]`` and ``den[i][j]`` lead from input j to output i. Rounding
    dust and stable common factors are dropped. A single loop's state is that of the observer
    canonical form, up to a scaling if `continuous`, unless the plant's `notes` say otherwise. The
    other arguments are those of `state_space`.
    """
    model = read_fractions(num, den)
    return build_plant(model, dt, continuous, delay, delay_s, name=name, source=source, **labels)


def zero_pole_gain(
    zeros: Any,
    poles: Any,
    gain: ArrayLike,
    *,
    dt: float,
    continuous: bool = False,
    delay: ArrayLike = 0,
    delay_s: ArrayLike = 0,
    name: str = "",
    source: str = "",
    **labels: Unpack[SignalLabels],
) -> Plant:
    """Build the plant ``gain prod(z - zeros) / prod(z - poles)``, or in ``s`` if `continuous`.

    If `gain` is a matrix, ``zeros[i][j]`` and ``poles[i][j]`` are lists. Roots hold a fast-sampled
    plant where coefficients cannot. The other arguments are those of `state_space`.
    """
    model = read_roots(zeros, poles, gain)
    return build_plant(model, dt, continuous, delay, delay_s, name=name, source=source, **labels)


def from_system(
    system: Plant | System, *, dt: float | None = None, delay_s: ArrayLike | None = None
) -> Plant:
    """Take a python-control or SciPy system as a plant, with python-control's signal labels.

    A continuous one needs `dt`, and is sampled with a zero-order hold. A discrete one can also be
    passed directly to any function that takes a plant. `delay_s` adds dead time, as in
    `state_space`, which neither library can hold. A `NonlinearPlant` gives its linearisation.
    """
    system = getattr(system, "linearization", system)
    if isinstance(system, Plant):
        if delay_s is not None:
            raise InputError("the plant is built already. Give delay_s where you build it.")
        plant = system
    else:
        foreign = read_system(system, "plant")
        if foreign.period_s is None and dt is None:
            raise InputError(
                "the plant is continuous, so it has no sampling period. "
                "Pass cipherloop.from_system(system, dt=...), with dt in seconds."
            )
        plant = build_plant(
            foreign.model,
            foreign.period_s or dt,
            foreign.period_s is None,
            0,
            0 if delay_s is None else delay_s,
            name=foreign.name,
            input_names=chosen_names(foreign.input_names, "u"),
            output_names=chosen_names(foreign.output_names, "y"),
        )
    if dt is not None and as_period(dt) != plant.dt:
        raise InputError(f"the plant is already sampled, at {plant.dt:g} s. Leave dt out.")
    return plant


def with_dead_time(plant: Plant, delay_s: object) -> Plant:
    """With its inputs later by this much more. The inputs in transit are further states."""
    given, extra = plant.unsampled, per_signal("delay_s", delay_s, plant.inputs, "input")
    samples = in_samples(0, extra, (1, plant.inputs), plant.dt)[0]
    if not samples.any():
        return plant
    if given:
        given = replace(given, before=given.before + samples[given.source])
        matrices = sample(given, Plane(True, plant.dt), "zoh")[0]
    else:
        later = build_plant((plant.A, plant.B, plant.C, plant.D), plant.dt, False, 0, extra)
        matrices = later.A, later.B, later.C, later.D
    note = f"{', '.join(f'{time_s:g}' for time_s in extra)} s of dead time added"
    A, B, C, D = matrices
    delayed = replace(plant, A=A, B=B, C=C, D=D, notes=(*plant.notes, note))
    set_fields(delayed, unsampled=given, added_states=delayed.order - plant.order)
    return delayed


def build_plant(
    model: Model, dt: object, continuous: bool, delay: object, delay_s: object, **labels: Any
) -> Plant:
    plane = Plane(bool(continuous), as_period(dt))
    delays = in_samples(delay, delay_s, shape_of(model), plane.period_s)
    realization = realize(model, plane, delays, "zoh", "plant")
    plant = Plant(*realization.matrices, plane.period_s, notes=realization.notes, **labels)
    set_fields(plant, unsampled=realization.unsampled if continuous else None)
    return plant
