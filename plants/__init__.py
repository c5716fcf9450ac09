"""Plant models: how to build them, sample them and read them from files."""

from plants._catalogue import built_in, cart_pendulum
from plants._errors import CipherloopError, InfeasibleError, InputError
from plants._files import load_plant, save_plant
from plants._linear import Plant, state_space, transfer_function

__all__ = [
    "CipherloopError",
    "InfeasibleError",
    "InputError",
    "Plant",
    "built_in",
    "cart_pendulum",
    "load_plant",
    "save_plant",
    "state_space",
    "transfer_function",
]
