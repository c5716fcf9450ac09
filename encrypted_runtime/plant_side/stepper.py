"""Sensor, link and actuator, joined into one controller."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.link.link import DirectLink, Link
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.pipeline import Pipeline
from encrypted_runtime.link.reliable import ReliableLink
from encrypted_runtime.link.remote import Remote
from encrypted_runtime.link.session import FIRST_CONTACT_S, Session, closed_on_failure
from encrypted_runtime.loop.conditions import rounded
from encrypted_runtime.loop.limits import OperatingPoint
from encrypted_runtime.planning.program import Program
from encrypted_runtime.plant_side import handover
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.ranges import RangeCheck
from encrypted_runtime.plant_side.roles import Receiver
from encrypted_runtime.plant_side.schemes import NewRoles, fresh_roles, own_evaluator
from encrypted_runtime.plant_side.sensor import Sensor
from encrypted_runtime.plant_side.takeover import Moment, past_from
from encrypted_runtime.plant_side.timing import Stopwatch

_START, _TRIALS = Past(), 3
CLOSED = "this controller was closed. Make a new one."
RESTARTED = (
    "the server lost the session, and a new one went on from the controller's last state. Unless "
    "the server was restarted or the loop had paused, find out why"
)
MID_STEP = "this controller failed in mid-step. Call resume() or reset(), or make a new one."


class EncryptedStepper:
    """Passes each step's messages from the sensor over the link to the actuator.

    `in_step` is true if the evaluator may have moved on without the plant side. `on_the_way` may be
    replaced, to change each step's replies as a dishonest server would. So may `record`, which gets
    each step's delay.
    """

    sensor: Sensor
    actuator: Receiver
    # It waits for each step's own input. `PacedStepper` explains these.
    age, fault, status, has_input = 0, None, "ok", True

    def __init__(
        self,
        program: Program,
        rest: OperatingPoint,
        session: Session,
        new_roles: NewRoles,
        past: Past = _START,
    ) -> None:
        """It goes on from `past`. The first setup is sent; `session` can wait for the answer."""
        self._program, self._rest, self._new_roles = program, rest, new_roles
        self.link, self.session = session.link, session
        self._mixes, self.steps = not program.ports.gives_input, past.steps
        self.on_the_way: Callable[[Sequence[Any]], Sequence[Any]] = list
        self.record: Callable[[float], None] = lambda _: None
        self.step_time, self.latency, self._ahead_s = Stopwatch(), Stopwatch(), 0.0
        self.key_changes, self._keyed_at, self.in_step, self._closed = 0, past.steps, False, False
        self._result_ranges = RangeCheck.of_results(program)
        self._begin(past)

    @property
    def past(self) -> Past:
        return Past(self.steps, tuple(self.sensor.recent), tuple(self.actuator.recent))

    @property
    def waits(self) -> bool:
        """Whether a step cannot be sent without the result of the last one."""
        return self._program.waits

    @property
    def resends_steps(self) -> bool:
        return self._handover.resends_steps

    @property
    def restarts(self) -> int:
        return self._handover.restarts

    @property
    def traffic(self) -> tuple[int, int]:
        """The size of a step's messages, out and back."""
        return self._handover.traffic(*self.session.latest) if self.session.latest else (0, 0)

    def prepare(self) -> None:
        start = perf_counter()
        self.get_ready()
        self.sensor.prepare()
        self.link.idle()
        self._ahead_s += perf_counter() - start

    def advance(self, y: Array, r: Array) -> Array:
        start = perf_counter()
        self.get_ready()
        sensor, actuator = self.sensor, self.actuator
        signals = sensor.read(y, r)
        actuator.expect(signals)
        self.in_step = True
        u, latency_s = self.conclude(signals, *self._exchange(signals)), perf_counter() - start
        self.latency.add(latency_s)
        self.record(latency_s)
        self.step_time.add(latency_s + self._ahead_s)
        self._ahead_s = 0.0
        return u

    def conclude(self, signals: Array, sent: Sequence[Any], answer: Sequence[Any]) -> Array:
        """The input from the answer to the oldest open step, which then counts."""
        program = self._program
        results = self.actuator.decrypt(self.on_the_way(self._handover.replies(answer)))
        self.actuator.accept(results)
        self.sensor.confirm(signals, results)
        self._handover.sent(sent)
        self.steps, self.in_step = self.steps + 1, False
        u = program.ports.output.dot(results) if self._mixes else results
        if program.input_quantum is not None:
            # It is the absolute input that is rounded.
            u = rounded(u + self._rest.u[:, None], program.input_quantum) - self._rest.u[:, None]
        return u

    def expected_input(self, r: Array) -> Array:
        """Only the simulation of a plant with feedthrough asks for this."""
        ports, law = self._program.ports, self._program.recurrence
        assert law is not None
        signals = self.sensor.signals(np.zeros((ports.outputs, r.shape[1])), r)
        return ports.output @ self.past.next_results(law, signals)

    def get_ready(self) -> None:
        """Raise unless a step can be made. Change the key, if that is due."""
        if self._closed or self.in_step:
            raise InfeasibleError(CLOSED if self._closed else MID_STEP)
        if self.change_key_if_due():
            self.session.await_ready()

    def change_key_if_due(self) -> bool:
        if due := self.steps - self._keyed_at == self._program.rekey_every:
            self._begin(self.past)
            self._keyed_at, self.key_changes = self.steps, self.key_changes + 1
        return due

    def set_up_again(self) -> None:
        """In a new epoch, so that the evaluator forgets any step after the last good one."""
        self.session.set_up(*self._handover.setup(self.past), self.steps, self._handover.take_ready)

    def resume(self) -> None:
        """Go on from the last step that ended well."""
        if self.in_step and not self._closed:
            self._set_up()
            self.in_step = False

    def reset(self, wait: bool) -> None:
        """Go on from the controller's initial state, and perhaps `wait` until the evaluator has."""
        if not self._closed:
            self.in_step = True
            self._go_on_from(_START)
            if wait:
                self.session.await_ready()
            self.in_step = False

    def overrule(self, u: Array) -> None:
        """It holds no input that could come back."""

    @contextmanager
    def hurried(self, most_s: float) -> Iterator[None]:
        """Inside the block, no exchange with a server takes longer."""
        link = self.link
        assert isinstance(link, ReliableLink)
        usual_s, link.timeout_s = link.timeout_s, min(link.timeout_s, most_s)
        try:
            yield
        finally:
            link.timeout_s = usual_s

    def trial_s(self) -> float:
        """The quickest of a few real steps. They are never decrypted, and are then forgotten."""
        layout, times = self._program.layout, []
        for number in range(self.steps, self.steps + _TRIALS):
            sent, start = (
                self.sensor.encrypt(np.zeros((layout.channels, layout.loops))),
                perf_counter(),
            )
            request = Message(Kind.STEP, self.session.epoch, number, sent)
            self.link.request(request, self.link.deadline(FIRST_CONTACT_S))
            times.append(perf_counter() - start)
        self.set_up_again()
        self.session.await_ready(FIRST_CONTACT_S)
        return min(times)

    def require_within_ranges(self, history: Sequence[Moment]) -> None:
        for y, r, u in history:
            self.sensor.read(y, r)
            if not self._mixes:
                self._result_ranges.require(u, "is")

    def take_over(self, history: Sequence[Moment]) -> None:
        """Go on as if these had been its own latest steps."""
        if self._closed:
            raise InfeasibleError(CLOSED)
        self.require_within_ranges(history)
        self.in_step = True
        past = past_from(self._program, history, self._next_results)
        for results in (past.results[0], past.results[-1]):
            self._result_ranges.require(results, "would be")
        self._go_on_from(past)
        self.in_step = False

    def close(self) -> None:
        self._closed = True
        self.session.close(self.steps)

    def _go_on_from(self, past: Past) -> None:
        self.steps = self._keyed_at = past.steps
        self._begin(past)

    def _next_results(self, past: Past, signals: Array) -> Array:
        """A plant side that holds no gains has its server try them."""
        if law := self._program.recurrence:
            return past.next_results(law, signals)
        before = self.past
        try:
            self._go_on_from(past)
            return self.actuator.peek(self._handover.replies(self._exchange(signals)[1]))
        finally:
            self._go_on_from(before)

    def _exchange(self, signals: Array) -> tuple[Sequence[Any], Sequence[Any]]:
        """The parts that were sent, and those of the answer."""
        sent: list[Sequence[Any]] = []

        def seal() -> Sequence[Any]:
            if not (sent and self._handover.resends_steps):
                sent.append(self.sensor.encrypt(signals))
            return sent[-1]

        answer = self.session.step(self.steps, seal, self._set_up, self.sensor.meanwhile)
        return sent[-1], answer

    def _begin(self, past: Past) -> None:
        self.sensor, self.actuator, self._handover = self._new_roles(past)
        self.session.set_up(*self._handover.setup(past), past.steps, self._handover.take_ready)

    def _set_up(self) -> None:
        if not self.session.is_setting_up(self.steps):
            self.set_up_again()


def session_over(link: Link, paced: bool) -> Session:
    if not paced:
        return Session(link, handover.require_same_seal)
    assert isinstance(link, ReliableLink)
    return Pipeline(link, handover.require_same_seal)


def round_trip_s(remote: Remote) -> float:
    session = session_over(remote.open_link(), paced=False)
    try:
        return session.round_trip_s()
    finally:
        session.close(0)


def under_fresh_keys(
    program: Program,
    rest: OperatingPoint,
    remote: Remote | None,
    past: Past = _START,
    paced: bool = False,
) -> EncryptedStepper:
    """A stepper whose keys never leave this process, and whose evaluator is ready."""
    link: Link = remote.open_link() if remote else DirectLink(own_evaluator(program))
    with closed_on_failure(session_over(link, paced)) as session:
        new_roles = fresh_roles(program, len(rest.r), link.carries_bytes)
        stepper = EncryptedStepper(program, rest, session, new_roles, past)
        stepper.session.await_ready()
    return stepper
