"""What the server does with each message. It knows nothing of sockets."""

import functools
import logging
import time
from dataclasses import dataclass

from encrypted_runtime import _setup_codec as codec
from encrypted_runtime._evaluator import Evaluator
from encrypted_runtime._scheme import Scheme
from encrypted_runtime._schemes import open_scheme
from encrypted_runtime._screening import MalformedError
from encrypted_runtime._wire import Kind, Message, VersionError

log = logging.getLogger("cipherloop.server")


@dataclass
class _Session:
    """`reply` answers the message before `step`, and is sent again if that one is repeated."""

    scheme: Scheme
    evaluator: Evaluator
    batches: int
    epoch: int
    step: int
    reply: bytes
    heard_at: float


class Sessions:
    """One controller for each connected plant. Nothing that a plant sends can reach another's."""

    def __init__(self, max_plants: int, idle_s: float) -> None:
        self._max_plants, self._idle_s = max_plants, idle_s
        self._sessions: dict[bytes, _Session] = {}
        self._scheme = functools.lru_cache(8)(open_scheme)
        self.refused = 0

    def answer(self, plant: bytes, data: bytes) -> bytes | None:
        message = Message(Kind.BYE, 0, 0)
        try:
            message = Message.unpack(data)
            return self._answer(plant, message)
        except MalformedError as error:
            reason = str(error)
            if not isinstance(error, VersionError) and message.kind == Kind.BYE:
                self.refused += 1
                return None
        except (ValueError, RuntimeError, IndexError, TypeError):
            # SEAL refused, perhaps halfway through a step, so the state is no longer sound.
            self._sessions.pop(plant, None)
            reason = "the ciphertexts cannot be evaluated"
        self.refused += 1
        log.debug("refused a message from plant %s: %s", _name(plant), reason)
        return Message(Kind.REFUSED, message.epoch, message.step, [reason.encode()]).pack()

    def prepare(self, plant: bytes) -> None:
        """Use the time until this plant's next measurement."""
        try:
            if session := self._sessions.get(plant):
                session.evaluator.prepare()
        except (ValueError, RuntimeError):
            del self._sessions[plant]

    def drop_idle(self) -> None:
        for plant, session in list(self._sessions.items()):
            if time.monotonic() - session.heard_at > self._idle_s:
                del self._sessions[plant]
                log.info("plant %s was idle, and is dropped", _name(plant))

    def _answer(self, plant: bytes, message: Message) -> bytes | None:
        session = self._sessions.get(plant)
        if session and message.epoch < session.epoch:
            return None
        if session and message.epoch == session.epoch:
            session.heard_at = time.monotonic()
        else:
            session = None
        if message.kind == Kind.SETUP:
            if session is None:
                self._start(plant, message)
            return Message(Kind.READY, message.epoch, message.step).pack()
        if message.kind == Kind.BYE and session:
            del self._sessions[plant]
            log.info("plant %s left", _name(plant))
        if message.kind != Kind.STEP:
            return None
        if session is None or message.step > session.step:
            return Message(Kind.FORGOTTEN, message.epoch, message.step).pack()
        if message.step == session.step:
            if len(message.parts) != session.batches:
                raise MalformedError("the step has the wrong number of ciphertexts")
            scheme = session.scheme
            results = session.evaluator.step([scheme.from_bytes(part) for part in message.parts])
            parts = [scheme.to_bytes(result) for result in results]
            session.reply = Message(Kind.RESULT, message.epoch, message.step, parts).pack()
            session.step += 1
        return session.reply or None if message.step == session.step - 1 else None

    def _start(self, plant: bytes, message: Message) -> None:
        known = plant in self._sessions
        if not known and len(self._sessions) >= self._max_plants:
            raise MalformedError(
                f"the server already runs its limit of {self._max_plants} plant(s)"
            )
        description = codec.describe(message.parts)
        scheme = self._scheme(description.parameters)
        evaluator = Evaluator(codec.decode(description, message.parts, scheme.from_bytes), scheme)
        self._sessions[plant] = _Session(
            scheme,
            evaluator,
            description.layout.batches,
            message.epoch,
            message.step,
            b"",
            time.monotonic(),
        )
        if not known:
            log.info(
                "plant %s joined: %s, ring degree %d",
                _name(plant),
                description.scheme.upper(),
                description.ring_degree,
            )


def _name(plant: bytes) -> str:
    return plant.hex()[-8:]
