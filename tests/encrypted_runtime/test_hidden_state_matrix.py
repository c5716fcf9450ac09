import json
import random
import sys
from dataclasses import replace

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

import plants
from encrypted_runtime import EncryptedController, Remote, provision, simulate
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import NOISE_STD, SWITCHING_RINGS, Parameters
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.scheme import Scheme
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.crypto.secret.product_keys import evaluation_keys
from encrypted_runtime.crypto.switching import Switcher
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.server import dispatcher
from plants import InputError
from synthesis import Controller, convert, pid
from tests.damage import damaged
from tests.network import ServerProcess, client_socket, recording, relay
from tests.support import (
    TILTED,
    assert_follows,
    examples,
    integer_mimo,
    limited_loop,
    plain_loop,
    seeds,
)

HIDDEN = {"hide_state_matrix": True}
LAG = plants.state_space(0.8, 0.2, 1, dt=0.1)
MOTOR = plants.built_in("dc-motor")
PID = pid(25, 50, 0.8, tf=0.05, tt=0.13, dt=MOTOR.dt)


@pytest.fixture(scope="module")
def server(keys):
    with ServerProcess(keys) as process:
        yield process


@pytest.mark.parametrize("steps", [300, pytest.param(100_000, marks=pytest.mark.slow)])
def test_the_papers_pendulum(pendulum, paper_design, steps):
    run = assert_follows(pendulum, paper_design.controller, steps, TILTED, tolerance=0.02, **HIDDEN)
    assert "state matrix F" in run.plan.hidden
    assert not any("F" in item for item in run.plan.visible)


def test_its_conversion_of_order_27(pendulum, paper_converted):
    assert_follows(pendulum, paper_converted.controller, 100, None, 2.0, tolerance=1e-5, **HIDDEN)


@pytest.mark.parametrize(
    "options",
    [{}, {"rekey_every": 3}, {"rekey_every": 3, "monitor": False}, {"distrust_server": True}],
)
def test_several_inputs_with_a_transient(options):
    plant, controller = integer_mimo(1)
    assert_follows(plant, controller, 14, [1, 0, -1], [1, 0, 2], **HIDDEN, **options)


def test_a_fleet_and_a_static_controller(pendulum, paper_design):
    fleet = {"loops": 300, "initial_spread": 0.05, "tolerance": 0.1, "rekey_every": 21}
    run = simulate(pendulum, paper_design.controller, steps=60, **fleet, **HIDDEN)
    assert 0 < run.max_input_error <= run.input_error_bound
    assert_follows(LAG, Controller(J=-1, Q=1, dt=0.1), 12, reference=1, **HIDDEN)


def test_anti_windup_through_restarts_and_key_changes(keys):
    with ServerProcess(keys) as own:

        def restart(step, steps):
            own.kill()
            own.start()

        link = {"remote": Remote(own.address, keys, 60), "rekey_every": 15, "progress": restart}
        converted = convert(MOTOR, PID).controller
        run = simulate(MOTOR, converted, steps=50, reference=1, input_max=16, **link, **HIDDEN)
    assert (run.rebuilds, run.key_changes) == (2, 3)
    expected = limited_loop(MOTOR, PID, 50, 1, -np.inf, 16)[1]
    assert np.abs(run.encrypted.u - expected).max() <= run.input_error_bound


def test_provisioned_and_resumed_at_any_step(tmp_path):
    c = Controller(
        F=[[2, 1], [-1, 0]],
        G=[-0.9, 0.83],
        P=[0.1, -0.03],
        H=[1, 0],
        J=-0.5,
        dt=0.1,
        initial_state=[1, -0.8],
    )
    plan = provision(LAG, c, tmp_path, output_range=5, input_range=10, reference_range=1, **HIDDEN)
    assert (
        json.loads(Message.unpack((tmp_path / "server/controller.seal").read_bytes()).parts[0])[
            "feedback"
        ]
        == []
    )
    with (
        ServerProcess(tmp_path) as own,
        EncryptedController.from_provisioned(tmp_path, own.address) as e,
    ):
        x = np.zeros(1)
        for step, expected in enumerate(plain_loop(LAG, c, 24, reference=1)[1]):
            e._live.stepper.in_step = step in (1, 3, 4, 9, 16)
            e.resume()
            u = e.step(x, 1)
            assert u == pytest.approx(expected, abs=plan.error_bound)
            x = 0.8 * x + 0.2 * u


@pytest.mark.parametrize("other", [{"scheme": "bfv"}, {"mode": "reencrypt"}, {"hide_gains": False}])
def test_what_cannot_be_served_is_refused(other):
    with pytest.raises(InputError, match="hide_state_matrix needs"):
        simulate(LAG, pid(1, 1, dt=0.1), steps=3, **HIDDEN, **other)


def messages_of(controller, server, keys, **options):
    messages = []
    with relay(keys, server.address, recording(messages)) as address:
        remote = Remote(address, keys, 60)
        simulate(LAG, controller, steps=12, reference=1, tolerance=1e-2, remote=remote, **options)
    sent = {(m.kind, m.step): m for m in map(Message.unpack, messages)}
    return [sent[Kind.SETUP, 0], *(sent[Kind.STEP, step] for step in range(12))]


