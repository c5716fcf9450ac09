"""What the plant side tells an evaluator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import Parameters

Sealed = TypeVar("Sealed")


@dataclass(frozen=True, eq=False)
class Setup(Generic[Sealed]):
    """All that an evaluator is told before its first step.

    The gains are one polynomial for each group and window: ciphertexts in `hidden_gains`, or else
    integers in `visible_gains`. `past_inputs` holds the latest steps' inputs, oldest first, and
    `transient` what to add to each of the first results; together they are the controller's state.
    A plant side that cannot work out what its last results add sends them, as `past_results`.
    A hidden feedback is zero here, and is held by the evaluation `keys`. Those end with each row's
    gains for the second step of a pair.
    """

    parameters: Parameters
    layout: Layout
    feedback: Array
    hidden_gains: Sequence[Sealed]
    visible_gains: Sequence[Array]
    past_inputs: Sequence[Sequence[Sealed]]
    transient: Sequence[Sequence[Sealed]]
    past_results: Sequence[Sequence[Sealed]] = ()
    keys: Sequence[bytes] = ()
