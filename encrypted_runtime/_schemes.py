"""From parameters to the scheme that implements them."""

from encrypted_runtime._bfv import Bfv
from encrypted_runtime._ckks import Ckks
from encrypted_runtime._parameters import Parameters
from encrypted_runtime._scheme import Scheme


def open_scheme(parameters: Parameters) -> Scheme:
    return Ckks(parameters) if parameters.scheme == "ckks" else Bfv(parameters)
