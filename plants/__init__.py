"""Plant models: how to build them, sample them and read them from files."""

from cipherloop_core.errors import CipherloopError, InfeasibleError, InputError
from plants.catalogue.models import built_in
from plants.catalogue.pendulum import cart_pendulum, nonlinear_cart_pendulum
from plants.files.plant_file import load_plant, save_plant
from plants.linear import Plant, state_space, transfer_function
from plants.nonlinear import NonlinearPlant
from plants.systems import from_system

__all__ = [
    "CipherloopError",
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
]
