"""A plant from a python-control or SciPy system."""

from cipherloop_core.arrays import as_period
from cipherloop_core.errors import InputError
from plants.foreign import System, read_system
from plants.linear import Plant, state_space, transfer_function


def from_system(system: Plant | System, *, dt: float | None = None) -> Plant:
    """Take a python-control or SciPy system as a plant.

    A continuous one needs `dt`, and is sampled with a zero-order hold. A discrete one can also be
    passed directly to any function that takes a plant.
    """
    if isinstance(system, Plant):
        plant = system
    else:
        foreign = read_system(system, "plant")
        continuous, name = foreign.period_s is None, foreign.name
        if continuous and dt is None:
            raise InputError(
                "the plant is continuous, so it has no sampling period. "
                "Pass cipherloop.from_system(system, dt=...), with dt in seconds."
            )
        period_s = as_period(foreign.period_s or dt)
        if foreign.fraction:
            plant = transfer_function(
                *foreign.fraction, dt=period_s, continuous=continuous, name=name
            )
        else:
            plant = state_space(*foreign.matrices, dt=period_s, continuous=continuous, name=name)
    if dt is not None and as_period(dt) != plant.dt:
        raise InputError(f"the plant is already sampled, at {plant.dt:g} s. Leave dt out.")
    return plant
