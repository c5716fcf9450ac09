"""Change a running bridge to another provision, with no bump and no unanswered line.

The request is a file in the running provision's private folder. So the right to change the
controller is the right to write there, and nothing on the rig's own line can do it.
"""

import os
import secrets
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ClassVar

from cipherloop_core.arrays import Array, require_same_period
from cipherloop_core.atomic import PathLike
from cipherloop_core.errors import CipherloopError, InfeasibleError, InputError
from cipherloop_core.formats.documents import read_document, write_document
from cipherloop_core.formats.schema import VersionedSchema
from encrypted_runtime.deployment.bridge import FAULTS, Bridge
from encrypted_runtime.deployment.wording import Reading
from encrypted_runtime.link import provision_files
from encrypted_runtime.plant_side.live import LiveController
from encrypted_runtime.plant_side.takeover import Moment

_LOOK_S = 0.1
# A bridge that runs has taken a request by then.
_NOTICED_S = 3.0
_CARRIES_ON = "The running controller carries on."


class _Request(VersionedSchema):
    FORMAT: ClassVar[str] = "cipherloop-retune"

    folder: str
    remote: str


def request_retune(running: PathLike, new: PathLike, address: str, wait_s: float) -> None:
    """Return once the bridge on the `running` folder has changed to the `new` one."""
    asked = _plant_folder(running) / f"retune-{secrets.token_hex(8)}.asked"
    taken, answered = asked.with_suffix(".taken"), asked.with_suffix(".answered")
    request = {"folder": str(_plant_folder(new).resolve()), "remote": address}
    start = time.monotonic()
    try:
        write_document(asked, _Request.header() | request)
        while not answered.exists():
            waited_s = time.monotonic() - start
            if waited_s > _NOTICED_S and _removed(asked):
                raise InfeasibleError(
                    f"no bridge runs on {running}, or it is busy with another change. Give the "
                    "folder that the bridge was started with, or start it on the new folder."
                )
            # Taking the request back makes the bridge answer, whichever way it has gone.
            if waited_s > wait_s and not _removed(taken) and waited_s > wait_s + 2 * _NOTICED_S:
                raise InfeasibleError("the bridge gave no answer. See its messages.")
            time.sleep(_LOOK_S / 2)
        if failure := read_document(answered)["failure"]:
            raise InfeasibleError(failure)
    finally:
        for path in (asked, taken, answered):
            _removed(path)


class Retuner:
    """Does all that is slow in its own thread, and leaves the bridge only the step of the change.

    `start` gives a controller for a folder and an address. `on_change` gets the old controller and
    the new one with its folder, between two lines. `tell` gets a message, from either thread.
    """

    def __init__(
        self,
        bridge: Bridge,
        folder: PathLike,
        start: Callable[[str, str], LiveController],
        on_change: Callable[[LiveController, LiveController, str], None],
        tell: Callable[[str], None],
    ) -> None:
        self._bridge, self._start, self._on_change, self._tell = bridge, start, on_change, tell
        self._folders, self._stopping = [_plant_folder(folder)], threading.Event()
        self._lock, self._settled = threading.Lock(), threading.Event()
        self._candidate: LiveController | None = None
        self._name, self._failure, self._shadows = "", "", False
        # What was asked of an earlier bridge is not meant for this one.
        self._stale = set(self._folders[0].glob("retune-*.asked"))

    @contextmanager
    def watching(self) -> Iterator[None]:
        thread = threading.Thread(target=self._watch, name="cipherloop-retune", daemon=True)
        self._bridge.successor = self
        thread.start()
        try:
            yield
        finally:
            self._stopping.set()
            thread.join()

    def offer_step(self, bridge: Bridge, reading: Reading) -> Array | None:
        """With a deadline, the new controller runs beside the old until its first input is here."""
        if self._candidate is None:
            return None
        with self._lock:
            new, old = self._candidate, bridge.controller
            if new is None or self._settled.is_set():
                return None
            try:
                if not self._shadows:
                    new.succeed(_history(bridge, reading))
                    self._shadows, new.stepper.patient = True, False
                u = new.step(reading.y, reading.r, None)
                if new.stepper.fault:
                    raise InputError(new.stepper.fault)
            except FAULTS as error:
                self._failure = str(error)
                self._settled.set()
                return None
            if not new.stepper.has_input:
                return None
            new.stepper.patient, self._failure = True, ""
            bridge.adopt(new)
            self._on_change(old, new, self._name)
            self._settled.set()
            return u

    def _watch(self) -> None:
        while not self._stopping.wait(_LOOK_S):
            with suppress(OSError):
                requests = {path for f in self._folders for path in f.glob("retune-*.asked")}
                for asked in sorted(requests - self._stale):
                    if sys.platform == "win32" or asked.lstat().st_uid == os.getuid():
                        self._serve(asked.rename(asked.with_suffix(".taken")))

    def _serve(self, taken: Path) -> None:
        try:
            failure = self._change(_Request.parse(read_document(taken)), taken)
        except CipherloopError as error:
            failure = str(error)
        failure = (
            failure and f"the new provision was not taken: {failure.rstrip('.')}. {_CARRIES_ON}"
        )
        self._tell(f"warning: {failure}" if failure else f"retuned: {self._name} is in control")
        with suppress(InputError):
            write_document(taken.with_suffix(".answered"), {"failure": failure})

    def _change(self, request: _Request, taken: Path) -> str:
        """Why it failed, if it did."""
        old, new = self._bridge.controller, self._start(request.folder, request.remote)
        try:
            if new.trouble:
                raise new.trouble
            if old.link and new.link and old.link.period_s and new.link.period_s:
                require_same_period(old.link.period_s, new.link.period_s, "new provision")
            self._settled.clear()
            self._name, self._shadows = request.folder, False
            self._failure, self._candidate = "the rig sent no good line in time", new
            while not (self._settled.wait(_LOOK_S) or self._stopping.is_set()) and taken.exists():
                pass
        finally:
            with self._lock:
                self._candidate = None
            (old if self._bridge.controller is new else new).close()
        if not self._failure:
            self._folders[1:] = [Path(request.folder)]
        return self._failure


def _history(bridge: Bridge, reading: Reading) -> list[Moment]:
    """After a fault there is none, and the plant is taken to rest where it is."""
    assert reading.r is not None
    y, r, u = reading.y[:, None], reading.r[:, None], bridge.given[:, None]
    *earlier, last = bridge.controller.history() or [Moment(y, r, u)]
    return [*earlier, last._replace(u=u)]


def _plant_folder(folder: PathLike) -> Path:
    if found := provision_files.find(folder, "plant"):
        return found
    raise InputError(
        f"{folder} is not a provisioned folder. Run cipherloop provision, and give DIR/plant."
    )


def _removed(path: Path) -> bool:
    try:
        path.unlink()
    except OSError:
        return False
    return True
