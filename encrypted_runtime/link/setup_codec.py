"""A setup as the parts of a message, and the limits that a server holds it to."""

import json
from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from cipherloop_core.arrays import Array
from cipherloop_core.sizes import MAX_LOOPS
from encrypted_runtime.crypto.layout import LEAST_HIDDEN_LAGS, Layout
from encrypted_runtime.crypto.parameters import SCHEMES, Parameters, served_sets
from encrypted_runtime.crypto.scheme import Ciphertext
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link.quotas import require_servable
from encrypted_runtime.link.setup import Setup

_MAX_DESCRIPTION_BYTES = 1 << 17

_Count = Annotated[int, Field(ge=1, le=MAX_LOOPS)]
_Index = Annotated[int, Field(ge=0, le=MAX_LOOPS)]


class Description(BaseModel):
    """All of a setup that is not encrypted, visible gains aside."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    scheme: str
    ring_degree: _Count
    prime_bits: tuple[_Count, ...]
    plain_bits: _Index
    channels: _Count
    taps: _Count
    rows: _Count
    loops: _Count
    depth: _Count
    shared: bool
    hidden: bool
    # The nonzero entries: lag, row, column, value.
    feedback: tuple[tuple[_Index, _Index, _Index, int], ...]
    past_steps: _Index
    past_results: _Index = 0
    # How many steps shorter than the history the transient is.
    elapsed: _Index = 0
    hidden_feedback: bool = False

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.scheme, self.ring_degree, self.prime_bits, self.plain_bits)

    @property
    def layout(self) -> Layout:
        sizes = (self.channels, self.taps, self.rows, self.loops, self.depth)
        return Layout(self.ring_degree, *sizes, self.shared, self.hidden_feedback)

    @property
    def key_parts(self) -> int:
        """One for each key and prime, and each row's gains for a pair's second step."""
        return self.layout.keys * self.parameters.primes + self.rows * self.hidden_feedback


class _Resume(BaseModel):
    model_config = Description.model_config

    provision: str
    past_steps: _Index
    past_results: _Index


def encode(setup: Setup[bytes]) -> list[bytes]:
    layout = setup.layout
    description = vars(setup.parameters) | {
        key: getattr(layout, key)
        for key in ("channels", "taps", "rows", "loops", "depth", "shared")
    }
    description["hidden"] = bool(setup.hidden_gains)
    description["feedback"] = [
        [*at, int(setup.feedback[*at])] for at in np.argwhere(setup.feedback).tolist()
    ]
    description["past_steps"] = len(setup.past_inputs)
    later = {
        "hidden_feedback": layout.hidden_feedback,
        "past_results": len(setup.past_results),
        "elapsed": layout.taps - 1 - len(setup.transient),
    }
    # Left out where they can be, so that the server of release 0.1.0 still understands.
    description |= {key: value for key, value in later.items() if value}
    return [
        json.dumps(description, separators=(",", ":")).encode(),
        *setup.hidden_gains,
        *(gain.astype("<i8").tobytes() for gain in setup.visible_gains),
        *setup.keys,
        *(
            part
            for step in (*setup.past_inputs, *setup.transient, *setup.past_results)
            for part in step
        ),
    ]


def encode_resume(
    provision: str, inputs: Sequence[Sequence[bytes]], results: Sequence[Sequence[bytes]]
) -> list[bytes]:
    head = _Resume(provision=provision, past_steps=len(inputs), past_results=len(results))
    return [head.model_dump_json().encode(), *(p for step in (*inputs, *results) for p in step)]


def resumed(name: str, stored: Sequence[bytes], parts: Sequence[bytes], step: int) -> list[bytes]:
    """The parts of a setup: the provisioned one of that `name`, brought to this step."""
    try:
        head = _Resume.model_validate_json(parts[0][:_MAX_DESCRIPTION_BYTES] if parts else b"")
    except ValidationError:
        raise MalformedError("the request to resume is damaged") from None
    if head.provision != name:
        raise MalformedError("it holds another provisioned controller")
    d = describe(stored)
    elapsed, layout = min(step, d.taps - 1), d.layout
    counts = head.model_dump(exclude={"provision"}) | {"elapsed": elapsed}
    transient = len(stored) - (d.taps - 1) * layout.batches * layout.groups
    inputs = 1 + head.past_steps * layout.batches
    return [
        d.model_copy(update=counts).model_dump_json().encode(),
        *stored[1:transient],
        *parts[1:inputs],
        *stored[transient + elapsed * layout.batches * layout.groups :],
        *parts[inputs:],
    ]


def describe(parts: Sequence[bytes]) -> Description:
    """The setup's description, checked against the limits. SEAL has seen nothing yet."""
    if not parts or len(parts[0]) > _MAX_DESCRIPTION_BYTES:
        raise MalformedError("the controller's description is missing or too long")
    try:
        d = Description.model_validate_json(parts[0])
    except ValidationError:
        raise MalformedError("the controller's description is damaged") from None
    parameters, layout = d.parameters, d.layout
    if d.scheme not in SCHEMES or parameters not in served_sets(d.scheme, d.hidden_feedback):
        raise MalformedError("the parameters are not one of the 128-bit sets")
    if d.hidden_feedback and (
        d.taps - 1 < LEAST_HIDDEN_LAGS
        or (d.taps - 1).bit_count() > 1
        or d.feedback
        or d.shared
        or d.depth != d.taps
        or not d.hidden
    ):
        raise MalformedError("the controller's description is inconsistent")
    require_servable(parameters, layout, d.hidden, len(d.feedback))
    consistent = d.depth <= d.taps and d.past_steps <= layout.windows * d.depth
    if (
        not consistent
        or not d.past_results <= d.elapsed < d.taps
        or (d.shared and d.feedback)
        or any(
            lag >= d.taps - 1
            or max(row, column) >= d.rows
            or not 0 < abs(value) <= parameters.largest_factor
            for lag, row, column, value in d.feedback
        )
    ):
        raise MalformedError("the controller's description is inconsistent")
    sealed = layout.batches * (
        d.past_steps + (d.taps - 1 - d.elapsed + d.past_results) * layout.groups
    )
    if len(parts) != 1 + layout.groups * layout.windows + d.key_parts + sealed:
        raise MalformedError("the setup has the wrong number of parts")
    return d


