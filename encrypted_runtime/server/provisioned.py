"""The encrypted controller that a server was given once, offline."""

from collections.abc import Sequence
from dataclasses import dataclass

from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import InputError
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link import provision_files as files
from encrypted_runtime.link import setup_codec as codec
from encrypted_runtime.link.messages import Message
from encrypted_runtime.server.evaluator import Evaluator
from encrypted_runtime.stream.shares import ServerShare


@dataclass(frozen=True)
class Provisioned:
    """`parts` are those of its setup at step 0, unless it is the `share` of a stream.

    With separate sensors, `parties` has each one's public link key, and last the actuator's.
    """

    name: str
    parts: Sequence[bytes] = ()
    share: ServerShare | None = None
    parties: Sequence[bytes] = ()


def load_provisioned(folder: PathLike) -> Provisioned | None:
    """None if the folder holds only credentials."""
    if not (found := files.find(folder, "server")):
        return None
    document, sealed = files.unpacked(found, "server")
    try:
        parts = Message.unpack(sealed).parts
        if files.is_stream(document):
            parties = [key.encode() for key in document.get("parties", ())]
            return Provisioned(document["name"], (), ServerShare.unpack(parts), parties)
        description = codec.describe(parts)
        scheme = open_scheme(description.parameters)
        Evaluator(codec.decode(description, parts, scheme.from_bytes), scheme)
    except MalformedError as error:
        raise InputError(f"{found} cannot be served: {error}. {files.REMEDY}") from None
    return Provisioned(document["name"], parts)
