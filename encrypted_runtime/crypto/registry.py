"""From parameters to the scheme that implements them."""

from encrypted_runtime.crypto.bfv import Bfv
from encrypted_runtime.crypto.ckks import Ckks
from encrypted_runtime.crypto.parameters import Parameters
from encrypted_runtime.crypto.scheme import Scheme


def open_scheme(parameters: Parameters) -> Scheme:
    return Ckks(parameters) if parameters.scheme == "ckks" else Bfv(parameters)
