"""Where a server is, and how long it is waited for. The command line's help needs only this."""

import re
import socket

from cipherloop_core.errors import InputError

DEFAULT_ADDRESS = "tcp://127.0.0.1:5757"
DEFAULT_TIMEOUT_S = 10.0


def checked_address(address: str, listening: bool) -> str:
    match = re.fullmatch(
        r"tcp://(\[[0-9A-Fa-f:.]+(?:%[\w.-]+)?\]|[A-Za-z0-9._-]+|\*):(\d{1,5}|\*)", str(address)
    )
    wild = match and ("*" in address or int(match[2]) == 0)
    if not match or (wild and not listening) or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(
            f"the address is {address!r}. Give tcp://HOST:PORT, as in tcp://127.0.0.1:5757."
        )
    return address


def split(address: str) -> tuple[str, str]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host.strip("[]"), port


def resolved(address: str) -> list[str]:
    """The same with each number of its host, IPv4 first; none if the name is unknown."""
    host, port = split(address)
    if "[" in address:
        return [address]
    try:
        found = sorted(socket.getaddrinfo(host, None, type=socket.SOCK_STREAM), key=lambda f: f[0])
    except (OSError, UnicodeError):
        return []
    hosts = [f"[{at[0]}]" if kind == socket.AF_INET6 else at[0] for kind, *_, at in found]
    return list(dict.fromkeys(f"tcp://{host}:{port}" for host in hosts))
