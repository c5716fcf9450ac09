"""Damaged messages from an authenticated client. CIPHERLOOP_FUZZ_MESSAGES sets how many."""

import json
import os
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import zmq
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from encrypted_runtime import Remote
from encrypted_runtime.crypto.scratch import ScratchFile
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.server.dispatcher import Dispatcher
from tests.damage import body_of, damaged, with_body
from tests.network import ServerProcess, client_socket, recording, relay
from tests.support import TILTED, assert_follows

COUNT = int(os.environ.get("CIPHERLOOP_FUZZ_MESSAGES", 1000))


@pytest.fixture(scope="module")
def server(keys):
    with ServerProcess(keys) as process:
        yield process


@pytest.fixture(scope="module")
def honest(server, keys, pendulum, paper_design):
    """The setup and the steps of a short, real run."""
    messages = []
    with relay(keys, server.address, recording(messages)) as address:
        remote = Remote(address, keys, 60)
        assert_follows(pendulum, paper_design.controller, 4, TILTED, tolerance=0.02, remote=remote)
    sent = {(m.kind, m.step): m for m in map(Message.unpack, messages)}
    return [sent[Kind.SETUP, 0], *(sent[Kind.STEP, step] for step in range(4))]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the server's memory from /proc")
def test_the_server_survives_and_another_loop_is_undisturbed(
    server, keys, honest, pendulum, paper_design
):
    dice, context = random.Random(0), zmq.Context()
    socket = client_socket(context, keys, server.address)
    setup, step = honest[:2]

    def ask(message):
        for _ in range(200):
            socket.send(message.pack())
            while socket.poll(300):
                answer = Message.unpack(socket.recv())
                if (answer.kind, answer.epoch) == (Kind.READY, message.epoch):
                    return True
        return False

    def attack(count):
        for _ in range(count // 10):
            # A fresh, valid setup each round, so that the damage reaches the deepest checks.
            socket.send(Message(Kind.BYE, 1, 0).pack())
            assert ask(setup)
            for _ in range(10):
                message = dice.choice(
                    [replace(setup, epoch=2), replace(step, step=dice.randrange(3))]
                )
                socket.send(damaged(dice, message))
            # Damage can raise the epoch; the highest one starts over, and shows that all was read.
            assert ask(replace(setup, epoch=2**32 - 1))
            socket.send(Message(Kind.BYE, 2**32 - 1, 0).pack())

    try:
        attack(200)
        before, runs = server.memory_mb(), []
        remote = Remote(server.address, keys, 60)
        with ThreadPoolExecutor(1) as pool:
            attacking = pool.submit(attack, COUNT)
            while not runs or not attacking.done():
                runs.append(
                    assert_follows(
                        pendulum,
                        paper_design.controller,
                        1000,
                        TILTED,
                        tolerance=0.02,
                        remote=remote,
                    )
                )
            attacking.result()
    finally:
        context.destroy(0)
    assert server.process.poll() is None
    assert not any(run.rebuilds for run in runs)
    print(f"server memory: {before:.1f} MB, then {server.memory_mb():.1f} MB")
    assert server.memory_mb() - before < 16
    assert "Traceback" not in server.log.read_text()


def test_seal_sees_no_byte_of_a_message_that_fails_a_check(honest, monkeypatch):
    dispatcher, (setup, step, *_) = Dispatcher(4, 60), honest
    dispatcher.answer(b"a", setup.pack())
    monkeypatch.setattr(ScratchFile, "load", lambda *_: pytest.fail("SEAL was reached"))
    part, inner = step.parts[0], body_of(step.parts[0])
    weak = json.loads(setup.parts[0]) | {"ring_degree": 1024}
    for message, answer in [
        (replace(step, step=5), Kind.FORGOTTEN),
        (replace(step, parts=[part, part]), Kind.REFUSED),
        (replace(step, parts=[with_body(part, zstandard.compress(bytes(10**8)))]), Kind.REFUSED),
        (
            replace(step, parts=[with_body(part, zstandard.compress(b"x" + inner[1:]))]),
            Kind.REFUSED,
        ),
        (
            replace(setup, epoch=2, parts=[json.dumps(weak).encode(), *setup.parts[1:]]),
            Kind.REFUSED,
        ),
    ]:
        assert Message.unpack(dispatcher.answer(b"a", message.pack())).kind == answer
    newer = bytearray(step.pack())
    newer[4] += 1
    assert b"versions 2 and 1" in dispatcher.answer(b"a", bytes(newer))


@given(st.lists(st.integers(0, 4), max_size=25))
def test_any_order_of_messages_gives_each_step_its_one_result(honest, order):
    def results(indices):
        dispatcher = Dispatcher(1, 60)
        answers = filter(None, (dispatcher.answer(b"a", honest[i].pack()) for i in indices))
        return {(m.step, m.parts[0]) for m in map(Message.unpack, answers) if m.kind == Kind.RESULT}

    assert results([*order, 0, 1, 2, 3, 4]) == results(range(5))


def test_gains_that_are_all_zero_are_refused(honest):
    setup, step, *_ = honest
    visible = {"hidden": False, "taps": 1, "depth": 1, "feedback": []}
    parts = [json.dumps(json.loads(setup.parts[0]) | visible).encode(), bytes(8)]
    dispatcher = Dispatcher(1, 60)
    answers = [dispatcher.answer(b"a", m.pack()) for m in (replace(setup, parts=parts), step)]
    assert [Message.unpack(answer).kind for answer in answers] == [Kind.READY, Kind.REFUSED]
