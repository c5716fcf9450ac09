"""Where a server is, and how long it is waited for. The command line's help needs only this."""

import re

from cipherloop_core.errors import InputError

DEFAULT_ADDRESS = "tcp://127.0.0.1:5757"
DEFAULT_TIMEOUT_S = 10.0


def checked_address(address: str, listening: bool) -> str:
    match = re.fullmatch(
        r"tcp://(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+|\*):(\d{1,5}|\*)", str(address)
    )
    wild = match and ("*" in address or int(match[2]) == 0)
    if not match or (wild and not listening) or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(
            f"the address is {address!r}. Give tcp://HOST:PORT, as in tcp://127.0.0.1:5757."
        )
    return address
