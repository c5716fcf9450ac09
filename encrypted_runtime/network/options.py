"""A network as users describe it. `--help` imports this."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cipherloop_core.options import Exclusion, declared, not_negative, option, positive
from encrypted_runtime.options import Deadline

if TYPE_CHECKING:
    from cipherloop_core.atomic import PathLike

EXCLUSIONS = (
    Exclusion(
        lambda loss: loss >= 1,
        "loss is {loss:g}. Give the share of lost inputs, from 0 to under 1: 2% is 0.02.",
    ),
    Exclusion(
        lambda trace, delay_s, jitter_s, loss: trace is not None and (delay_s or jitter_s or loss),
        "a trace takes the place of the delay, the jitter and the loss. Give either it or them.",
    ),
    Exclusion(
        lambda jitter_s, delay_s: jitter_s > delay_s,
        "the jitter, {jitter_s:g} s, is above the delay, {delay_s:g} s, so an input could arrive "
        "before its sample. Give the mean delay, and a jitter of at most that.",
    ),
)


@declared
class Network(Deadline):
    """The keys of ``[network]``."""

    EXCLUSIONS = EXCLUSIONS

    delay_s: float = option(
        "The mean time from a sample to the arrival of its input, so the whole round trip.",
        default=0.0,
        table="network",
        form="SECONDS",
        flag="--delay",
        check=not_negative("the delay"),
    )
    jitter_s: float = option(
        "Each delay is drawn uniformly from within plus or minus this of the mean.",
        default=0.0,
        table="network",
        form="SECONDS",
        flag="--jitter",
        check=not_negative("the jitter"),
    )
    loss: float = option(
        "The share of inputs that never arrive.",
        default=0.0,
        table="network",
        form="SHARE",
        check=not_negative(),
    )
    trace: PathLike | Sequence[float | None] | None = option(
        "Measured delays, in the place of delay, jitter and loss: a CSV file with a row a step, or "
        "in Python also a list. An empty cell is a loss.",
        default=None,
        table="network",
        form="FILE.csv",
    )
    bandwidth_mbps: float | None = option(
        "The link's speed in each direction, in megabits a second. The time to send a step's "
        "ciphertexts is then added to the delay.",
        default=None,
        table="network",
        check=positive(),
    )
