"""How many replies were refused under one dealing of a stream's shares.

A server that cheats so that its error is zero while a signal equals its guess learns when that
ends. Each refusal is one such answer, so only a few are allowed, however often the plant restarts.
"""

from pathlib import Path
from typing import ClassVar

from cipherloop_core.atomic import require_writable
from cipherloop_core.errors import InputError, located
from cipherloop_core.formats.documents import read_document, write_document
from cipherloop_core.formats.schema import VersionedSchema

MOST_REFUSALS = 3
REFUSED = "the reply was refused, as it is not the controller's for this step"


class _RefusalsFile(VersionedSchema):
    FORMAT: ClassVar[str] = "cipherloop-refusals"

    count: int


class Refusals:
    """With a provisioned `folder`, the count is kept there."""

    def __init__(self, folder: Path | None = None) -> None:
        self._path, self.count = folder and folder / "refusals.json", 0
        if folder:
            with located("the count of refused replies is kept in this folder"):
                require_writable(folder)
        self._read()
        self.require_room()

    @property
    def are_spent(self) -> bool:
        return self.count >= MOST_REFUSALS

    def add(self) -> None:
        try:
            self._read()
            self.count += 1
            if self._path:
                write_document(self._path, _RefusalsFile.header() | {"count": self.count})
        except InputError:
            # A refusal that cannot be counted must be the last.
            self.count = MOST_REFUSALS

    def require_room(self) -> None:
        if self.are_spent:
            raise InputError(
                f"{self.count} replies were refused, which an honest server never causes, so it is "
                "no longer asked. Find out who tampers with it, and "
                + ("provision anew." if self._path else "make a new controller.")
            )

    def _read(self) -> None:
        if self._path and self._path.exists():
            with located(self._path):
                try:
                    document = read_document(self._path)
                except InputError:
                    raise InputError(
                        "it is damaged, so the number of refused replies is lost. Provision anew."
                    ) from None
                self.count = max(self.count, _RefusalsFile.parse(document).count)
