"""The plant side's half of the protocol, with many steps under way at once.

A server takes steps only in order, and says "forgotten" to one that comes too early. So whatever is
lost on the way out is made good by sending all unanswered steps again. A result that is lost on the
way back cannot be asked for again, and the evaluator is then set up anew from the last good step.
"""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.reliable import FIRST_FENCE, SILENCE_S, ReliableLink
from encrypted_runtime.link.session import Session

_LEAST_WAIT_S, _MOST_WAIT_S, _MOST_PATIENCE_S = 0.02, 1.0, 60.0
# Apart from the fences of the link's own requests.
_OWN_FENCES = FIRST_FENCE + 2**62


@dataclass
class _Unanswered:
    """`settled` counts the `copies` of which no more will be heard."""

    message: Message
    copies: int = 0
    settled: int = 0
    sent_at: float = 0.0


class Pipeline(Session):
    """It never waits for an answer. Its user bounds how many steps are submitted."""

    def __init__(self, link: ReliableLink, check_ready: Callable[[Sequence[bytes]], None]) -> None:
        super().__init__(link, check_ready)
        self._wire, self._transport = link, link.transport
        self.timeout_s = link.timeout_s
        # Oldest first. Those before `_sent` are on their way.
        self._queue, self._sent = deque[_Unanswered](), 0
        self._early, self._gap_at = dict[int, Message](), 0.0
        self._usual_s, self._fence, self._patience_s = _MOST_WAIT_S / 8, _OWN_FENCES, SILENCE_S
        self._heard_at = self._ask_at = self._wait_s = 0.0

    @property
    def is_busy(self) -> bool:
        return bool(self._queue)

    @property
    def is_ready(self) -> bool:
        return self._unanswered is None

    def suspicion(self) -> str:
        """Why nothing comes, as far as is known without asking. Any thread may call it."""
        return self._transport.suspicion() or "check the server and the link, or raise the timeout."

    def submit(self, number: int, parts: Sequence[Any]) -> None:
        """After a new setup, each step that has no result yet must be submitted again."""
        self._append(Message(Kind.STEP, self.epoch, number, parts))
        self._send()

    def collect(self, wait_s: float) -> Message | None:
        """The oldest step's result; or "forgotten", if the evaluator must be set up again."""
        self._send()
        if self.is_ready and (early := self._early.pop(self._queue[0].message.step, None)):
            return self._answered(early)
        data = self._transport.receive(wait_s)
        answer = None if data is None else self._wire.unpacked(data)
        return (answer and self._take(answer)) or self._when_overdue()

    def _await_ready(self, deadline: float) -> None:
        """For a caller that does wait, before any step is submitted."""
        super()._await_ready(deadline)
        self._queue.clear()

    def _post(self, setup: Message) -> None:
        self._queue.clear()
        self._early.clear()
        self._sent = 0
        self._append(setup)

    def _append(self, message: Message) -> None:
        if not self._queue:
            self._heard_at = self._transport.now()
            self._new_oldest()
        self._queue.append(_Unanswered(message))

    def _send(self) -> None:
        for each in itertools.islice(self._queue, self._sent, None):
            if not self._transport.send(each.message.pack()):
                break
            self.link.resends += each.copies > 0
            each.copies, each.sent_at = each.copies + 1, self._transport.now()
            self._sent += 1

    def _take(self, answer: Message) -> Message | None:
        queue = self._queue
        if (answer.kind, answer.step) == (Kind.FORGOTTEN, self._fence):
            # Answers come in order, so the oldest message or its answer was lost.
            self._send_again(1)
            return None
        if answer.epoch != self.epoch:
            return None
        if answer.kind == Kind.REFUSED:
            raise self._wire.refusal(answer)
        place = answer.step - queue[0].message.step + (not self.is_ready)
        if answer.kind == Kind.READY and not self.is_ready:
            self._on_ready(answer)
            self._answered(answer)
        elif not (not self.is_ready) <= place < len(queue):
            return None
        elif answer.kind == Kind.RESULT and self._take_ready and not self.is_ready:
            # The answer to the setup was lost, and the result is of no use without it.
            return Message(Kind.FORGOTTEN, answer.epoch, answer.step)
        elif answer.kind == Kind.RESULT:
            self._gap_at = self._gap_at if self._early else self._transport.now()
            self._early[answer.step] = answer
            if not self.is_ready:
                # The result shows that the setup arrived, though the answer to it did not.
                self._answered(answer)
        elif answer.kind == Kind.FORGOTTEN:
            queue[place].settled += 1
            if queue[place].settled >= queue[place].copies:
                if not place:
                    return answer
                self._send_again(place + 1)
        return None

    def _answered(self, answer: Message) -> Message:
        oldest, now = self._queue.popleft(), self._transport.now()
        if oldest.message.kind == Kind.STEP:
            self.latest = oldest.message, answer
            if oldest.copies == 1:
                self._usual_s += (min(now - oldest.sent_at, _MOST_WAIT_S) - self._usual_s) / 8
        self._unanswered, self._sent = None, max(self._sent - 1, 0)
        self._heard_at, self._patience_s = now, SILENCE_S
        self._new_oldest()
        return answer

    def _when_overdue(self) -> Message | None:
        now = self._transport.now()
        if not self._queue or self._queue[0].message.step in self._early:
            return None
        oldest = self._queue[0].message
        # A result that was only overtaken gets a moment to follow.
        if self._early and now - self._gap_at > self._usual_s / 2:
            return Message(Kind.FORGOTTEN, oldest.epoch, oldest.step)
        if now < self._ask_at:
            return None
        self._wait_s = min(2 * self._wait_s, _MOST_WAIT_S)
        self._ask_at = now + self._wait_s
        if self._transport.tend(self._heard_at, self._patience_s):
            self._patience_s = min(4 * self._patience_s, _MOST_PATIENCE_S)
            self._send_again(len(self._queue))
        elif self._sent:
            self._transport.send(Message(Kind.STEP, self.epoch, self._fence).pack())
        return None

    def _send_again(self, lost: int) -> None:
        """All of them, as the server drops what follows a gap. The first few are surely `lost`."""
        for each in itertools.islice(self._queue, lost):
            each.settled = each.copies
        self._sent = 0
        self._new_oldest()

    def _new_oldest(self) -> None:
        self._fence, self._wait_s = self._fence + 1, max(2 * self._usual_s, _LEAST_WAIT_S)
        self._ask_at = self._transport.now() + self._wait_s
