"""What a separate sensor or actuator tells its user, without saying the same thing for ever."""

import time
from collections.abc import Callable

# Most waits are over before anyone would want to hear of them.
_WORTH_TELLING_S = 1.0


class News:
    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._told, self._told_at = tell, "", 0.0
        self._awaited, self._since = "", 0.0
        self.is_linked = False

    def going(self, text: str) -> None:
        self._awaited = ""
        self._say(text)

    def waiting(self, reason: str) -> None:
        if reason != self._awaited:
            self._awaited, self._since = reason, time.monotonic()
        elif time.monotonic() - self._since > _WORTH_TELLING_S:
            self._say(f"waiting: {reason}")

    def fault(self, text: str, every_s: float = 0.0) -> None:
        """With `every_s`, faults that come in a row are told only that often."""
        if not self._told.startswith("fault") or time.monotonic() - self._told_at >= every_s:
            self._say(f"fault: {text}")

    def warn(self, text: str) -> None:
        self._say(f"warning: {text}")

    def _say(self, text: str) -> None:
        if text != self._told:
            self._told, self._told_at = text, time.monotonic()
            self._tell(text.rstrip(".") + ".")
