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

import numpy as np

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
# The most that reaching the new server may take; and a line's wait for it, in seconds and trips.
_STARTING_S, _TRIAL_S, _TRIAL_TRIPS = 120.0, 1.0, 10
_CARRIES_ON = "The running controller carries on."


class _Request(VersionedSchema):
    FORMAT: ClassVar[str] = "cipherloop-retune"

    folder: str
    remote: str
    wait_s: float


def request_retune(running: PathLike, new: PathLike, address: str, wait_s: float) -> str:
    """Once the bridge on the `running` folder has changed to the `new` one, say how that went."""
    asked = _plant_folder(running) / f"retune-{secrets.token_hex(8)}.asked"
    taken, answered = asked.with_suffix(".taken"), asked.with_suffix(".answered")
    request = {"folder": str(_plant_folder(new).resolve()), "remote": address, "wait_s": wait_s}
    try:
        write_document(asked, _Request.header() | request)
        try:
            if not _appears(answered, _NOTICED_S) and _removed(asked):
                raise InfeasibleError(
                    f"no bridge runs on {running}, or it is busy with another change. Give the "
                    "folder that is in control now, or start a bridge on the new folder."
                )
            _appears(answered, wait_s + _STARTING_S)
        except KeyboardInterrupt:
            if _removed(asked):
                raise
            # Taking the request back makes the bridge answer, whichever way it has gone.
            _removed(taken)
            _appears(answered, _NOTICED_S)
        if not answered.exists():
            raise InfeasibleError("the bridge gave no answer. Its messages say what is in control.")
        answer = read_document(answered)
        if not answer["changed"]:
            raise InfeasibleError(answer["message"])
        return str(answer["message"])
    finally:
        for path in (asked, taken, answered):
            _removed(path)


class Retuner:
    """Does all that is slow in its own thread, and leaves the bridge only the step of the change.

    `start` gives a controller for a folder and an address. `on_change` gets the old controller and
    the new one with its folder, between two lines. `tell` gets the news of a change, and `warn`
    that of a refusal.
    """

    def __init__(
        self,
        bridge: Bridge,
        folder: PathLike,
        start: Callable[[str, str], LiveController],
        on_change: Callable[[LiveController, LiveController, str], None],
        tell: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        self._bridge, self._start, self._on_change, self._tell = bridge, start, on_change, tell
        self._warn, self._folder, self._stopping = warn, _plant_folder(folder), threading.Event()
        self._lock, self._settled = threading.Lock(), threading.Event()
        self._candidate: LiveController | None = None
        self._name, self._outcome, self._shadows = "", "", False
        # What was asked of an earlier bridge is not meant for this one.
        self._stale = set(self._folder.glob("retune-*.asked"))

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
                u = self._try(new, reading)
            except FAULTS as error:
                self._outcome = str(error)
                self._settled.set()
                return None
            if not new.stepper.has_input:
                return None
            before, after = (bridge.numerals.answer(None, each, "") for each in (bridge.given, u))
            self._outcome = f"the input went from {before} to {after}"
            bridge.adopt(new)
            self._on_change(old, new, self._name)
            self._settled.set()
            return u

    def _try(self, new: LiveController, reading: Reading) -> Array:
        bridge, old = self._bridge, self._bridge.controller
        # The rig is waiting, and the old controller could still answer it.
        with new.stepper.hurried(_TRIAL_S + _TRIAL_TRIPS * (old.link.latency_s if old.link else 0)):
            if not self._shadows:
                if not np.allclose(new.terminals.within_limits(bridge.given), bridge.given, atol=0):
                    raise InputError("the present input is outside its limits, and would jump")
                new.succeed(_history(bridge, reading))
                self._shadows = True
            u = new.step(reading.y, reading.r, None)
        if new.stepper.fault:
            raise InputError(new.stepper.fault)
        return u

    def _watch(self) -> None:
        while not self._stopping.wait(_LOOK_S):
            with suppress(OSError):
                for asked in sorted(set(self._folder.glob("retune-*.asked")) - self._stale)[:1]:
                    self._stale.add(asked)
                    if sys.platform == "win32" or asked.lstat().st_uid == os.getuid():
                        self._serve(asked.rename(asked.with_suffix(".taken")))

    def _serve(self, taken: Path) -> None:
        old = self._bridge.controller
        try:
            self._change(_Request.parse(read_document(taken)), taken)
        except CipherloopError as error:
            self._outcome = str(error)
        if changed := self._bridge.controller is not old:
            self._folder = Path(self._name)
            message = f"{self._name} is in control of bridge {os.getpid()}: {self._outcome}."
        elif self._stopping.is_set():
            message = "the bridge has ended. Start it on the new folder."
        else:
            message = f"the new provision was not taken: {self._outcome.rstrip('.')}. {_CARRIES_ON}"
        self._tell(f"retuned: {message}") if changed else self._warn(message)
        with suppress(InputError):
            write_document(taken.with_suffix(".answered"), {"changed": changed, "message": message})
        _removed(taken)

    def _change(self, request: _Request, taken: Path) -> None:
        old, new = self._bridge.controller, self._start(request.folder, request.remote)
        try:
            _require_fit(old, new)
            self._settled.clear()
            self._name, self._shadows, end = (
                request.folder,
                False,
                time.monotonic() + request.wait_s,
            )
            self._outcome, self._candidate = "the rig sent no good line in time", new
            while not (self._settled.wait(_LOOK_S) or self._stopping.is_set()):
                if time.monotonic() > end or not taken.exists():
                    break
        finally:
            with self._lock:
                self._candidate = None
            (old if self._bridge.controller is new else new).close()


def _require_fit(old: LiveController, new: LiveController) -> None:
    if new.trouble:
        raise new.trouble
    if old.link and new.link and old.link.period_s and new.link.period_s:
        require_same_period(old.link.period_s, new.link.period_s, "new provision")
    if old.terminals.limits and not new.terminals.limits:
        raise InputError("it has no limits, though the running one has. Provision it with them")


def _appears(path: Path, within_s: float) -> bool:
    end = time.monotonic() + within_s
    while not path.exists() and time.monotonic() < end:
        time.sleep(_LOOK_S / 2)
    return path.exists()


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
