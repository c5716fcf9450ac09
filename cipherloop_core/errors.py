"""The errors that every package raises."""


class CipherloopError(Exception):
    """Base of every error raised on purpose. The message names the cause and the remedy."""


class InputError(CipherloopError, ValueError):
    """An argument or a file is malformed or inconsistent. The command line exits with 2."""


class InfeasibleError(CipherloopError):
    """The input is valid but the job cannot be done. The command line exits with 1."""
