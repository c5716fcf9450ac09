"""What a plan has to achieve."""

from cipherloop_core.options import declared
from encrypted_runtime.options import Encryption


@declared
class Goal(Encryption):
    """The user's choices about encryption, and what else shapes a plan.

    A plan for a `served` evaluator keeps within a server's quotas. Replies are multiplied by
    `reply_factor` on their way, which lets a simulated attacker scale them by a fraction. `packed`
    is off only for the benchmark's baseline, a product for each gain. A `coarse` plan tells a
    plant side that holds no controller only the rough size of the gains.
    """

    rekey_every: int | None = None
    served: bool = False
    reply_factor: int = 1
    packed: bool = True
    coarse: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.is_stream:
            # Its tags check each reply exactly, and its words can be scaled by any fraction.
            vars(self).update(monitor=False, reply_factor=1)
