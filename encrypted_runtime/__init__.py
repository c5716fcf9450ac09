"""Run a controller on CKKS or BFV ciphertexts, with parameters and an error bound chosen for it.

It may import `synthesis` and the packages below that, but its server may not.
"""

from typing import TYPE_CHECKING

from cipherloop_core.exports import lazy_exports

if TYPE_CHECKING:
    from encrypted_runtime.deployment.provisioning import provision
    from encrypted_runtime.link.credentials import create_credentials
    from encrypted_runtime.link.errors import LinkError
    from encrypted_runtime.link.remote import Remote
    from encrypted_runtime.network.verdict import NetworkVerdict, check_network
    from encrypted_runtime.planning.parameter_choice import ToleranceError
    from encrypted_runtime.planning.plan import Plan
    from encrypted_runtime.plant_side.encrypted_controller import EncryptedController
    from encrypted_runtime.plant_side.ranges import RangeError
    from encrypted_runtime.plant_side.timing import Timing
    from encrypted_runtime.server.service import Server
    from encrypted_runtime.simulation.attacks import Reply
    from encrypted_runtime.simulation.figures import Trajectory
    from encrypted_runtime.simulation.result import Run, RunInterrupted, RunStoppedError
    from encrypted_runtime.simulation.simulate import simulate
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "EncryptedController",
    "LinkError",
    "NetworkVerdict",
    "Plan",
    "RangeError",
    "Remote",
    "Reply",
    "Run",
    "RunInterrupted",
    "RunStoppedError",
    "Server",
    "Timing",
    "ToleranceError",
    "Trajectory",
    "check_network",
    "create_credentials",
    "provision",
    "simulate",
]
