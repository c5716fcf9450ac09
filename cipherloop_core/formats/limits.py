"""Limits on what is read. Each is far above real models, and is checked before memory is spent."""

from dataclasses import dataclass

MAX_TEXT_BYTES = 16 << 20
# A workspace may hold large variables beside the model. They are skipped, not unpacked.
MAX_ARCHIVE_BYTES = 256 << 20
MAX_VARIABLE_BYTES = 4 << 20
MAX_UNPACKED_BYTES = 64 << 20
MAX_VARIABLES = 10_000
MAX_NESTING = 16
# An FMU is unpacked whole, onto the disk. It may hold binaries for several platforms, and sources.
MAX_FMU_BYTES = 1 << 30
MAX_FMU_FILES = 20_000
MAX_FMU_DESCRIPTION_BYTES = 64 << 20


@dataclass(frozen=True)
class Unreadable:
    """Stands for a variable that was not unpacked. It is an error only if the model needs it."""

    reason: str


TOO_LARGE = Unreadable(
    f"unpacks to more than the limit of {MAX_VARIABLE_BYTES >> 20} MiB. Save only the model"
)


class Workspace(dict[str, object]):
    """The variables of a ``.mat`` or ``.npz`` file, where unrelated ones are normal."""
