"""What the server does with each message. It knows nothing of sockets."""

import functools
import logging
import time
from dataclasses import dataclass

from cipherloop_core.errors import WriteError
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.scheme import Scheme
from encrypted_runtime.crypto.screening import SEAL_VERSION, MalformedError
from encrypted_runtime.link import setup_codec as codec
from encrypted_runtime.link.messages import Kind, Message, VersionError
from encrypted_runtime.server.evaluator import Evaluator
from encrypted_runtime.server.provisioned import Provisioned

log = logging.getLogger("cipherloop.server")


@dataclass
class _ServedPlant:
    """`reply` answers the message before `step`, and is sent again if that one is repeated."""

    scheme: Scheme
    evaluator: Evaluator
    batches: int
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
        self._scheme = functools.lru_cache(8)(open_scheme)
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
                served.evaluator.prepare()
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
            if served is None:
                self._start(plant, message)
            return Message(Kind.READY, message.epoch, message.step, [SEAL_VERSION.encode()]).pack()
        if message.kind == Kind.BYE and served:
            del self._served[plant]
            log.info("plant %s left", _name(plant))
        if message.kind != Kind.STEP:
            return None
        if served is None or message.step > served.step:
            return Message(Kind.FORGOTTEN, message.epoch, message.step).pack()
        if message.step == served.step:
            if len(message.parts) != served.batches:
                raise MalformedError("the step has the wrong number of ciphertexts")
            scheme = served.scheme
            results = served.evaluator.step([scheme.from_bytes(part) for part in message.parts])
            parts = [scheme.to_bytes(result) for result in results]
            served.reply = Message(Kind.RESULT, message.epoch, message.step, parts).pack()
            served.step += 1
        return served.reply if message.step == served.step - 1 else None

    def _start(self, plant: bytes, message: Message) -> None:
        known = plant in self._served
        if not known and len(self._served) >= self._max_plants:
            raise MalformedError(
                f"the server already runs its limit of {self._max_plants} plant(s)"
            )
        parts = message.parts
        if message.kind == Kind.RESUME:
            if self._provisioned is None:
                raise MalformedError("it holds no provisioned controller")
            parts = codec.resumed(
                self._provisioned.name, self._provisioned.parts, parts, message.step
            )
        description = codec.describe(parts)
        scheme = self._scheme(description.parameters)
        evaluator = Evaluator(codec.decode(description, parts, scheme.from_bytes), scheme)
        self._served[plant] = _ServedPlant(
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
