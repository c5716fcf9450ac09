"""From a plant's setup to the engine that answers its steps, whatever the scheme."""

import functools
from collections import deque
from collections.abc import Sequence
from typing import Protocol

from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.screening import SEAL_VERSION, MalformedError
from encrypted_runtime.link import setup_codec as codec
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.stream_setup import MOST_RECORDS, StreamSetup
from encrypted_runtime.server.evaluator import Evaluator
from encrypted_runtime.server.provisioned import Provisioned
from encrypted_runtime.stream import evaluator as stream
from encrypted_runtime.stream.shares import ServerShare

READY = (SEAL_VERSION.encode(),)
_scheme = functools.lru_cache(8)(open_scheme)


class Engine(Protocol):
    """`ready` is the answer to its latest setup, and `about` describes it for the log."""

    ready: list[bytes]
    about: str

    def step(self, parts: Sequence[bytes]) -> Sequence[bytes]: ...

    def prepare(self) -> None: ...


def engine_for(
    setup: Message, running: Engine | None, provisioned: Provisioned | None
) -> Engine | None:
    """None if the setup would go on with a session that is not the one `running`."""
    if streamed := StreamSetup.unpack(setup.parts):
        if streamed.first_block:
            return _Stream(streamed, provisioned)
        return running if isinstance(running, _Stream) and running.go_on(streamed) else None
    if setup.kind != Kind.RESUME:
        return _Ciphertexts(setup.parts)
    if provisioned is None or provisioned.share:
        raise MalformedError(
            "it holds no provisioned controller" + " of that scheme" * bool(provisioned)
        )
    return _Ciphertexts(codec.resumed(provisioned.name, provisioned.parts, setup.parts, setup.step))


class _Ciphertexts:
    def __init__(self, parts: Sequence[bytes]) -> None:
        description = codec.describe(parts)
        scheme = self._scheme = _scheme(description.parameters)
        self._evaluator = Evaluator(codec.decode(description, parts, scheme.from_bytes), scheme)
        self._batches, self.ready = description.layout.batches, [*READY]
        self.about = f"{description.scheme.upper()}, ring degree {description.ring_degree}"

    def step(self, parts: Sequence[bytes]) -> Sequence[bytes]:
        if len(parts) != self._batches:
            raise MalformedError("the step has the wrong number of ciphertexts")
        results = self._evaluator.step([self._scheme.from_bytes(part) for part in parts])
        return [self._scheme.to_bytes(result) for result in results]

    def prepare(self) -> None:
        self._evaluator.prepare()


class _Stream:
    about = "the stream scheme"

    def __init__(self, setup: StreamSetup, provisioned: Provisioned | None) -> None:
        if len(setup.share) != 1:
            share = ServerShare.unpack(setup.share)
        elif provisioned and provisioned.share and setup.share[0] == provisioned.name.encode():
            share = provisioned.share
        else:
            raise MalformedError("it does not hold that provision")
        self._evaluator, self._label = stream.Evaluator(share, [setup.first_block]), setup.label
        self._replies = deque[bytes](maxlen=MOST_RECORDS)
        self.ready = [*READY, self._evaluator.first_products, *self._answers(setup.records)]

    def go_on(self, setup: StreamSetup) -> bool:
        """The records that it has had before get the same replies again."""
        known = self._evaluator.position - setup.position
        if setup.label != self._label or not 0 <= known <= min(
            len(self._replies), len(setup.records)
        ):
            return False
        again = list(self._replies)[len(self._replies) - known :]
        self.ready = [*READY, b"", *again, *self._answers(setup.records[known:])]
        return True

    def step(self, parts: Sequence[bytes]) -> Sequence[bytes]:
        if len(parts) != 1:
            raise MalformedError("the step has the wrong number of parts")
        self._replies.append(reply := self._evaluator.step(parts))
        return (reply,)

    def prepare(self) -> None:
        self._evaluator.prepare()

    def _answers(self, records: Sequence[bytes]) -> list[bytes]:
        return [self.step([record])[0] for record in records]
