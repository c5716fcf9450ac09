"""A controller rewritten over its own history, which is the form that runs on ciphertexts.

    v[k] = sum_j feedback[j] v[k-1-j] + sum_j gains[j] w[k-j] + transient[k],    u[k] = output v[k]

``w`` holds the measurements and the references in use. Real gains only ever multiply fresh
ciphertexts; what recirculates is multiplied by integers alone.
"""

from dataclasses import dataclass, replace

import numpy as np
from flint import fmpq_mat

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.crypto.layout import LEAST_HIDDEN_LAGS
from synthesis import Controller


@dataclass(frozen=True, eq=False)
class Ports:
    """All that a plant side must know of a recurrence to feed it and read it.

    `memory` is how many of the latest results recirculate. See `Recurrence` for the rest.
    """

    outputs: int
    references: Array
    echo: bool
    output: Array
    memory: int

    @property
    def gives_input(self) -> bool:
        """Whether ``v`` is ``u`` itself."""
        return np.array_equal(self.output, np.eye(self.output.shape[1]))


@dataclass(frozen=True, eq=False)
class Recurrence:
    """Shapes: feedback (lags, rows, rows), gains (lags + 1, rows, signals), transient (lags, rows).

    `references` lists the entries of ``r`` that follow ``y`` in ``w``. With `echo`, ``v[k-1]``
    follows them, encrypted afresh, and the feedback is zero. `readout` gives ``v`` from the
    controller's own state, ``y`` and those references. `hidden` is true once it is `concealed`.
    """

    feedback: Array
    gains: Array
    transient: Array
    output: Array
    references: Array
    readout: Array
    echo: bool = False
    hidden: bool = False

    @property
    def rows(self) -> int:
        return self.gains.shape[1]

    @property
    def outputs(self) -> int:
        """Number of measurements."""
        return self.gains.shape[2] - len(self.references) - self.echo * self.rows

    @property
    def denominator(self) -> Array:
        """What multiplies the earlier results, on whichever path they return."""
        return self.gains[:-1, :, -self.rows :] if self.echo else self.feedback

    @property
    def ports(self) -> Ports:
        memory = int(np.flatnonzero(self.feedback.any(axis=(1, 2))).max(initial=-1)) + 1
        memory = len(self.feedback) if self.hidden else memory
        return Ports(self.outputs, self.references, self.echo, self.output, memory)

    @property
    def following(self) -> Array:
        """The feedback from the same past results to ``v[k+1]``."""
        later = np.concatenate([self.feedback[1:], 0 * self.feedback[:1]])
        return np.asarray(self.feedback[0] @ self.feedback + later)

    def concealed(self) -> "Recurrence":
        """For a hidden feedback: with zeros up to a number of lags that is a power of two."""
        lags = 1 << (max(len(self.feedback), LEAST_HIDDEN_LAGS) - 1).bit_length()

        def padded(part: Array) -> Array:
            return np.concatenate([part, np.zeros((lags - len(self.feedback), *part.shape[1:]))])

        feedback, gains, transient = map(padded, (self.feedback, self.gains, self.transient))
        return replace(self, feedback=feedback, gains=gains, transient=transient, hidden=True)

    def largest_results(self, ranges: Array) -> Array:
        """The most that each can be, if the channels and earlier results are within `ranges`."""
        weights = np.hstack([np.abs(part).sum(axis=0) for part in (self.gains, self.feedback)])
        return np.asarray(weights @ ranges + np.abs(self.transient).max(axis=0, initial=0))


def recursive_form(controller: Controller, references: Array) -> Recurrence:
    """The form whose feedback is made of integers. It adds no mode that the controller lacks."""
    if not controller.is_integer:
        raise InfeasibleError(
            "recursive mode needs an integer F, and this controller's is not. "
            'Convert it first, or use mode = "reencrypt".'
        )
    F, H = exact.matrix(controller.F), controller.H
    direct = exact.matrix(np.hstack([controller.J, controller.Q[:, references]]))
    if len(H) == 1:
        feedback = [
            fmpq_mat([[-value]]) for value in exact.characteristic(controller.F).coeffs()[-2::-1]
        ]
        return over_history(controller, references, exact.matrix(H), direct, feedback, np.eye(1))
    # With several outputs no change of state makes H integer, and a copy of the denominator for
    # each would add unstable modes. So the states that H reads come back, and the actuator mixes.
    kept = _kept_states(controller.F, H)
    select, output = np.eye(controller.order)[kept], H[:, kept]
    if np.linalg.matrix_rank(output, rtol=1e-4) < len(H) if kept else True:
        select = np.vstack([select, np.zeros_like(H)])
        output = np.hstack([output, np.eye(len(H))])
    M = exact.matrix(output)
    direct = M.transpose() * (M * M.transpose()).solve(direct)
    S = exact.matrix(select)
    others = exact.matrix(np.eye(controller.order) - select.T @ select)
    feedback, path = [], S * F
    for _ in range(_chain_length(controller.F, kept) + 1):
        feedback.append(path * S.transpose())
        path = path * others * F
    return over_history(controller, references, S, direct, feedback, output)


def over_history(
    controller: Controller,
    references: Array,
    from_state: fmpq_mat,
    direct: fmpq_mat,
    feedback: list[fmpq_mat],
    output: Array,
) -> Recurrence:
    """Complete a `feedback` that cancels the free response of ``v = from_state x + direct w``."""
    F = exact.matrix(controller.F)
    G = exact.matrix(np.hstack([controller.G, controller.P[:, references]]))
    start = exact.matrix(controller.initial_state[:, None])
    gains, transient, remainder = [direct], [], from_state
    for term in feedback:
        transient.append(remainder * start)
        gains.append(remainder * G - term * direct)
        remainder = remainder * F - term * from_state
    rows = direct.nrows()
    return Recurrence(
        feedback=np.array([exact.to_array(term) for term in feedback]).reshape(-1, rows, rows),
        gains=np.array([exact.to_array(term) for term in gains]),
        transient=np.array([exact.to_array(term) for term in transient]).reshape(-1, rows),
        output=output,
        references=references,
        readout=exact.to_array(exact.block([[from_state, direct]])),
    )


def _kept_states(F: Array, H: Array) -> list[int]:
    """The states that H reads, and enough others that the rest only delay them."""
    kept = set(np.flatnonzero(H.any(axis=0)).tolist())
    while cyclic := _peel(F, kept)[1]:
        links = F[np.ix_(cyclic, cyclic)] != 0
        kept.add(cyclic[int(np.argmax(links.sum(axis=0) * links.sum(axis=1)))])
    return sorted(kept)


def _chain_length(F: Array, kept: list[int]) -> int:
    return _peel(F, set(kept))[0]


def _peel(F: Array, kept: set[int]) -> tuple[int, list[int]]:
    """Strip, in rounds, the other states that none of the remaining ones feeds."""
    remaining, rounds = [i for i in range(len(F)) if i not in kept], 0
    while (fed := [i for i in remaining if F[i, remaining].any()]) != remaining:
        remaining, rounds = fed, rounds + 1
    return rounds, remaining
