"""Turn a program and the plant side's recent signals into what the evaluator is told."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.parameters import STATE_UNIT
from encrypted_runtime.crypto.scheme import new_ciphertext
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.crypto.secret.product_keys import evaluation_keys
from encrypted_runtime.link.setup import Sealed, Setup
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side.past import Past


def make_setup(
    program: Program, past: Past, key: SecretKey, encrypt: Callable[[Array], Sealed]
) -> Setup[Sealed]:
    """The work of whoever holds the controller, once for each key."""
    layout, scales, recurrence = program.layout, program.scales, program.recurrence
    assert recurrence is not None
    gains = layout.pack_gains(np.rint(recurrence.gains * (scales.result / scales.channels)))
    for first in [] if program.hidden else gains[:: layout.windows]:
        if not first.any():
            # A result must be a real ciphertext, even if all its gains are zero.
            first[layout.span - 1] = 1
    hidden_gains = [encrypt(gain) for gain in gains if program.hidden]
    feedback, keys = recurrence.feedback, []
    if layout.hidden_feedback:
        factors = layout.pack_feedback(feedback, recurrence.following)
        keys = evaluation_keys(key, layout.automorphisms, factors)
        keys += [_gains_ahead(key, hidden_gains, weights) for weights in feedback[0]]
        feedback = np.zeros_like(feedback)
    return Setup(
        program.parameters,
        layout,
        feedback,
        keys=keys,
        hidden_gains=hidden_gains,
        visible_gains=[] if program.hidden else gains,
        past_inputs=[list(map(encrypt, program.polynomials(w))) for w in past.signals],
        **seal_state(program, past, key, encrypt),
    )


def seal_state(
    program: Program,
    past: Past,
    key: SecretKey,
    encrypt: Callable[[Array], Sealed],
    left: Sequence[Sequence[Sealed]] | None = None,
) -> dict[str, Any]:
    """A setup's `transient` and `past_results`. What is `left` of an earlier one may serve again.

    Only a plant side with a monitor evaluates the law, to work out what its last results add.
    """
    law, loops, modulus = program.recurrence, program.layout.loops, key.scheme.modulus
    assert law is not None
    if program.thresholds is not None:
        return {"transient": _seal_transient(program, past.pending(law, loops), modulus, encrypt)}
    if left is None:
        values = np.repeat(law.transient[past.steps :, :, None], loops, axis=2)
        left = _seal_transient(program, values, modulus, encrypt)
    results = seal_results(program, past.recirculating(program), modulus, encrypt)
    return {"transient": left, "past_results": results}


def seal_results(
    program: Program, values: Iterable[Array], modulus: int, encrypt: Callable[[Array], Sealed]
) -> list[list[Sealed]]:
    """`values` is (steps, rows, loops), in the units of the results."""
    return [list(map(encrypt, _polynomials(program, step, modulus))) for step in values]


def _seal_transient(
    program: Program, values: Array, modulus: int, encrypt: Callable[[Array], Sealed]
) -> list[list[Sealed]]:
    """The same; but under a hidden feedback each also carries its share of the following result."""
    assert program.recurrence is not None
    if not program.layout.hidden_feedback:
        return seal_results(program, values, modulus, encrypt)
    first, ahead = program.recurrence.feedback[0], program.layout.ahead
    return [
        [
            encrypt(own + np.roll(share, -ahead))
            for own, share in zip(
                _polynomials(program, step, modulus),
                _polynomials(program, first @ step, modulus),
                strict=True,
            )
        ]
        for step in values
    ]


def _polynomials(program: Program, results: Array, modulus: int) -> list[Array]:
    # Arithmetic is modular, so a state may wrap: only what is decrypted has to fit.
    scaled = results * program.scales.result
    centred = np.rint((scaled - float(modulus) * np.rint(scaled / float(modulus))) / STATE_UNIT)
    return program.layout.pack_results(centred)


def _gains_ahead(key: SecretKey, gains: Sequence[Any], weights: Array) -> bytes:
    """A sum of the gains' own ciphertexts, so that their noise follows the feedback as they do. A
    fresh encryption of zero hides the weights.
    """
    scheme, total, term = key.scheme, key.encrypt_zero(), new_ciphertext()
    for gain, weight in zip(gains, weights, strict=True):
        if weight:
            gain = scheme.from_bytes(gain) if isinstance(gain, bytes) else gain
            scheme.ops.multiply_plain(gain, scheme.encode(np.array([weight])), term)
            scheme.ops.add_inplace(total, term)
    return scheme.to_bytes(total)
