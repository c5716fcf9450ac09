"""A fixed-point controller written apart from the product, and servers that can be made to lie."""

import queue
import threading
import time
from collections import deque
from contextlib import suppress
from fractions import Fraction

import numpy as np
import pytest

import plants
from encrypted_runtime.deployment.actuating import Actuating
from encrypted_runtime.deployment.sensing import Sensing
from encrypted_runtime.deployment.stream_folders import load_sensor_side
from encrypted_runtime.link.link import DirectLink
from encrypted_runtime.link.messages import Message
from encrypted_runtime.link.reliable import ReliableLink
from encrypted_runtime.options import Tracing
from encrypted_runtime.plant_side.provisioned_folder import load_plant_side
from encrypted_runtime.plant_side.starting import provisioned
from encrypted_runtime.server.dispatcher import Dispatcher
from encrypted_runtime.server.hub import Hub
from encrypted_runtime.server.provisioned import load_provisioned
from encrypted_runtime.stream.actuator import Actuator
from encrypted_runtime.stream.evaluator import Evaluator
from encrypted_runtime.stream.sensor import Sensor
from synthesis import Controller, error_transfer_function
from tests.network import wait_until

LAG = plants.state_space(0.8, 0.2, 1, dt=0.01)
PI = error_transfer_function([1, -0.7], [1, -1], dt=0.01)
STREAM = {"scheme": "stream", "output_range": 2, "input_range": 5, "reference_range": 1}
# Two measurements, of which the first follows the reference. Its long period lets a test pause.
TWO_LAGS = plants.state_space([[0.8, 0.2], [0, 0.5]], [[0], [0.5]], np.eye(2), dt=100)
CASCADE = Controller(F=[[1]], G=[[-1, 0]], P=[[1]], H=[[0.2]], J=[[-0.9, -0.3]], Q=[[0.9]], dt=100)


def session(shares, most=2**40, blocks=list):
    server, own, actuator = shares
    actuator = Actuator(actuator, [most])
    sensors = [Sensor(share, actuator.offer, actuator.invitations[share.index]) for share in own]
    evaluator = Evaluator(server, blocks([sensor.first_block for sensor in sensors]))
    actuator.begin([sensor.answer for sensor in sensors], evaluator.first_products)
    return sensors, evaluator, actuator


class FixedPoint:
    """``v[k] = sum A v[k-i] + (G * Y)[k]`` in plain integers, with no modulus."""

    def __init__(self, plan):
        program = plan._program
        self.law, self.S = program.recurrence, Fraction(program.scales.result)
        self.scales = program.scales.channels.tolist()
        self.G = [
            [
                [
                    round(Fraction(g) * self.S / Fraction(s))
                    for g, s in zip(row, self.scales, strict=True)
                ]
                for row in tap
            ]
            for tap in self.law.gains.tolist()
        ]
        self.A = self.law.feedback.astype(int).tolist()
        self.start = deque([round(Fraction(t) * self.S) for t in row] for row in self.law.transient)
        self.Y, self.v = deque(maxlen=len(self.G)), deque(maxlen=max(len(self.A), 1))
        self.results = [0.0] * self.law.rows

    def step(self, *signals):
        signals = [*signals, *self.results * self.law.echo]
        self.Y.appendleft([round(x * s) for x, s in zip(signals, self.scales, strict=True)])
        v = self.start.popleft() if self.start else [0] * self.law.rows
        for matrix, values in [
            *zip(self.G, self.Y, strict=False),
            *zip(self.A, self.v, strict=False),
        ]:
            v = [x + sum(map(int.__mul__, row, values)) for x, row in zip(v, matrix, strict=True)]
        self.v.appendleft(v)
        self.results = [x / int(self.S) for x in v]
        return self.law.output.dot(np.array(self.results)[:, None])[:, 0]


class MockServer:
    """The real dispatcher, with `on_request` and `on_answer` to change what passes."""

    def __init__(self, folder=None):
        self.provisioned = folder and load_provisioned(folder)
        self.on_request = self.on_answer = lambda message: message
        self.requests, self.answers = [], []
        self.restart()

    def restart(self):
        self.dispatcher = Dispatcher(4, 60, self.provisioned)

    def open_link(self):
        return _Bytes(self)

    def controller(self, folder, warn=lambda _: None):
        return provisioned(folder, self.open_link, Tracing(), warn, wait=True)

    def exchange(self, message, peer):
        self.requests.append(message)
        answer = self.dispatcher.answer(peer, self.on_request(message).pack())
        self.answers.append(Message.unpack(answer))
        return self.on_answer(self.answers[-1])


