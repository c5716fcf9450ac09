"""Run a controller on CKKS or BFV ciphertexts, with parameters and an error bound chosen for it."""

from encrypted_runtime._channel import LinkError, Remote
from encrypted_runtime._credentials import create_credentials
from encrypted_runtime._monitor import RangeError
from encrypted_runtime._plan import Plan
from encrypted_runtime._planner import ToleranceError
from encrypted_runtime._run import Run, RunInterrupted, RunStoppedError, Trajectory
from encrypted_runtime._server import Server
from encrypted_runtime._simulate import simulate
from encrypted_runtime._stepwise import EncryptedController
from encrypted_runtime._timing import Timing

__all__ = [
    "EncryptedController",
    "LinkError",
    "Plan",
    "RangeError",
    "Remote",
    "Run",
    "RunInterrupted",
    "RunStoppedError",
    "Server",
    "Timing",
    "ToleranceError",
    "Trajectory",
    "create_credentials",
    "simulate",
]