def decode(
    d: Description, parts: Sequence[bytes], load: Callable[[bytes], Ciphertext]
) -> Setup[Ciphertext]:
    layout, rest = d.layout, iter(parts[1:])
    gains = [next(rest) for _ in range(layout.groups * layout.windows)]
    keys = [next(rest) for _ in range(d.key_parts)]
    feedback = np.zeros((d.taps - 1, d.rows, d.rows))
    for *at, value in d.feedback:
        feedback[*at] = value

    def steps(count: int, width: int) -> list[list[Ciphertext]]:
        return [[load(next(rest)) for _ in range(width)] for _ in range(count)]

    return Setup(
        d.parameters,
        layout,
        feedback,
        hidden_gains=[load(part) for part in gains if d.hidden],
        visible_gains=[_visible(part, d) for part in gains if not d.hidden],
        keys=keys,
        past_inputs=steps(d.past_steps, layout.batches),
        transient=steps(d.taps - 1 - d.elapsed, layout.batches * layout.groups),
        past_results=steps(d.past_results, layout.batches * layout.groups),
    )


def _visible(part: bytes, d: Description) -> Array:
    if len(part) != 8 * d.layout.gain_length:
        raise MalformedError("a gain has the wrong length")
    gain = np.frombuffer(part, "<i8").astype(float)
    if np.abs(gain).max() > d.parameters.largest_factor:
        raise MalformedError("a gain is too large")
    return gain
