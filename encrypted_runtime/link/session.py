"""The plant side's half of the protocol: setups, steps, and an evaluator that forgets them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any, TypeAlias

from encrypted_runtime.link.link import Link
from encrypted_runtime.link.messages import Kind, Message

# A rig's tight timeout is meant for its steps. The handshake may take this long.
FIRST_CONTACT_S = 2.0
_PROBES = range(2**62, 2**62 + 3)

TakeReady: TypeAlias = Callable[[Sequence[bytes]], None]


class Session:
    """`check_ready` is given the parts of the evaluator's answer to each setup.

    `rebuilds` counts the setups that a step had to wait for. `latest` is the last step's request
    and answer.
    """

    def __init__(self, link: Link, check_ready: TakeReady) -> None:
        self.link, self._check_ready, self.epoch = link, check_ready, 0
        self._unanswered: Message | None = None
        self._take_ready: TakeReady | None = None
        self.latest: tuple[Message, Message] | None = None
        self.rebuilds = 0

    def is_setting_up(self, step: int) -> bool:
        """Whether a setup for this step is on its way already."""
        return self._unanswered is not None and self._unanswered.step == step

    def set_up(
        self, kind: Kind, parts: Sequence[Any], step: int, take_ready: TakeReady | None = None
    ) -> None:
        """It leaves at once, so that the next step's timeout need not hold two round trips.

        No result is passed on until `take_ready` has been given the answer.
        """
        self.epoch, self._take_ready = self.epoch + 1, take_ready
        self._unanswered = Message(kind, self.epoch, step, parts)
        self._post(self._unanswered)

    def await_ready(self, least_s: float = 0.0) -> None:
        self._await_ready(self.link.deadline(least_s))

    def step(
        self,
        number: int,
        seal: Callable[[], Sequence[Any]],
        set_up_again: Callable[[], None],
        meanwhile: Callable[[], None],
    ) -> Sequence[Any]:
        """The parts of the result. One timeout covers it all, a restart included.

        `seal` gives the step's parts, once the evaluator is ready for them.
        """
        deadline = self.link.deadline()
        while True:
            if self._unanswered:
                self._await_ready(deadline)
                self.rebuilds += 1
            request = Message(Kind.STEP, self.epoch, number, seal())
            answer = self.link.request(request, deadline, meanwhile)
            if answer.kind == Kind.RESULT:
                self.latest = request, answer
                return answer.parts
            set_up_again()

    def round_trip_s(self) -> float:
        """The quickest of a few empty steps that no server has reached, and so answers at once."""
        times = []
        for number in _PROBES:
            start = perf_counter()
            self.link.request(
                Message(Kind.STEP, self.epoch, number), self.link.deadline(FIRST_CONTACT_S)
            )
            times.append(perf_counter() - start)
        return min(times)

    def close(self, step: int) -> None:
        self.link.close(Message(Kind.BYE, self.epoch, step))

    def _post(self, setup: Message) -> None:
        self.link.post(setup)

    def _await_ready(self, deadline: float) -> None:
        assert self._unanswered
        ready, self._unanswered = self.link.request(self._unanswered, deadline), None
        self._on_ready(ready)

    def _on_ready(self, ready: Message) -> None:
        self._check_ready(ready.parts)
        if self._take_ready:
            self._take_ready(ready.parts)


@contextmanager
def closed_on_failure(session: Session) -> Iterator[Session]:
    """For the start. A server that took a setup must not keep a place for this plant."""
    try:
        yield session
    except BaseException:
        session.close(0)
        raise
