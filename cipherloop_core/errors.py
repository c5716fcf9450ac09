"""The errors that every package raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class CipherloopError(Exception):
    """Base of every error raised on purpose. The message names the cause and the remedy."""


class InputError(CipherloopError, ValueError):
    """An argument or a file is malformed or inconsistent. The command line exits with 2."""


class InfeasibleError(CipherloopError):
    """The input is valid but the job cannot be done. The command line exits with 1."""


class WriteError(InputError, InfeasibleError):
    """The disk is full, or failed. The command line exits with 1."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Start the message of any `InputError` from the block with the place that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
