"""What a link is, and the one that stays within this process."""

import math
from collections.abc import Callable
from typing import Protocol

from encrypted_runtime.link.messages import Message


class Link(Protocol):
    """Carries messages to an evaluator and back. It never looks into their parts.

    Those must be bytes if it `carries_bytes`. `resends` counts the messages that it sent again.
    """

    carries_bytes: bool
    resends: int

    def deadline(self, least_s: float = 0.0) -> float:
        """When to give up on an exchange that starts now."""

    def post(self, message: Message) -> None:
        """Send it, if that needs no waiting. `request` then collects the answer."""

    def request(
        self, message: Message, deadline: float, meanwhile: Callable[[], None] | None = None
    ) -> Message:
        """The answer to this very message. `meanwhile` is work to do while it is on its way."""

    def idle(self) -> None:
        """Nothing will be sent for a while."""

    def close(self, farewell: Message) -> None: ...


class FarEnd(Protocol):
    def answer(self, message: Message) -> Message: ...

    def prepare(self) -> None: ...


class DirectLink:
    """A call. Ciphertexts stay objects, as writing and reading them would double a step's cost."""

    carries_bytes, resends = False, 0

    def __init__(self, far_end: FarEnd) -> None:
        self._far_end = far_end

    def deadline(self, least_s: float = 0.0) -> float:
        return math.inf

    def post(self, message: Message) -> None:
        self._far_end.answer(message)

    def request(
        self, message: Message, deadline: float, meanwhile: Callable[[], None] | None = None
    ) -> Message:
        return self._far_end.answer(message)

    def idle(self) -> None:
        self._far_end.prepare()

    def close(self, farewell: Message) -> None:
        pass
