"""Which of a controller's keys may be something else in a workspace, and what becomes of them.

A key that the controller cannot do without is taken. One that leaves the feedback as it is, so that
the proof holds either way, is left out. Any other is refused.
"""

from collections.abc import Mapping
from typing import Any

from plants.files.forms import Form, is_blank
from plants.files.role import Doubt, shared_doubts

NICKNAMES = ("pid", "ctrl", "compensator", "regulator", "c", "k")
# In process control Kc is the controller's gain, and Kp that of the process.
RIVALS = (("kp", "kc"),)

_LEFT_OUT, _UNUSED = Doubt("left out"), Doubt("unused")


def controller_doubts(form: Form, given: Mapping[str, Any]) -> dict[str, Doubt]:
    doubts = shared_doubts(form, given) | {"initial_state": _LEFT_OUT}
    doubts |= dict.fromkeys(("delay", "delay_s"), Doubt("refused", "the controller's dead time"))
    if form.name == "pid":
        return doubts | _of_a_pid(given)
    # These are also an observer's gain, a Riccati solution and the weight of an LQR.
    doubts |= dict.fromkeys("LPQ", _LEFT_OUT)
    if form.name == "own" and given.keys() >= set("PJQ"):
        # All six letters of the control law do not meet by accident.
        meanings = {"P": "a reference gain", "J": "the direct term", "Q": "a reference gain"}
        return doubts | {key: Doubt("taken", meaning) for key, meaning in meanings.items()}
    return doubts | {"J": Doubt("refused", "the controller's direct term")}


def _of_a_pid(given: Mapping[str, Any]) -> dict[str, Doubt]:
    """b and c are also dampings, ti a temperature, td a dead time, tf an end and N a count."""
    doubts = dict.fromkeys(("B", "C", "tt"), _LEFT_OUT)
    parallel = not (is_blank(given.get("ki")) and is_blank(given.get("kd")))
    for time, gain, term in (("ti", "ki", "integral"), ("td", "kd", "derivative")):
        if not is_blank(given.get(gain)):
            doubts[time] = _LEFT_OUT
        else:
            doubts[time] = Doubt("refused" if parallel else "taken", f"the {term} time")
    filters = [key for key in ("tf", "N") if key in given]
    if is_blank(given.get("kd")) and is_blank(given.get("td")):
        return doubts | dict.fromkeys(filters, _UNUSED)
    outcome = Doubt("refused" if len(filters) > 1 else "taken", "the derivative's filter")
    return doubts | dict.fromkeys(filters, outcome)
