"""What a scheme supplies to the plant side."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from cipherloop_core.arrays import Array
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.sensor import Sensor


class Receiver(Protocol):
    """An actuator, or something that wraps one. `recent` holds the latest results."""

    recent: deque[Array]

    def expect(self, signals: Array) -> None:
        """The sensor's word of what it is about to send. Raising keeps it from being sent."""

    def decrypt(self, replies: Sequence[Any]) -> Array:
        """The results ``v``, shaped (rows, loops)."""

    def peek(self, replies: Sequence[Any]) -> Array:
        """The same for a trial, which is not applied, and may be beyond its range."""

    def accept(self, results: Array) -> None:
        """Count them as this step's, or raise `RangeError` and stay as before."""


class Handover(Protocol):
    """How an evaluator gets the controller: at first, and again after it has lost it.

    If it `resends_steps`, a step goes again after a new setup as the very same parts. Otherwise it
    is sealed anew. `restarts` counts the times that the server lost a session of the stream scheme.
    """

    resends_steps: bool
    restarts: int

    @property
    def take_ready(self) -> Callable[[Sequence[bytes]], None] | None:
        """What needs the answer to the latest setup, if anything does."""

    def setup(self, past: Past) -> tuple[Kind, Sequence[Any]]:
        """The message that brings an evaluator to this point."""

    def sent(self, parts: Sequence[Any]) -> None:
        """These were the inputs of a step that counts."""

    def replies(self, parts: Sequence[Any]) -> Sequence[Any]: ...

    def traffic(self, request: Message, answer: Message) -> tuple[int, int]:
        """The bytes that a step takes on a network, out and back."""


class Roles(NamedTuple):
    sensor: Sensor
    actuator: Receiver
    handover: Handover
