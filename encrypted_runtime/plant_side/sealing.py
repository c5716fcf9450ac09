"""Turn a program and the plant side's recent signals into what the evaluator is told."""

from collections.abc import Callable

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.parameters import STATE_UNIT
from encrypted_runtime.link.setup import Sealed, Setup
from encrypted_runtime.planning.plan import Program
from encrypted_runtime.plant_side.monitor import Monitor


def make_setup(
    program: Program, monitor: Monitor, modulus: int, encrypt: Callable[[Array], Sealed]
) -> Setup[Sealed]:
    layout, scales, recurrence = program.layout, program.scales, program.recurrence
    gains = layout.pack_gains(np.rint(recurrence.gains * (scales.result / scales.channels)))
    for first in [] if program.hidden else gains[:: layout.windows]:
        if not first.any():
            # A result must be a real ciphertext, even if all its gains are zero.
            first[layout.span - 1] = 1
    return Setup(
        program.parameters,
        layout,
        recurrence.feedback,
        hidden_gains=[encrypt(gain) for gain in gains if program.hidden],
        visible_gains=[] if program.hidden else gains,
        past_inputs=[list(map(encrypt, program.polynomials(w))) for w in monitor.past_signals()],
        transient=seal_transient(program, monitor, modulus, encrypt),
    )


def seal_transient(
    program: Program, monitor: Monitor, modulus: int, encrypt: Callable[[Array], Sealed]
) -> list[list[Sealed]]:
    # Arithmetic is modular, so a state may wrap: only what is decrypted has to fit.
    scaled = monitor.pending() * program.scales.result
    centred = np.rint((scaled - float(modulus) * np.rint(scaled / float(modulus))) / STATE_UNIT)
    return [list(map(encrypt, program.layout.pack_results(values))) for values in centred]
