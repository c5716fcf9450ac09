"""Where signals and gains sit among a polynomial's coefficients.

A step's `channels` signals enter side by side. The evaluator keeps the last `depth` steps in one
*window* ciphertext, so that one product with the reversed gains sums a whole stretch of the
controller's history in one coefficient. Longer histories take several windows. Each loop of a
fleet has its own `stride` coefficients, and a fleet too large for one ciphertext takes `batches`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cipherloop_core.arrays import Array

# A hidden feedback is padded to at least so many, so that all short controllers look alike.
LEAST_HIDDEN_LAGS = 4


@dataclass(frozen=True)
class Layout:
    """`rows` results are computed from `taps` steps; `shared` puts them in one ciphertext.

    With `hidden_feedback` the lags, ``taps - 1``, are a power of two, twice which divides the
    stride, and there is one window.
    """

    ring_degree: int
    channels: int
    taps: int
    rows: int
    loops: int
    depth: int
    shared: bool
    hidden_feedback: bool = False

    @cached_property
    def windows(self) -> int:
        return math.ceil(self.taps / self.depth)

    @cached_property
    def span(self) -> int:
        """Coefficients that one loop's window fills."""
        return self.channels * self.depth

    @cached_property
    def groups(self) -> int:
        """Result ciphertexts for each batch."""
        return 1 if self.shared else self.rows

    @cached_property
    def gain_length(self) -> int:
        return self.span * (self.rows // self.groups)

    @cached_property
    def stride(self) -> int:
        unit = 2 * (self.taps - 1) if self.hidden_feedback else 1
        return math.ceil(self.gain_length / unit) * unit

    @property
    def automorphisms(self) -> list[int]:
        """Adding the image under each in turn clears all but every ``2 lags``-th coefficient."""
        halvings = (self.taps - 1).bit_length()
        return [(self.ring_degree >> i) + 1 for i in range(halvings * self.hidden_feedback)]

    @property
    def keys(self) -> int:
        """One to relinearise, one for each automorphism, and two for each entry of the feedback."""
        return (1 + len(self.automorphisms) + 2 * self.rows**2) * self.hidden_feedback

    @property
    def fits(self) -> bool:
        # With half the ring free, no noise coefficient reaches a result along two paths.
        return 2 * self.stride <= self.ring_degree

    @cached_property
    def batches(self) -> int:
        return math.ceil(self.loops / (self.ring_degree // self.stride))

    @cached_property
    def batch_loops(self) -> int:
        return math.ceil(self.loops / self.batches)

    @property
    def ciphertexts(self) -> int:
        """About the most that an evaluator holds at once."""
        return self.groups * self.windows + self.batches * (self.taps + 2) * (2 + self.groups)

    @cached_property
    def result_positions(self) -> Array:
        """The coefficients to read from a result, by row and then by loop."""
        rows = np.arange(self.span - 1, self.gain_length, self.span)
        return (rows[:, None] + self.stride * np.arange(self.batch_loops)).ravel()

    def pack_inputs(self, values: Array) -> list[Array]:
        """From (channels, loops) to one polynomial for each batch."""
        if self.loops == 1:
            return [values[:, 0]]
        polynomials = np.zeros((self.batches * self.batch_loops, self.stride))
        polynomials[: self.loops, : self.channels] = values.T
        return list(polynomials.reshape(self.batches, -1))

    def pack_gains(self, gains: Array) -> list[Array]:
        """From (taps, rows, channels) to a polynomial for each group, and in it each window."""
        padded = np.zeros((self.windows * self.depth, self.rows, self.channels))
        padded[: self.taps] = gains
        spans = padded.transpose(1, 0, 2).reshape(self.groups, -1, self.windows, self.span)
        return list(spans[..., ::-1].transpose(0, 2, 1, 3).reshape(-1, self.gain_length))

    @property
    def ahead(self) -> int:
        """With a hidden feedback, how far below a result a share of the following one lies."""
        return (self.taps - 1) // 2

    def pack_feedback(self, now: Array, following: Array) -> list[Array]:
        """From two of (lags, rows, rows) to a polynomial for each row and then each column.

        A window holds that column's result of lag 2 b at power b, and of lag 2 b + 1 at lags + b.
        Their product has the sum over `now` where the result goes, and `ahead` of it the other.
        """
        lags = np.arange(len(now))
        polynomials = np.zeros((self.rows**2, self.ring_degree))
        for offset, terms in ((0, now), (self.ahead, following)):
            powers = self.span - 1 - offset - lags // 2 - lags % 2 * len(lags)
            polynomials[:, powers] = np.where(powers < 0, -1, 1) * terms.reshape(len(lags), -1).T
        return list(polynomials)

    def pack_results(self, values: Array) -> list[Array]:
        """From (rows, loops) to one polynomial for each batch and group, in that order."""
        padded = np.zeros((self.rows, self.batches * self.batch_loops))
        padded[:, : self.loops] = values
        by_batch = padded.reshape(self.rows, self.batches, -1).transpose(1, 0, 2)
        polynomials = np.zeros((self.batches * self.groups, self.stride * self.batch_loops))
        polynomials[:, self.result_positions] = by_batch.reshape(len(polynomials), -1)
        return list(polynomials)

    def unpack_results(self, parts: list[Array]) -> Array:
        """The inverse of `pack_results`, from the coefficients at `result_positions`."""
        if len(parts) == 1:
            return parts[0].reshape(self.rows, self.loops)
        by_batch = np.reshape(parts, (self.batches, self.rows, -1))
        return by_batch.transpose(1, 0, 2).reshape(self.rows, -1)[:, : self.loops]
