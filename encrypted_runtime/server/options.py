"""The options of a server. `--help` imports this."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cipherloop_core.options import Options, declared, option, positive, whole
from encrypted_runtime.link.address import DEFAULT_ADDRESS

if TYPE_CHECKING:
    from cipherloop_core.atomic import PathLike


@declared
class Serving(Options):
    """The request of `Server`."""

    keys: PathLike = option(
        "The `server` folder that was made with the credentials or the provision.",
        kw_only=False,
        form="DIR",
    )
    listen: str = option(
        "The address to listen on. With `*` for the port, a free one is taken.",
        default=DEFAULT_ADDRESS,
        kw_only=False,
        form="tcp://HOST:PORT",
    )
    max_plants: int = option(
        "Refuse plants beyond this number.",
        default=16,
        form="N",
        check=whole(1024, label="the number of plants"),
    )
    idle_s: float = option(
        "Forget a plant, and end its connection, once it is silent for this many seconds. If the "
        "plant returns, it rebuilds its state.",
        default=60.0,
        form="SECONDS",
        flag="--idle-timeout",
        check=positive("the idle time"),
    )
