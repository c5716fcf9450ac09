"""The user's choices about encryption."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core.arrays import as_count, as_positive, set_fields
from cipherloop_core.errors import InputError
from cipherloop_core.formats.schema import as_choice
from encrypted_runtime.crypto.parameters import SCHEMES

MODES = ("recursive", "reencrypt")


@dataclass(frozen=True)
class Options:
    """`packed` is off only for the benchmark's baseline, a product for each gain.

    A plan for a `remote` evaluator keeps within a server's limits. Replies are multiplied by
    `reply_factor` on their way, which lets a simulated attacker scale them by a fraction.
    """

    tolerance: float | None = None
    scheme: str = "ckks"
    mode: str = "recursive"
    hide_gains: bool = True
    input_quantum: ArrayLike | None = None
    rekey_every: int | None = None
    packed: bool = True
    remote: bool = False
    monitor: bool = True
    distrust_server: bool = False
    reply_factor: int = 1
    hide_state_matrix: bool = False

    def __post_init__(self) -> None:
        scheme = as_choice("scheme", self.scheme, SCHEMES)
        set_fields(self, scheme=scheme, mode=as_choice("mode", self.mode, MODES))
        for name in ("hide_gains", "monitor", "distrust_server", "hide_state_matrix"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is {getattr(self, name)!r}. Give True or False.")
        if self.distrust_server and not self.monitor:
            raise InputError(
                "distrust_server needs the monitor: with no controller of its own, the plant side "
                "cannot tell a wrong reply from a right one. Turn monitor on, or drop the first."
            )
        if self.hide_state_matrix and (self.scheme, self.mode, self.hide_gains) != (
            "ckks",
            "recursive",
            True,
        ):
            raise InputError(
                'hide_state_matrix needs scheme = "ckks", mode = "recursive" and hidden gains. Set '
                "those; or drop it, as re-encrypting mode with hidden gains hides F anyway."
            )
        if self.tolerance is not None:
            set_fields(self, tolerance=as_positive("tolerance", self.tolerance))
        if self.rekey_every is not None:
            set_fields(self, rekey_every=as_count("rekey_every", self.rekey_every, 2**53))
