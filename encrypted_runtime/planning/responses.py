"""Norms of a linear system's impulse responses, however slowly they die out."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError

_CHUNK = 128
# So many steps are summed one by one. The tail starts a block earlier, which is longer than any
# controller's history.
_HEAD, _BLOCK = 16_384, 1024
_NEGLIGIBLE, _MOST_DOUBLINGS = 1e-14, 50


@dataclass(frozen=True, eq=False)
class Tail:
    """The responses after the head, in blocks of doubling length.

    For each block and output, ``|factor x|`` is the 2-norm there of the response from the state x.
    Times the root of the length it bounds the 1-norm, and for a decay it is only a tenth too large.
    """

    factors: list[Array]
    lengths: Array

    def norms(self, states: Array) -> tuple[Array, Array]:
        """The 1-norms and the 2-norms, (outputs, states)."""
        sizes = np.array([np.linalg.norm(factor @ states, axis=1) for factor in self.factors])
        return np.tensordot(np.sqrt(self.lengths), sizes, 1), np.linalg.norm(sizes, axis=0)


@dataclass(frozen=True, eq=False)
class Responses:
    """`norms` are 1-norms, (outputs, inputs); `head` is (steps, outputs, the first inputs)."""

    norms: Array
    head: Array
    tail: Tail | None

    @property
    def length(self) -> int:
        """Steps until they have died out, or the run ends."""
        return len(self.head) + (int(self.tail.lengths.sum()) if self.tail else 0)


def respond(system: Array, order: int, steps: int | None, kept: int = 0) -> Responses:
    """Of ``[[A, B], [C, D]]``, over `steps` or for ever. It steps ``C A^k``, which has few rows."""
    A, B = (np.ascontiguousarray(part) for part in np.split(system[:order], [order], axis=1))
    seen, direct = np.split(system[order:], [order], axis=1)
    norms, head, peak = np.abs(direct), [direct[None, :, :kept]], np.zeros(order)
    left, recent, tail = (steps or np.inf) - 1, list[Array](), None
    with np.errstate(over="ignore", invalid="ignore"):
        while left and order:
            chunk = np.empty((int(min(_CHUNK, left)), *seen.shape))
            for k in range(len(chunk)):
                chunk[k], seen = seen, seen.dot(A)
            outputs, left = (
                (chunk.reshape(-1, order) @ B).reshape(len(chunk), len(seen), -1),
                left - len(chunk),
            )
            norms += np.abs(outputs).sum(axis=0)
            head.append(outputs[:, :, :kept].copy())
            peak = np.maximum(peak, np.abs(chunk).max(axis=(0, 1)))
            if not np.any(np.abs(chunk[-8:]).max(axis=(0, 1)) > _NEGLIGIBLE * peak):
                break
            if len(head) * _CHUNK > _HEAD - _BLOCK + _CHUNK:
                recent.append(chunk)
            if len(recent) * _CHUNK == _BLOCK and left > _BLOCK:
                tail = _tail(A, np.concatenate(recent), left, peak)
                norms += tail.norms(B)[0]
                break
    if not np.all(norms < 1e100):
        raise _endless()
    return Responses(norms, np.concatenate(head), tail)


def _tail(A: Array, block: Array, left: float, peak: Array) -> Tail:
    # Squaring a companion matrix loses every digit, so the first power is stepped to.
    power, step = np.eye(len(A)), csr_array(A) if len(A) > 64 else A
    for _ in range(_BLOCK):
        power = step @ power
    so_far = np.asarray(np.linalg.qr(block.transpose(1, 0, 2), mode="r"))
    factors, lengths = [so_far], [_BLOCK]
    for _ in range(_MOST_DOUBLINGS):
        factors.append(so_far @ power)
        lengths.append(sum(lengths))
        if not np.isfinite(factors[-1]).all():
            break
        faded = not np.any(np.abs(factors[-1]).max(axis=(0, 1)) > _NEGLIGIBLE * peak)
        if faded or sum(lengths) - _BLOCK >= left:
            return Tail(factors, np.array(lengths, float))
        so_far = np.asarray(np.linalg.qr(np.hstack([so_far, factors[-1]]), mode="r"))
        power = power @ power
    raise _endless()


def _endless() -> InfeasibleError:
    return InfeasibleError(
        "the loop's response to a small error does not die out in double precision, so no "
        "bound can be given. Use a controller with more margin or a smaller pole radius."
    )
