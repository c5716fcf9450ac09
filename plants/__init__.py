"""Plant models: how to build them, sample them and read them from files."""

from plants._catalogue import built_in
from plants._errors import CipherloopError, InfeasibleError, InputError
from plants._files import load_plant, save_plant
from plants._linear import Plant, state_space, transfer_function
from plants._nonlinear import NonlinearPlant
from plants._pendulum import cart_pendulum, nonlinear_cart_pendulum
from plants._systems import from_system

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
