"""The protocol and its retries, with no socket and no real time."""

import heapq
import itertools
import random
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from hypothesis import given

from encrypted_runtime import EncryptedController, LinkError
from encrypted_runtime.link.link import DirectLink
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.reliable import ReliableLink
from encrypted_runtime.link.session import Session
from encrypted_runtime.server.dispatcher import Dispatcher
from plants import state_space
from synthesis import pid
from tests.support import examples, plain_loop, seeds

LAG, PI = state_space(0.8, 0.2, 1, dt=0.01), pid(1, 30, dt=0.01)
RANGES = {"output_range": 2, "input_range": 5, "reference_range": 1}


class Wire:
    """A transport to a dispatcher. `delays` gives those of each answer's copies: none is a loss."""

    address = "nowhere"

    def __init__(self, delays):
        self.delays, self.clock, self.sent = delays, 0.0, []
        self._arriving, self._order = [], itertools.count()
        self.restart()

    def restart(self):
        self._server = Dispatcher(1, 1e9)

    def now(self):
        return self.clock

    def send(self, data, wait_s=0.0):
        self.sent.append(Message.unpack(data))
        if answer := self._server.answer(b"plant", data):
            for delay in self.delays(Message.unpack(answer)):
                heapq.heappush(self._arriving, (self.clock + delay, next(self._order), answer))
        return True

    def receive(self, wait_s):
        self.clock = max(self.clock, min([self.clock + wait_s, *(a[0] for a in self._arriving)]))
        return heapq.heappop(self._arriving)[2] if self.has_mail() else None

    def has_mail(self):
        return bool(self._arriving) and self._arriving[0][0] <= self.clock

    def why_silent(self, since):
        return "the wire is cut."

    tend = suspicion = is_receiving = reopen = close = lambda *_: False


@dataclass
class Over:
    """Anything that opens a link can stand where a `Remote` does."""

    wire: Wire

    def open_link(self):
        return ReliableLink(self.wire, 30)


@examples(5)
@given(seeds)
def test_the_loop_survives_loss_delay_repeats_and_restarts(seed):
    dice = random.Random(seed)
    wire = Wire(lambda _: [dice.uniform(0, 0.3) for _ in range(dice.choice([0, 1, 1, 1, 2]))])
    controller, x = EncryptedController(LAG, PI, remote=Over(wire), **RANGES), np.zeros(1)
    for step, expected in enumerate(plain_loop(LAG, PI, 25, reference=1)[1]):
        if step in (7, 8, 20):
            wire.restart()
        u = controller.step(x, 1)
        assert u == pytest.approx(expected, abs=controller.plan.error_bound)
        x = 0.8 * x + 0.2 * u
    steps = [m for m in wire.sent if m.kind == Kind.STEP and m.parts]
    # A step is only ever sent again as the very same bytes.
    assert len({(m.step, *m.parts) for m in steps}) == 25 < len(steps)


def test_a_slow_answer_is_not_asked_for_again():
    wire = Wire(lambda _: [4.0])
    EncryptedController(LAG, PI, remote=Over(wire), **RANGES).step(0, 1)
    kinds = [message.kind for message in wire.sent if message.parts]
    assert kinds == [Kind.SETUP, Kind.STEP] and wire.clock == pytest.approx(8)


def test_silence_ends_at_the_timeout_with_its_cause():
    wire = Wire(lambda answer: [0.0] * (answer.kind == Kind.READY))
    controller = EncryptedController(LAG, PI, remote=Over(wire), **RANGES)
    with pytest.raises(LinkError, match="within 30 s: the wire is cut"):
        controller.step(0, 1)
    assert wire.clock == pytest.approx(30)


def test_a_session_sets_a_forgetful_evaluator_up_again_whatever_the_parts_are():
    class Forgetful:
        known = None

        def answer(self, message):
            self.known = message.epoch if message.kind == Kind.SETUP else self.known
            kinds = {Kind.SETUP: Kind.READY, Kind.STEP: Kind.RESULT}
            kind = kinds[message.kind] if self.known == message.epoch else Kind.FORGOTTEN
            return Message(kind, message.epoch, message.step, message.parts[::-1])

    far_end, greetings = Forgetful(), []
    session = Session(DirectLink(far_end), greetings.append)
    session.set_up(Kind.SETUP, ["first"], 0)
    session.await_ready()
    far_end.known = None
    again = partial(session.set_up, Kind.SETUP, ["again"], 0)
    assert session.step(0, lambda: [1, 2], again, None) == [2, 1]
    assert (greetings, session.rebuilds) == ([["first"], ["again"]], 1)
