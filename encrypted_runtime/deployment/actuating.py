"""A separate actuator at work: it begins each session, and writes each input or the safe one."""

import secrets
import statistics
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing

from cipherloop_core.arrays import Array
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.deployment.checking import Checking, Input
from encrypted_runtime.deployment.news import News
from encrypted_runtime.deployment.timeliness import Timeliness
from encrypted_runtime.deployment.wording import Numerals
from encrypted_runtime.link.errors import SilenceError
from encrypted_runtime.link.gathering import NO_STEP, Notice, State, packed, unpacked
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.party import PULSE_S, Party, SessionEnded
from encrypted_runtime.link.reliable import ReliableLink
from encrypted_runtime.loop.limits import SafeInput
from encrypted_runtime.network.channel import seconds_text
from encrypted_runtime.plant_side.provisioned_folder import PlantSide, StreamProvision
from encrypted_runtime.plant_side.refusals import REFUSED, Refusals
from encrypted_runtime.stream.actuator import RefusalError

_ASK_EVERY_S, _JUDGED_AGES = 0.02, 32


class Actuating:
    """`write` gets each line for the rig. The link's timeout is the most that an input may be late.

    `_step` is the next to be answered. `_owed_at` is since when its input is due, if one is.
    """

    def __init__(
        self,
        side: PlantSide,
        safe: SafeInput,
        link: ReliableLink,
        write: Callable[[str], None],
        tell: Callable[[str], None],
        applied: Array | None = None,
    ) -> None:
        """`applied` is the input that the plant has now, if that is known."""
        assert isinstance(side.provision, StreamProvision) and side.leeway
        self._side, self._safe, self._refusals = side, safe, Refusals(side.provision.folder)
        self._party, self._timeout_s, self._write = Party(link), link.timeout_s, write
        self._numerals, self._news = Numerals(side.terminals, side.program.tolerance), News(tell)
        self._rest, self._times = side.terminals.rest.u, Timeliness(side.leeway.period_s)
        self._given = safe.value if applied is None else applied
        self._step, self._safe_step = 0, NO_STEP
        self._owed_at: float | None = None
        self._ages: deque[float] | None = deque(maxlen=_JUDGED_AGES)

    def run(self) -> None:
        """Until it is interrupted, or too many replies were refused."""
        with closing(self._party):
            while True:
                self._refusals.require_room()
                try:
                    self._lead_a_session()
                except SilenceError as error:
                    self._news.waiting(str(error))
                except RefusalError:
                    self._refusals.add()
                    self._fall_back(REFUSED, self._step)
                except (SessionEnded, MalformedError) as error:
                    step = getattr(error, "step", None)
                    if self._owed_at is not None:
                        self._fall_back(str(error), self._step if step is None else step)
                finally:
                    if self._owed_at is not None:
                        self._fall_back("the actuator is stopping", self._step)
                self._party.leave(State.FAULTY)

    def _lead_a_session(self) -> None:
        party = self._party
        # An earlier process may have left the plant with an input that nothing will replace.
        if (running := party.ask(b"hello")[0].step) != NO_STEP and self._safe_step == NO_STEP:
            if self._safe.holds:
                self._step = running
                self._news.fault("the actuator has restarted, and the plant keeps its last input")
            else:
                self._fall_back("the actuator has restarted", running)
        given = (self._given - self._rest)[:, None]
        session = Checking(self._side, given, self._timeout_s, self._times)
        party.begin(1 + secrets.randbelow(2**32 - 1))
        offer = packed(self._step), session.actuator.offer, *session.invitations
        party.ask(b"offer", *offer, long=True)
        if session.own:
            party.ask(b"join", session.own.answer, session.own.first_block, long=True)
        while not (told := party.ask(b"collect", long=True))[1]:
            self._news.waiting(str(told[0]))
            time.sleep(_ASK_EVERY_S)
        session.begin(told[1][0], told[1][1:])
        self._news.going("every sensor has joined")
        self._follow(session)

    def _follow(self, session: Checking) -> None:
        party, actuator, lacks, awaited = self._party, session.actuator, False, Notice(State.LOST)
        while True:
            party.push(session.records)
            session.records.clear()
            if party.pulse_is_due(actuator.position):
                party.pulse(actuator.position, lacks, session.beacons(party.now()))
                lacks = False
            message = party.receive(PULSE_S / 2)
            if message and message.kind == Kind.REPLIES:
                self._take(session, message)
            elif message and message.kind == Kind.TELL:
                awaited, told = party.take_pulse(message)
                sent, received, _, made = unpacked(told, 4)
                party.settle(sent, received, actuator.position)
                lacks = made > actuator.position
                self._heed(awaited)
            now = party.now()
            if self._owed_at is not None and now - self._owed_at > self._timeout_s:
                silent = now - party.told_at > min(self._timeout_s / 2, 1)
                raise SessionEnded(
                    f"no input has come within the timeout of {self._timeout_s:g} s: "
                    + ("the server is silent" if silent else str(awaited))
                )

    def _heed(self, notice: Notice) -> None:
        if notice.state == State.GOING and self._owed_at is None:
            self._owed_at, self._step = self._party.now(), max(notice.step, 0)
        elif notice.state == State.BAD_LINE and self._owed_at is None:
            if notice.step != self._safe_step:
                self._fall_back(str(notice), notice.step, every_s=1.0)
        elif self._owed_at is None:
            self._news.waiting(str(notice))

    def _take(self, session: Checking, message: Message) -> None:
        """Repeats are dropped, and so is all that follows a gap, until that is made good."""
        known = session.actuator.position - message.step
        for reply in message.parts[known:] if known >= 0 else ():
            if self._owed_at is None:
                self._owed_at = self._party.now()
            taken = session.take(reply, self._party.now())
            if taken:
                self._give(taken, first=taken.step == session.first_step)
            elif session.first_step is not None:
                self._step = session.first_step
        self._party.push(session.records)
        self._party.forget(session.actuator.position)
        session.records.clear()
        session.prepare()

    def _give(self, taken: Input, first: bool) -> None:
        self._given, self._step = taken.u[:, 0] + self._rest, taken.step + 1
        self._owed_at = self._party.now()
        self._write(self._numerals.answer(str(taken.step), self._given, "ok"))
        if first:
            self._news.going(f"in control from step {taken.step}")
        if self._ages is None or not self._side.leeway:
            return
        self._ages.append(taken.age_s)
        margin_s = self._side.leeway.delay_margin_s
        if taken.step % _JUDGED_AGES or len(self._ages) < _JUDGED_AGES:
            return
        if (usual_s := statistics.median(self._ages)) > margin_s:
            self._ages = None
            self._news.warn(
                f"an input may come as much as {seconds_text(usual_s)} after its sample, and the "
                f"loop is known to take only {seconds_text(margin_s)}, so a real plant may fall. "
                "Try the delay with cipherloop check --delay, or use a faster link"
            )

    def _fall_back(self, reason: str, step: int, every_s: float = 0.0) -> None:
        self._given = self._given if self._safe.holds else self._safe.value
        self._owed_at, self._safe_step, self._step = (
            None,
            max(step, 0),
            min(max(step, 0) + 1, 2**62),
        )
        line = self._numerals.answer(str(self._safe_step), self._given, "safe")
        self._write(line)
        self._news.fault(f"{reason}. Sent the safe input, as {line}", every_s)
