"""The link's error."""

from cipherloop_core.errors import InfeasibleError

SAME_RELEASE = "Run the same releases of cipherloop and TenSEAL on both sides."


class LinkError(InfeasibleError):
    """The server refused the plant, could not be trusted, or stayed away."""


class SilenceError(LinkError):
    """No answer came in time."""
