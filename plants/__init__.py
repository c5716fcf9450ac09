"""Plant models: how to build them, sample them and read them from files.

It may import only `cipherloop_core`.
"""

from typing import TYPE_CHECKING

from cipherloop_core.exports import lazy_exports

if TYPE_CHECKING:
    from cipherloop_core.errors import CipherloopError, InfeasibleError, InputError
    from plants.building import from_system, state_space, transfer_function, zero_pole_gain
    from plants.catalogue.models import built_in
    from plants.catalogue.pendulum import cart_pendulum, nonlinear_cart_pendulum
    from plants.files.plant_file import load_plant, save_plant
    from plants.fmu.plant import FmuPlant
    from plants.linear import Plant
    from plants.nonlinear import NonlinearPlant
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "CipherloopError",
    "FmuPlant",
    "InfeasibleError",
    "InputError",
    "NonlinearPlant",
    "Plant",
    "built_in",
    "cart_pendulum",
    "from_system",
    "load_plant",
    "nonlinear_cart_pendulum",
    "save_plant",
    "state_space",
    "transfer_function",
    "zero_pole_gain",
]
