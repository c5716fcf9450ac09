"""A server, as the user names it."""

from dataclasses import dataclass, field

from cipherloop_core.arrays import as_positive, set_fields
from cipherloop_core.atomic import PathLike
from encrypted_runtime.link.address import DEFAULT_TIMEOUT_S, checked_address
from encrypted_runtime.link.credentials import Credentials, load_credentials
from encrypted_runtime.link.reliable import ReliableLink
from encrypted_runtime.link.zeromq import Connection


@dataclass(frozen=True)
class Remote:
    """A server to run the controller on.

    Attributes
    ----------
    address
        ``tcp://HOST:PORT``.
    keys
        The ``plant`` folder from `create_credentials`.
    timeout_s
        The longest that any step may wait for the server, a restart included.
    """

    address: str
    keys: PathLike
    timeout_s: float = DEFAULT_TIMEOUT_S
    _credentials: Credentials = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        checked_address(self.address, listening=False)
        timeout_s = as_positive("the timeout", self.timeout_s)
        set_fields(self, timeout_s=timeout_s, _credentials=load_credentials(self.keys, "plant"))

    def open_link(self) -> ReliableLink:
        """For cipherloop's own use: a new connection to the server."""
        return ReliableLink(Connection(self.address, self._credentials), self.timeout_s)
