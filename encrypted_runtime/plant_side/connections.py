"""The way from the sensor to the evaluator and back: in this process, or over the network."""

import time
from collections import deque
from dataclasses import replace
from typing import Protocol

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.scheme import Ciphertext
from encrypted_runtime.crypto.screening import SEAL_VERSION, MalformedError, version_conflict
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.link import setup_codec as codec
from encrypted_runtime.link.client import Channel, Remote
from encrypted_runtime.link.errors import SAME_RELEASE, LinkError
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.planning.plan import Program
from encrypted_runtime.plant_side.endpoints import SeededSensor, Sensor
from encrypted_runtime.plant_side.monitor import Monitor
from encrypted_runtime.plant_side.sealing import make_setup, seal_transient
from encrypted_runtime.server.evaluator import Evaluator


class Link(Protocol):
    """`traffic` is the size of a step's messages, out and back."""

    traffic: tuple[int, int]
    rebuilds: int

    @property
    def resends(self) -> int: ...

    def start(self, key: SecretKey) -> None:
        """Give the evaluator the controller, in its present state, under this key."""

    def prepare(self) -> None: ...

    def exchange(self, signals: Array) -> list[Ciphertext]: ...

    def close(self) -> None: ...


class LocalLink:
    resends = rebuilds = 0

    def __init__(self, program: Program, monitor: Monitor) -> None:
        self._program, self._monitor = program, monitor
        self.traffic = (0, 0)

    def start(self, key: SecretKey) -> None:
        self._key, self._sensor = key, Sensor(self._program, key)
        setup = make_setup(self._program, self._monitor, key.scheme.modulus, key.encrypt)
        self._evaluator = Evaluator(setup, key.scheme)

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

    def close(self) -> None:
        pass


class RemoteLink:
    """Keeps what a restarted server needs: the gains and the latest inputs, as they were sent.

    Sending those same bytes again brings back the same noise, so a restart leaves the error bound
    as it was. Only the recursion's state is encrypted anew, from the decrypted results.
    """

    def __init__(self, program: Program, monitor: Monitor, remote: Remote) -> None:
        self._program, self._monitor, self._timeout_s = program, monitor, remote.timeout_s
        self._channel, self._epoch = Channel(remote), 0
        self.traffic, self.rebuilds = (0, 0), 0

    @property
    def resends(self) -> int:
        return self._channel.resends

    def start(self, key: SecretKey) -> None:
        layout = self._program.layout
        self._key, self._sensor = key, SeededSensor(self._program, key)
        self._setup = make_setup(
            self._program, self._monitor, key.scheme.modulus, key.encrypt_to_bytes
        )
        self._sent = deque(self._setup.past_inputs, maxlen=layout.windows * layout.depth - 1)
        self._send_setup(time.monotonic() + self._timeout_s)

    def prepare(self) -> None:
        self._sensor.prepare()

    def exchange(self, signals: Array) -> list[Ciphertext]:
        sealed, deadline = self._sensor.encrypt(signals), time.monotonic() + self._timeout_s
        while True:
            request = Message(Kind.STEP, self._epoch, self._monitor.steps, sealed)
            answer = self._channel.request(request, deadline, meanwhile=self.prepare)
            if answer.kind == Kind.RESULT:
                break
            key = self._key
            transient = seal_transient(
                self._program, self._monitor, key.scheme.modulus, key.encrypt_to_bytes
            )
            self._setup = replace(self._setup, past_inputs=list(self._sent), transient=transient)
            self._send_setup(deadline)
            self.rebuilds += 1
        self._sent.append(sealed)
        self.traffic = (self._channel.sent_bytes, self._channel.received_bytes)
        layout, size = self._program.layout, 2 + self._program.hidden
        try:
            if len(answer.parts) != layout.batches * layout.groups:
                raise MalformedError("it has the wrong number of ciphertexts")
            return [self._key.scheme.from_bytes(part, size, seeded=False) for part in answer.parts]
        except MalformedError as error:
            raise LinkError(
                f"the server's reply was not used: {error}. Check the server."
            ) from None

    def close(self) -> None:
        self._channel.close(Message(Kind.BYE, self._epoch, self._monitor.steps))

    def _send_setup(self, deadline: float) -> None:
        self._epoch += 1
        message = Message(Kind.SETUP, self._epoch, self._monitor.steps, codec.encode(self._setup))
        ready = self._channel.request(message, deadline)
        if ready.parts and ready.parts[0] != SEAL_VERSION.encode():
            theirs = ready.parts[0][:20].decode(errors="replace")
            raise LinkError(f"the server's {version_conflict(theirs)}. {SAME_RELEASE}")
