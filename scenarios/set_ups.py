"""The same attack against each set-up of the plant side."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from cipherloop_core.errors import InfeasibleError
from encrypted_runtime import Run, RunStoppedError
from encrypted_runtime.crypto.parameters import STREAM
from encrypted_runtime.simulation.result import with_details

_SET_UPS = {"unmonitored": (False, False), "monitored": (True, False), "distrusted": (True, True)}
_AS_A_STREAM = {
    "scheme": STREAM,
    "hide_gains": True,
    "hide_state_matrix": False,
    "rekey_every": None,
}
_QUIET = {"trajectory_file": None, "on_start": None}


def compare_set_ups(simulate: Callable[..., Run], options: Mapping[str, Any]) -> Run:
    """The run that `options` describe, with all set-ups beside it. A caught attack is no
    failure.
    """

    def attacked(**changes: Any) -> Run:
        try:
            return simulate(**{**options, **changes})
        except RunStoppedError as error:
            if error.run and error.run.attack and error.run.attack.caught_s is not None:
                return error.run
            raise

    is_stream, runs = str(options["scheme"]).lower() == STREAM, {}
    asked = options["monitor"], options["distrust_server"]
    own = STREAM if is_stream else next(name for name, each in _SET_UPS.items() if each == asked)
    for name, (monitor, distrust) in _SET_UPS.items():
        if name != own:
            scheme = "ckks" if is_stream else options["scheme"]
            runs[name] = attacked(
                scheme=scheme, monitor=monitor, distrust_server=distrust, **_QUIET
            )
    if not is_stream and options["loops"] == 1:
        # It is left out for a controller that is too large for it, or a server that is too old.
        with suppress(InfeasibleError):
            runs[STREAM] = attacked(**_AS_A_STREAM, **_QUIET)
    # The scenario's own goes last, as only it writes files.
    runs[own] = attacked()
    compared = tuple((name, runs[name]) for name in (*_SET_UPS, STREAM) if name in runs)
    return with_details(runs[own], compared=compared)
