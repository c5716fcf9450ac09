"""The same attack against each set-up of the plant side."""

from collections.abc import Callable, Mapping
from typing import Any

from encrypted_runtime import Run, RunStoppedError
from encrypted_runtime.simulation.result import with_details

_SET_UPS = {"unmonitored": (False, False), "monitored": (True, False), "distrusted": (True, True)}


def compare_set_ups(simulate: Callable[..., Run], options: Mapping[str, Any]) -> Run:
    """The run that `options` describe, with all three beside it. A caught attack is no failure."""

    def attacked(**changes: Any) -> Run:
        try:
            return simulate(**{**options, **changes})
        except RunStoppedError as error:
            if error.run and error.run.attack and error.run.attack.caught_s is not None:
                return error.run
            raise

    runs, own = {}, (options["monitor"], options["distrust_server"])
    # The scenario's own goes last, as only it writes files.
    for name, (monitor, distrust) in sorted(_SET_UPS.items(), key=lambda item: item[1] == own):
        quiet = {} if (monitor, distrust) == own else {"trajectory_file": None, "on_start": None}
        last = runs[name] = attacked(monitor=monitor, distrust_server=distrust, **quiet)
    return with_details(last, compared=tuple((name, runs[name]) for name in _SET_UPS))
