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


@dataclass(frozen=True)
class Provisioned:
    """`parts` are those of its setup at step 0."""

    name: str
    parts: Sequence[bytes]


def load_provisioned(folder: PathLike) -> Provisioned | None:
    """None if the folder holds only credentials."""
    if not (found := files.find(folder, "server")):
        return None
    document, sealed = files.unpacked(found, "server")
    try:
        parts = Message.unpack(sealed).parts
        description = codec.describe(parts)
        scheme = open_scheme(description.parameters)
        Evaluator(codec.decode(description, parts, scheme.from_bytes), scheme)
    except MalformedError as error:
        raise InputError(f"{found} cannot be served: {error}. {files.REMEDY}") from None
    return Provisioned(document["name"], parts)
