"""The way from the sensor to the evaluator and back: in this process, or over the network."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.scheme import Ciphertext
from encrypted_runtime.crypto.screening import SEAL_VERSION, MalformedError, version_conflict
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.link import setup_codec as codec
from encrypted_runtime.link.client import Channel, Remote
from encrypted_runtime.link.errors import SAME_RELEASE, LinkError, SilenceError
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.planning.plan import Program
from encrypted_runtime.plant_side.endpoints import SeededSensor, Sensor
from encrypted_runtime.plant_side.history import History
from encrypted_runtime.plant_side.monitor import Monitor
from encrypted_runtime.plant_side.sealing import make_setup, seal_results, seal_transient
from encrypted_runtime.server.evaluator import Evaluator

# A rig's tight timeout is meant for its steps. The handshake may take this long.
_FIRST_CONTACT_S = 2.0


@dataclass(frozen=True)
class Provision:
    """The name by which a server knows its gains, and the key that they are under.

    Unless it `waits`, a server that is away at the start is left for the steps to find.
    """

    name: str
    key: SecretKey = field(repr=False)
    waits: bool = True


class Link(Protocol):
    """`traffic` is the size of a step's messages, out and back."""

    traffic: tuple[int, int]
    rebuilds: int

    @property
    def resends(self) -> int: ...

    def start(self, key: SecretKey) -> None:
        """Give the evaluator the controller, in its present state, under this key."""

    def resume(self) -> None:
        """The evaluator may have gone another way: bring it back to where the history is."""

    def prepare(self) -> None: ...

    def exchange(self, signals: Array) -> list[Ciphertext]: ...

    def accept(self) -> None:
        """The latest exchange counts as a step."""

    def close(self) -> None: ...


class LocalLink:
    resends = rebuilds = 0

    def __init__(self, program: Program, history: History) -> None:
        self._program, self._history = program, history
        self.traffic = (0, 0)

    def start(self, key: SecretKey) -> None:
        self._key, self._sensor = key, Sensor(self._program, key)
        setup = make_setup(self._program, self._history, key, key.encrypt)
        self._evaluator = Evaluator(setup, key.scheme)

    def resume(self) -> None:
        self.start(self._key)

    def prepare(self) -> None:
        self._sensor.prepare()
        self._evaluator.prepare()

    def exchange(self, signals: Array) -> list[Ciphertext]:
        replies = self._evaluator.step(self._sensor.encrypt(signals))
        if self.traffic == (0, 0):
            sent = SeededSensor(self._program, self._key).encrypt(signals)
            received = map(self._key.scheme.to_bytes, replies)
            self.traffic = (sum(map(len, sent)), sum(map(len, received)))
        return replies

    def accept(self) -> None:
        pass

    def close(self) -> None:
        pass


class RemoteLink:
    """Keeps what a restarted server needs: the gains and the latest inputs, as they were sent.

    Sending those same bytes again brings back the same noise, so a restart leaves the error bound
    as it was. Only the recursion's state is encrypted anew, from the decrypted results. With a
    `provision`, the server has the gains already.
    """

    def __init__(
        self, program: Program, history: History, remote: Remote, provision: Provision | None = None
    ) -> None:
        self._program, self._history, self._timeout_s = program, history, remote.timeout_s
        self.channel, self._epoch, self._provision = Channel(remote), 0, provision
        self.traffic, self.rebuilds = (0, 0), 0
        self._unanswered: Message | None = None
        # Why the server did not answer at the start, if it did not.
        self.absent: str | None = None

    @property
    def resends(self) -> int:
        return self.channel.resends

    def start(self, key: SecretKey) -> None:
        layout, self._keyed_at = self._program.layout, self._history.steps
        self._key, self._sensor = key, SeededSensor(self._program, key)
        self._sent = deque[Sequence[bytes]](maxlen=layout.windows * layout.depth - 1)
        if self._provision:
            self.resume()
        else:
            self._setup = make_setup(self._program, self._history, key, key.encrypt_to_bytes)
            self._sent.extend(self._setup.past_inputs)
            self._queue(Kind.SETUP, codec.encode(self._setup))
        try:
            wait_s = max(self._timeout_s, _FIRST_CONTACT_S if self._provision else 0)
            self._set_up(time.monotonic() + wait_s)
        except SilenceError as error:
            if not self._provision or self._provision.waits:
                raise
            self.absent = str(error)

    def resume(self) -> None:
        program, history, key = self._program, self._history, self._key
        if self._unanswered and self._unanswered.step == history.steps:
            return
        if not history.steps:
            self._sent.clear()
        seal = partial(
            seal_results, program, modulus=key.scheme.modulus, encrypt=key.encrypt_to_bytes
        )
        if self._provision:
            parts = codec.encode_resume(
                self._provision.name, self._sent, seal(history.past_results())
            )
            return self._queue(Kind.RESUME, parts)
        setup = replace(self._setup, past_inputs=list(self._sent))
        if program.thresholds is None:
            left = setup.transient[history.steps - self._keyed_at :]
            setup = replace(setup, transient=left, past_results=seal(history.past_results()))
        else:
            setup = replace(
                setup,
                transient=seal_transient(
                    program,
                    Monitor(program, history).pending(),
                    key.scheme.modulus,
                    key.encrypt_to_bytes,
                ),
            )
        self._queue(Kind.SETUP, codec.encode(setup))

    def prepare(self) -> None:
        self._sensor.prepare()

    def exchange(self, signals: Array) -> list[Ciphertext]:
        self._sealed, deadline = self._sensor.encrypt(signals), time.monotonic() + self._timeout_s
        while True:
            if self._unanswered:
                self._set_up(deadline)
                self.rebuilds += 1
            request = Message(Kind.STEP, self._epoch, self._history.steps, self._sealed)
            answer = self.channel.request(request, deadline, meanwhile=self.prepare)
            if answer.kind == Kind.RESULT:
                break
            self.resume()
        self.traffic = (self.channel.sent_bytes, self.channel.received_bytes)
        layout, size = self._program.layout, 2 + self._program.hidden
        try:
            if len(answer.parts) != layout.batches * layout.groups:
                raise MalformedError("it has the wrong number of ciphertexts")
            return [self._key.scheme.from_bytes(part, size, seeded=False) for part in answer.parts]
        except MalformedError as error:
            raise LinkError(
                f"the server's reply was not used: {error}. Check the server."
            ) from None

    def accept(self) -> None:
        self._sent.append(self._sealed)

    def close(self) -> None:
        self.channel.close(Message(Kind.BYE, self._epoch, self._history.steps))

    def _queue(self, kind: Kind, parts: list[bytes]) -> None:
        self._epoch += 1
        self._unanswered = Message(kind, self._epoch, self._history.steps, parts)
        # Between steps, so that a step's timeout need not hold two round trips.
        self.channel.post(self._unanswered)

    def _set_up(self, deadline: float) -> None:
        assert self._unanswered
        ready, self._unanswered = self.channel.request(self._unanswered, deadline), None
        if ready.parts and ready.parts[0] != SEAL_VERSION.encode():
            theirs = ready.parts[0][:20].decode(errors="replace")
            raise LinkError(f"the server's {version_conflict(theirs)}. {SAME_RELEASE}")
