"""How an evaluator gets the controller under one key: at first, and again after it has lost it."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.scheme import Ciphertext
from encrypted_runtime.crypto.screening import SEAL_VERSION, MalformedError, version_conflict
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.link import setup_codec as codec
from encrypted_runtime.link.errors import SAME_RELEASE, LinkError
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.roles import Handover
from encrypted_runtime.plant_side.sealing import make_setup, seal_results, seal_state
from encrypted_runtime.plant_side.sensor import Pad


@dataclass(frozen=True)
class Provision:
    """The name by which a server knows its gains, and the key that they are under."""

    name: str
    key: SecretKey = field(repr=False)


class Ciphertexts(Handover, Protocol):
    """A handover that also fixes the form of the ciphertexts in every later message."""

    resends_steps: bool = True
    restarts: int = 0

    @property
    def take_ready(self) -> None:
        return None

    def new_pad(self) -> Pad: ...


class AsObjects(Ciphertexts):
    """Within one process. The evaluator owns what it is given, so each setup is encrypted anew."""

    def __init__(self, program: Program, key: SecretKey) -> None:
        self._program, self._key = program, key

    def setup(self, past: Past) -> tuple[Kind, Sequence[Any]]:
        return Kind.SETUP, [make_setup(self._program, past, self._key, self._key.encrypt)]

    def new_pad(self) -> Pad:
        return partial(self._key.scheme.add_message, self._key.encrypt_zero())

    def sent(self, parts: Sequence[Any]) -> None:
        pass

    def replies(self, parts: Sequence[Any]) -> Sequence[Ciphertext]:
        return parts

    def traffic(self, request: Message, answer: Message) -> tuple[int, int]:
        fresh = AsBytes(self._program, self._key).new_pad()(np.ones(1))
        received = map(self._key.scheme.to_bytes, answer.parts)
        return len(fresh) * len(request.parts), sum(map(len, received))


class AsBytes(Ciphertexts):
    """Keeps what a restarted server needs: the gains and the latest inputs, as they were sent.

    Sending those same bytes again brings back the same noise, so a restart leaves the error bound
    as it was. Only the recursion's state is encrypted anew, from the decrypted results.
    """

    def __init__(self, program: Program, key: SecretKey) -> None:
        self._program, self._key, layout = program, key, program.layout
        self._inputs = deque[Sequence[bytes]](maxlen=layout.windows * layout.depth - 1)
        self._first: tuple[int, Any] | None = None

    def setup(self, past: Past) -> tuple[Kind, Sequence[Any]]:
        program, key = self._program, self._key
        if self._first is None:
            setup = make_setup(program, past, key, key.encrypt_to_bytes)
            self._first = past.steps, setup
            self._inputs.extend(setup.past_inputs)
        else:
            start, setup = self._first
            left = setup.transient[past.steps - start :]
            state = seal_state(program, past, key, key.encrypt_to_bytes, left)
            setup = replace(setup, past_inputs=list(self._inputs), **state)
        return Kind.SETUP, codec.encode(setup)

    def new_pad(self) -> Pad:
        return self._key.scheme.seeded_pad(self._key.encrypt_to_bytes(np.zeros(1)))

    def sent(self, parts: Sequence[Any]) -> None:
        self._inputs.append(parts)

    def replies(self, parts: Sequence[Any]) -> Sequence[Ciphertext]:
        layout, size = self._program.layout, 2 + self._program.hidden
        try:
            if len(parts) != layout.batches * layout.groups:
                raise MalformedError("it has the wrong number of ciphertexts")
            return [self._key.scheme.from_bytes(part, size, seeded=False) for part in parts]
        except MalformedError as error:
            raise LinkError(
                f"the server's reply was not used: {error}. Check the server."
            ) from None

    def traffic(self, request: Message, answer: Message) -> tuple[int, int]:
        return len(request.pack()), len(answer.pack())


class ByName(AsBytes):
    """A provisioned server has the gains already, and needs only the recent inputs and results."""

    def __init__(self, program: Program, provision: Provision) -> None:
        super().__init__(program, provision.key)
        self._name = provision.name

    def setup(self, past: Past) -> tuple[Kind, Sequence[Any]]:
        program, key = self._program, self._key
        if not self._inputs:
            seal = key.encrypt_to_bytes
            self._inputs.extend(list(map(seal, program.polynomials(w))) for w in past.signals)
        recent = past.recirculating(program)
        results = seal_results(program, recent, key.scheme.modulus, key.encrypt_to_bytes)
        return Kind.RESUME, codec.encode_resume(self._name, self._inputs, results)


def ciphertext_bytes(program: Program) -> tuple[int, int]:
    """A step's size on a network, out and back. They vary slightly, so they are rounded up."""
    key, layout = SecretKey(open_scheme(program.parameters)), program.layout
    out = len(AsBytes(program, key).new_pad()(np.ones(1))) * layout.batches
    # A fresh ciphertext has two polynomials, and a product with a hidden gain three.
    back = len(key.scheme.to_bytes(key.encrypt_zero())) * (2 + program.hidden) / 2
    sizes = out, back * layout.batches * layout.groups
    return 1000 * math.ceil(sizes[0] / 1000), 1000 * math.ceil(sizes[1] / 1000)


def require_same_seal(ready: Sequence[bytes]) -> None:
    if ready and ready[0] != SEAL_VERSION.encode():
        theirs = ready[0][:20].decode(errors="replace")
        raise LinkError(f"the server's {version_conflict(theirs)}. {SAME_RELEASE}")
