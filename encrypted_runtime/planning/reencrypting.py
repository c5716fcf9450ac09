"""Any linear controller, written over its last inputs and outputs.

The actuator's ``u`` returns to the evaluator as one more encrypted channel, so nothing recirculates
and every coefficient, real or not, can be a hidden gain.
"""

from dataclasses import replace

import numpy as np
from flint import arb, arb_mat, ctx, fmpq_mat

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.sizes import MAX_ORDER
from encrypted_runtime.planning.recurrence import Recurrence, over_history
from synthesis import Controller

_BITS = 1024


def history_lengths(controller: Controller) -> list[int]:
    """The shortest history that determines ``u``, then longer ones, which need smaller gains."""
    low, high = 0, controller.order
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if _predictor(controller, middle) is None else (low, middle)
    longer = (2 * low + 2, 4 * low + 12, 8 * low + 40) if low else ()
    return [low, *(lags for lags in longer if lags * len(controller.H) <= MAX_ORDER)]


def reencrypting_form(controller: Controller, references: Array, lags: int) -> Recurrence:
    """`lags` must be one of the `history_lengths`."""
    m, feedback = len(controller.H), _predictor(controller, lags)
    assert feedback is not None
    direct = exact.matrix(np.hstack([controller.J, controller.Q[:, references]]))
    form = over_history(
        controller, references, exact.matrix(controller.H), direct, feedback, np.eye(m)
    )
    echo = np.concatenate([form.feedback, np.zeros((1, m, m))])
    gains = np.concatenate([form.gains, echo], axis=2)
    return replace(form, gains=gains, feedback=np.zeros_like(form.feedback), echo=True)


def _predictor(controller: Controller, lags: int) -> list[fmpq_mat] | None:
    """The smallest ``A_j`` with ``H F^lags = sum A_j H F^(lags-j)``, or None if there are none.

    The smallest solution is also the one whose extra modes are stable. A vanishing ridge picks it
    when states are unobservable, with no decision on rank.
    """
    m = len(controller.H)
    if lags == 0:
        return None if controller.H.any() else []
    with ctx.workprec(_BITS):
        F, powers = arb_mat(exact.matrix(controller.F)), [arb_mat(exact.matrix(controller.H))]
        for _ in range(lags):
            powers.insert(0, (powers[0] * F).mid())
        goal, past = powers[0], arb_mat([row for power in powers[1:] for row in power.tolist()])
        gram = (past.transpose() * past).mid()
        size = gram.trace().mid() + arb(2) ** -_BITS
        ridge = arb_mat(exact.identity(controller.order)) * (size * arb(2) ** (-_BITS * 3 // 4))
        A = (past * (gram + ridge).solve(goal.transpose(), algorithm="approx")).transpose().mid()
        missed = (A * past - goal).mid()
        if (missed * missed.transpose()).trace().mid() > size * arb(2) ** (-_BITS // 2):
            return None
    rows = [[exact.shortened(exact.midpoint(value)) for value in row] for row in A.tolist()]
    return [fmpq_mat([row[j * m : (j + 1) * m] for row in rows]) for j in range(lags)]
