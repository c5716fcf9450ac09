"""An evaluator in the plant side's own process."""

from encrypted_runtime.crypto.scheme import Scheme
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.server.engines import READY, Engine, engine_for
from encrypted_runtime.server.evaluator import Evaluator


class InProcess:
    """Its messages hold objects rather than bytes."""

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


class InProcessEngine:
    """For a scheme whose messages are bytes anyway."""

    def __init__(self) -> None:
        self._engine: Engine | None = None
        self._epoch = 0

    def answer(self, message: Message) -> Message:
        if message.epoch != self._epoch:
            self._engine, self._epoch = engine_for(message, self._engine, None), message.epoch
        engine = self._engine
        if message.kind != Kind.STEP:
            return Message(Kind.READY, self._epoch, message.step, engine.ready if engine else READY)
        assert engine
        return Message(Kind.RESULT, self._epoch, message.step, engine.step(message.parts))

    def prepare(self) -> None:
        if self._engine:
            self._engine.prepare()
