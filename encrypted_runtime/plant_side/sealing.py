"""Turn a program and the plant side's recent signals into what the evaluator is told."""

from collections.abc import Callable

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.parameters import STATE_UNIT
from encrypted_runtime.link.setup import Sealed, Setup
from encrypted_runtime.planning.plan import Program
from encrypted_runtime.plant_side.history import History
from encrypted_runtime.plant_side.monitor import Monitor


def make_setup(
    program: Program, history: History, modulus: int, encrypt: Callable[[Array], Sealed]
) -> Setup[Sealed]:
    """The work of whoever holds the controller, once for each key."""
    layout, scales, recurrence = program.layout, program.scales, program.recurrence
    assert recurrence is not None
    gains = layout.pack_gains(np.rint(recurrence.gains * (scales.result / scales.channels)))
    for first in [] if program.hidden else gains[:: layout.windows]:
        if not first.any():
            # A result must be a real ciphertext, even if all its gains are zero.
            first[layout.span - 1] = 1
    if program.thresholds is None:
        left, results = recurrence.transient[history.steps :], history.past_results()
        transient = np.repeat(left[:, :, None], layout.loops, axis=2)
    else:
        transient = Monitor(program, history).pending()
        results = transient[:0]
    return Setup(
        program.parameters,
        layout,
        recurrence.feedback,
        hidden_gains=[encrypt(gain) for gain in gains if program.hidden],
        visible_gains=[] if program.hidden else gains,
        past_inputs=[list(map(encrypt, program.polynomials(w))) for w in history.past_signals()],
        transient=seal_results(program, transient, modulus, encrypt),
        past_results=seal_results(program, results, modulus, encrypt),
    )


def seal_results(
    program: Program, values: Array, modulus: int, encrypt: Callable[[Array], Sealed]
) -> list[list[Sealed]]:
    """`values` is (steps, rows, loops), in the units of the results."""
    # Arithmetic is modular, so a state may wrap: only what is decrypted has to fit.
    scaled = values * program.scales.result
    centred = np.rint((scaled - float(modulus) * np.rint(scaled / float(modulus))) / STATE_UNIT)
    return [list(map(encrypt, program.layout.pack_results(step))) for step in centred]
