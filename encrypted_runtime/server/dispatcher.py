"""What the server does with each message. It knows nothing of sockets."""

import logging
import time
from dataclasses import dataclass

from cipherloop_core.errors import WriteError
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link.messages import Kind, Message, VersionError
from encrypted_runtime.server.engines import READY, Engine, engine_for
from encrypted_runtime.server.provisioned import Provisioned

log = logging.getLogger("cipherloop.server")


@dataclass
class _ServedPlant:
    """`reply` answers the message before `step`, and is sent again if that one is repeated."""

    engine: Engine
    epoch: int
    step: int
    reply: bytes
    heard_at: float


class Dispatcher:
    """One controller for each connected plant. Nothing that a plant sends can reach another's."""

    def __init__(
        self, max_plants: int, idle_s: float, provisioned: Provisioned | None = None
    ) -> None:
        self._provisioned = provisioned
        self._max_plants, self._idle_s = max_plants, idle_s
        self._served: dict[bytes, _ServedPlant] = {}
        self.refused = 0

    def answer(self, plant: bytes, data: bytes) -> bytes | None:
        try:
            message = Message.unpack(data)
        except VersionError as error:
            return self._refusal(plant, 0, 0, str(error))
        except MalformedError:
            # With no sound header there is no request to answer.
            self.refused += 1
            return None
        try:
            return self._answer(plant, message)
        except MalformedError as error:
            reason = str(error)
        except WriteError as error:
            log.error("%s", error)
            self._served.pop(plant, None)
            reason = "it cannot write its scratch files"
        except Exception:
            # Whatever one plant's step raised must not end the others'. Its state is no longer
            # sound.
            self._served.pop(plant, None)
            reason = "the ciphertexts cannot be evaluated"
        return self._refusal(plant, message.epoch, message.step, reason)

    def prepare(self, plant: bytes) -> None:
        """Use the time until this plant's next measurement."""
        try:
            if served := self._served.get(plant):
                served.engine.prepare()
        except Exception:  # Likewise.
            del self._served[plant]

    def drop_idle(self) -> None:
        for plant, served in list(self._served.items()):
            if time.monotonic() - served.heard_at > self._idle_s:
                del self._served[plant]
                log.info("plant %s was idle, and is dropped", _name(plant))

    def _refusal(self, plant: bytes, epoch: int, step: int, reason: str) -> bytes:
        self.refused += 1
        log.debug("refused a message from plant %s: %s", _name(plant), reason)
        return Message(Kind.REFUSED, epoch, step, [reason.encode()]).pack()

    def _answer(self, plant: bytes, message: Message) -> bytes | None:
        served = self._served.get(plant)
        if served and message.epoch < served.epoch:
            return None
        if served and message.epoch == served.epoch:
            served.heard_at = time.monotonic()
        else:
            served = None
        if message.kind in (Kind.SETUP, Kind.RESUME):
            served = served or self._start(plant, message)
            ready = served.engine.ready if served else READY
            return Message(Kind.READY, message.epoch, message.step, ready).pack()
        if message.kind == Kind.BYE and served:
            del self._served[plant]
            log.info("plant %s left", _name(plant))
        if message.kind != Kind.STEP:
            return None
        if served is None or message.step > served.step:
            return Message(Kind.FORGOTTEN, message.epoch, message.step).pack()
        if message.step == served.step:
            parts = served.engine.step(message.parts)
            served.reply = Message(Kind.RESULT, message.epoch, message.step, parts).pack()
            served.step += 1
        return served.reply if message.step == served.step - 1 else None

    def _start(self, plant: bytes, message: Message) -> _ServedPlant | None:
        known = self._served.get(plant)
        if not known and len(self._served) >= self._max_plants:
            raise MalformedError(
                f"the server already runs its limit of {self._max_plants} plant(s)"
            )
        engine = engine_for(message, known.engine if known else None, self._provisioned)
        if engine is None:
            return None
        self._served[plant] = _ServedPlant(
            engine, message.epoch, message.step, b"", time.monotonic()
        )
        if not known:
            log.info("plant %s joined: %s", _name(plant), engine.about)
        return self._served[plant]


def _name(plant: bytes) -> str:
    return plant.hex()[-8:]