class _Bytes(DirectLink):
    carries_bytes = True

    def __init__(self, server):
        super().__init__(self)
        self.answer, self.prepare = lambda m: server.exchange(m, b"%d" % id(self)), lambda: None

    def post(self, message):
        pass


class Closed(Exception):
    pass


class SeparateRig:
    """Separate sensors and their actuator in threads, around the real hub.

    `treat(party, to_server, message)` gives the messages that pass in place of one. The actuator is
    the last party.
    """

    def __init__(self, folder, timeout_s=60, treat=None, safe=None):
        self.folder, self.timeout_s, self.safe, self.applied = folder, timeout_s, safe, None
        self.treat = treat or (lambda party, to_server, message: [message])
        self.provisioned = load_provisioned(folder)
        self.sensors = len(self.provisioned.parties) - 1
        self.lock, self.wires, self.threads, self.inputs = threading.RLock(), {}, {}, {}
        self.lines, self.said, self.errors = queue.SimpleQueue(), [], []
        self.restart_server()

    def restart_server(self):
        self.hub = Hub(self.provisioned.share, self.sensors)

    def start(self, *parties):
        for party in parties or range(self.sensors + 1):
            self.wires[party] = _Wire(self, party)
            link = ReliableLink(self.wires[party], self.timeout_s)
            if party < self.sensors:
                self.inputs[party] = queue.SimpleQueue()
                side = load_sensor_side(self.folder / f"sensor-{party + 1}")
                job = Sensing(side, link, iter(self.inputs[party].get, None), self.said.append)
            else:
                side = load_plant_side(self.folder, "actuator")
                safe = side.terminals.safe(self.safe)
                write = self.wires[party].write
                job = Actuating(side, safe, link, write, self.said.append, self.applied)
            self.threads[party] = threading.Thread(target=self._run, args=(job,), daemon=True)
            self.threads[party].start()
        return self

    def kill(self, party):
        """It says no goodbye."""
        self.wires[party].is_cut = True
        self.threads[party].join()

    def send(self, step, *texts):
        for party, text in enumerate(texts):
            if text is not None:
                self.inputs[party].put(f"{step}:{text}".encode())

    def read(self):
        tag, _, answer = self.lines.get(timeout=120).partition(":")
        numbers, status = answer.split(";")
        values = [float(word) for word in numbers.split(",")]
        return int(tag), values[0] if len(values) == 1 else values, status

    def step(self, step, *texts):
        self.send(step, *texts)
        return self.read()

    def await_saying(self, words):
        wait_until(lambda: any(words in line for line in self.said))

    def _run(self, job):
        try:
            with suppress(Closed):
                job.run()
        except Exception as error:
            self.errors.append(error)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for party in self.wires:
            self.kill(party)
        assert not self.errors, self.errors


class _Wire:
    address, now = "the mock server", staticmethod(time.monotonic)

    def __init__(self, rig, party):
        self.rig, self.party, self.mail, self.is_cut = rig, party, queue.SimpleQueue(), False

    def write(self, line):
        if not self.is_cut:
            self.rig.lines.put(line)

    def send(self, data, wait_s=0.0):
        if self.is_cut:
            raise Closed
        with self.rig.lock:
            for message in self.rig.treat(self.party, True, Message.unpack(data)):
                for peer, answer in self.rig.hub.answers(
                    self.party, b"%d" % self.party, message.pack()
                ):
                    for each in self.rig.treat(int(peer), False, Message.unpack(answer)):
                        self.rig.wires[int(peer)].mail.put(each.pack())
            self.rig.hub.prepare()
        return True

    def receive(self, wait_s):
        if self.is_cut:
            raise Closed
        with suppress(queue.Empty):
            return self.mail.get(timeout=min(wait_s, 0.2))

    def has_mail(self):
        return self.is_cut or not self.mail.empty()

    def tend(self, since, patience_s):
        return False

    def is_receiving(self):
        return True

    def why_silent(self, since):
        return "it is a mock."

    def close(self, farewell=None):
        if farewell and not self.is_cut:
            self.send(farewell)


def running(folder, **options):
    rig = SeparateRig(folder, **options).start()
    assert rig.step(0, "0;0.5", "0") == (0, pytest.approx(0.45, abs=1e-6), "ok")
    return rig
