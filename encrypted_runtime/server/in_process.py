"""An evaluator in the plant side's own process, whose messages hold objects rather than bytes."""

from encrypted_runtime.crypto.scheme import Scheme
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.server.evaluator import Evaluator


class InProcess:
    _evaluator: Evaluator

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._epoch = scheme, 0

    def answer(self, message: Message) -> Message:
        if message.kind == Kind.STEP:
            results = self._evaluator.step(message.parts)
            return Message(Kind.RESULT, message.epoch, message.step, results)
        if message.epoch != self._epoch:
            self._evaluator, self._epoch = Evaluator(message.parts[0], self._scheme), message.epoch
        return Message(Kind.READY, message.epoch, message.step)

    def prepare(self) -> None:
        self._evaluator.prepare()
