"""Many steps under way, with no socket and no real time."""

import random

from hypothesis import given

from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.pipeline import Pipeline
from encrypted_runtime.link.reliable import ReliableLink
from tests.support import examples, seeds


class Adder:
    """A server's half of the protocol, behind a network. Its state is the sum of its inputs."""

    address = "nowhere"

    def __init__(self, fate):
        self.fate, self.clock, self.flying, self.inbox, self.setups = fate, 0.0, [], [], 0
        self.restart()

    def restart(self):
        self.epoch, self.step, self.total, self.last = None, 0, 0, None

    def now(self):
        return self.clock

    def send(self, data, wait_s=0.0):
        self.flying += [(self.clock + delay, True, data) for delay in self.fate()]
        return True

    def receive(self, wait_s):
        self.clock += 0.001
        for due in sorted(
            (each for each in self.flying if each[0] <= self.clock), key=lambda e: e[0]
        ):
            self.flying.remove(due)
            if not due[1]:
                self.inbox.append(due[2])
            elif answer := self.answer(Message.unpack(due[2])):
                self.flying += [(self.clock + delay, False, answer.pack()) for delay in self.fate()]
        return self.inbox.pop(0) if self.inbox else None

    def answer(self, m):
        if self.epoch and m.epoch < self.epoch:
            return None
        if m.kind == Kind.SETUP:
            if m.epoch != self.epoch:
                self.epoch, self.step, self.total = m.epoch, m.step, int(m.parts[0])
                self.setups, self.last = self.setups + 1, None
            return Message(Kind.READY, m.epoch, m.step)
        if m.epoch != self.epoch or m.step > self.step:
            return Message(Kind.FORGOTTEN, m.epoch, m.step)
        if m.step == self.step:
            self.step, self.total = self.step + 1, self.total + int(m.parts[0])
            self.last = Message(Kind.RESULT, m.epoch, m.step, [b"%d" % self.total])
        return self.last if m.step == self.step - 1 else None

    tend = lambda *_: False  # noqa: E731


def sums(server, steps, restarts=()):
    """A step each 20 ms. Returns each result, and how long it took."""
    pipeline, results, sent = Pipeline(ReliableLink(server, 30), lambda _: None), [], 0
    pipeline.set_up(Kind.SETUP, [b"0"], 0)
    while len(results) < steps:
        assert server.clock < 0.02 * steps + 60, "it is stuck"
        while sent < min(steps, server.clock / 0.02):
            pipeline.submit(sent, [b"%d" % sent])
            sent += 1
            if sent in restarts:
                server.restart()
        answer = pipeline.collect(0) if pipeline.is_busy else server.receive(0) and None
        if answer and answer.kind == Kind.RESULT:
            results.append((int(answer.parts[0]), server.clock - 0.02 * answer.step))
        elif answer:
            pipeline.set_up(Kind.SETUP, [b"%d" % (results[-1][0] if results else 0)], len(results))
            for number in range(len(results), sent):
                pipeline.submit(number, [b"%d" % number])
    assert [total for total, _ in results] == [n * (n + 1) // 2 for n in range(steps)]
    return [delay for _, delay in results], pipeline.link.resends


def test_a_slow_link_costs_its_round_trip_and_nothing_is_sent_twice():
    server = Adder(lambda: [0.4])
    delays, resends = sums(server, 200)
    assert max(delays) < 0.81 and (resends, server.setups) == (0, 1)


def test_a_restart_costs_a_few_round_trips():
    delays, _ = sums(Adder(lambda: [0.03]), 100, restarts=[50])
    assert max(delays) < 4 * 0.06 and delays[-1] < 0.07


def test_rare_losses_leave_most_steps_on_time():
    dice = random.Random(0)
    delays, _ = sums(Adder(lambda: [0.03] * (dice.random() > 0.01)), 1000)
    assert sorted(delays)[700] < 0.07 and max(delays) < 0.5


@examples(30)
@given(seeds)
def test_every_step_counts_once_through_loss_repeats_reordering_and_restarts(seed):
    dice = random.Random(seed)

    def fate():
        delays = [0.02 + 0.05 * (dice.random() < 0.05) for _ in range(2)]
        return delays[: dice.choices([0, 1, 2], [5, 90, 5])[0]]

    sums(Adder(fate), 60, restarts=dice.sample(range(60), 2))