def test_two_controllers_of_one_size_look_the_same_to_the_server(server, keys, monkeypatch):
    sparse = Controller(F=np.zeros((3, 3)), G=[-0.5, 0, 0], P=[1, 0, 0], H=[1, 0, 0], dt=0.1)
    dense = Controller(
        F=[[2, 1, 0], [-1, 0, 1], [0, 0, 0]],
        G=[-0.9, 0.83, 0.001],
        P=[0.1, -0.03, 0],
        H=[1, 0, 0],
        J=-0.5,
        dt=0.1,
        initial_state=[1, -0.8, 0],
    )
    runs = [
        messages_of(c, server, keys, hide_state_matrix=h)
        for h in (True, False)
        for c in (sparse, dense)
    ]
    calls, opened = [], Scheme.__init__

    class Watched:
        def __init__(self, ops):
            self._ops = ops

        def __getattr__(self, name):
            def call(*arguments):
                sizes = [a.size() for a in arguments[:1]] + [
                    a for a in arguments if isinstance(a, int)
                ]
                calls.append((name, *sizes))
                getattr(self._ops, name)(*arguments)

            return call

    monkeypatch.setattr(
        Scheme, "__init__", lambda s, p: (opened(s, p), setattr(s, "ops", Watched(s.ops)))[0]
    )

    def seen(messages):
        calls.clear()
        served = dispatcher.Dispatcher(1, 60)
        answers = [Message.unpack(served.answer(b"a", m.pack())).kind for m in messages]
        assert answers == [Kind.READY, *[Kind.RESULT] * 12]
        return messages[0].parts[0], len(messages[0].parts), list(calls)

    hidden, other, visible, other_visible = map(seen, runs)
    assert hidden == other
    assert len(hidden[2]) > 100
    assert all(a != b for a, b in zip(visible[::2], other_visible[::2], strict=True))


def negacyclic(first, second):
    """Exact, for a `first` with few terms."""
    total, second = np.zeros(len(second), object), second.astype(np.int64).astype(object)
    for power in np.flatnonzero(first):
        shifted = np.concatenate([-second[len(second) - power :], second[: len(second) - power]])
        total += int(first[power]) * shifted
    return total


@examples(8)
@given(seeds, st.sampled_from(SWITCHING_RINGS))
def test_the_product_and_the_isolation_against_integers(seed, ring):
    dice, parameters = np.random.default_rng(seed), Parameters("ckks", *ring)
    key, degree = SecretKey(open_scheme(parameters)), parameters.ring_degree
    scheme, layout = key.scheme, Layout(degree, 1, 9, 1, 1, 9, False, True)
    factor = np.zeros(degree)
    factor[dice.integers(0, degree, 12)] = dice.integers(-1000, 1000, 12) * (seed % 5 > 0)
    switcher = Switcher(
        scheme, layout.automorphisms, evaluation_keys(key, layout.automorphisms, [factor])
    )
    positions = np.append(np.arange(24), dice.integers(0, degree, 40))
    read = scheme.reader(positions, key.encrypt_zero())
    messages = dice.integers(-(2**36), 2**36, (2, degree)).astype(float)
    first, second = map(key.encrypt, messages)

    product = read(key.decrypt(switcher.products(first, range(1))[0]))
    errors = product - negacyclic(factor, messages[0])[positions].astype(float)
    allowed = 2 * parameters.switching_std + NOISE_STD * np.linalg.norm(factor)
    assert allowed / 20 < errors.std() and np.abs(errors).max() < 5 * allowed

    one, moved = switcher._raise, []
    for ciphertext, power in ((first, 0), (second, 8)):
        # Results have three polynomials. So has an encryption of zero times (0, 1).
        tall = key.encrypt_zero()
        scheme.ops.multiply_inplace(tall, one)
        scheme.ops.add_inplace(ciphertext, tall)
        moved.append(switcher.mover(power)(ciphertext))
    pair = read(key.decrypt(switcher.interleaved(*moved)))
    kept = np.where(
        positions % 16, messages[1][positions - 8] * (positions % 16 == 8), messages[0][positions]
    )
    assert np.abs(pair - kept).max() < 5 * 16 * parameters.switching_std + 2000


@pytest.mark.skipif(sys.platform != "linux", reason="reads the server's memory from /proc")
@pytest.mark.parametrize("count", [100, pytest.param(2000, marks=pytest.mark.slow)])
def test_damaged_keys_harm_neither_the_server_nor_another_loop(server, keys, count):
    controller = pid(1, 3, dt=0.1)
    setup, *steps = messages_of(controller, server, keys, **HIDDEN)
    dice, context, outcomes = random.Random(0), zmq.Context(), set()
    ranges = {"output_range": 2, "input_range": 5, "reference_range": 1, **HIDDEN}
    before, socket, x = 0, client_socket(context, keys, server.address), np.zeros(1)
    with (
        context,
        socket,
        EncryptedController(
            LAG, controller, remote=Remote(server.address, keys, 60), **ranges
        ) as other,
    ):
        for number, expected in enumerate(plain_loop(LAG, controller, count, reference=1)[1], 1):
            # The description and the gains come first, and the transient last.
            at = dice.randrange(2, len(setup.parts) - 4)
            data = damaged(dice, Message(Kind.STEP, number, 0, [setup.parts[at]]))
            parts = [*setup.parts[:at], data[26:][: 1 << 20], *setup.parts[at + 1 :]]
            for message in (replace(setup, parts=parts), *steps[:3]):
                socket.send(replace(message, epoch=number).pack())
                assert socket.poll(60_000)
                outcomes.add(Message.unpack(socket.recv()).kind)
            u = other.step(x, 1)
            assert u == pytest.approx(expected, abs=other.plan.error_bound)
            x = 0.8 * x + 0.2 * u
            before = server.memory_mb() if number <= 50 else before
        assert other._live.stepper.session.rebuilds == 0
    assert outcomes >= {Kind.REFUSED, Kind.RESULT}
    assert server.memory_mb() - before < 16
    assert "Traceback" not in server.log.read_text()
