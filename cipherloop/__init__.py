"""Integer feedback controllers, certified and run on encrypted signals.

Every public name is here, and is loaded when it is first used. Start from `load_plant`, then
`stabilize` or `convert`, then `simulate`. This package may import all the others.
"""

from typing import TYPE_CHECKING

from cipherloop_core.exports import lazy_exports

if TYPE_CHECKING:
    from encrypted_runtime import (
        EncryptedController,
        LinkError,
        Plan,
        RangeError,
        Remote,
        Reply,
        Run,
        RunInterrupted,
        RunStoppedError,
        Server,
        Timing,
        ToleranceError,
        Trajectory,
        create_credentials,
        provision,
        simulate,
    )
    from plants import (
        CipherloopError,
        InfeasibleError,
        InputError,
        NonlinearPlant,
        Plant,
        built_in,
        cart_pendulum,
        from_system,
        load_plant,
        nonlinear_cart_pendulum,
        save_plant,
        state_space,
        transfer_function,
        zero_pole_gain,
    )
    from scenarios import Scenario, load_scenario, plot_design, save_run, sweep
    from synthesis import (
        Certificate,
        Controller,
        Design,
        PaperTrace,
        bezout_map,
        certify,
        convert,
        error_transfer_function,
        load_controller,
        match_transient,
        pid,
        save_controller,
        stabilize,
        with_anti_windup,
    )
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "Certificate",
    "CipherloopError",
    "Controller",
    "Design",
    "EncryptedController",
    "InfeasibleError",
    "InputError",
    "LinkError",
    "NonlinearPlant",
    "PaperTrace",
    "Plan",
    "Plant",
    "RangeError",
    "Remote",
    "Reply",
    "Run",
    "RunInterrupted",
    "RunStoppedError",
    "Scenario",
    "Server",
    "Timing",
    "ToleranceError",
    "Trajectory",
    "bezout_map",
    "built_in",
    "cart_pendulum",
    "certify",
    "convert",
    "create_credentials",
    "error_transfer_function",
    "from_system",
    "load_controller",
    "load_plant",
    "load_scenario",
    "match_transient",
    "nonlinear_cart_pendulum",
    "pid",
    "plot_design",
    "provision",
    "save_controller",
    "save_plant",
    "save_run",
    "simulate",
    "stabilize",
    "state_space",
    "sweep",
    "transfer_function",
    "with_anti_windup",
    "zero_pole_gain",
]
