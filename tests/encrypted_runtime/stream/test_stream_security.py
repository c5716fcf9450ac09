"""A server that lies to a stream's plant side, and the mistakes that would let it win."""

import json
import logging
import random
import re
import struct
import traceback
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cipherloop_core.errors import InputError
from encrypted_runtime import EncryptedController, RangeError, provision
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.stream_setup import StreamSetup
from encrypted_runtime.planning.fixed_point import integer_law
from encrypted_runtime.plant_side.provisioned_folder import load_plant_side
from encrypted_runtime.plant_side.refusals import REFUSED
from encrypted_runtime.server.provisioned import load_provisioned
from encrypted_runtime.stream.actuator import Actuator, BeyondRangeError, RefusalError
from encrypted_runtime.stream.handshake import HandshakeError
from encrypted_runtime.stream.ring import cut
from encrypted_runtime.stream.sensor import Sensor
from encrypted_runtime.stream.shape import PAD_BYTES, PRODUCT_BYTES, Shape
from encrypted_runtime.stream.shares import deal
from encrypted_runtime.stream.words import PRIMES
from tests.damage import flipped
from tests.streams import LAG, PI, STREAM, FixedPoint, MockServer, session
from tests.support import examples

T = PRIMES[0]
SHAPE = Shape(1, 2, 1, (1, 1))
GAINS, DOUBLING = np.array([[[3, 5]], [[-7, 2]]], object), np.array([[[2]]], object)


@pytest.fixture(scope="module")
def shares():
    return deal(SHAPE, GAINS, DOUBLING)


@pytest.fixture
def folder(tmp_path):
    provision(LAG, PI, tmp_path, **STREAM)
    return tmp_path


def with_reply(change, from_step=3):
    def on_answer(message):
        if message.kind != Kind.RESULT or message.step < from_step:
            return message
        return replace(message, parts=[change(message.parts[0])])

    return on_answer


def on_words(change):
    return lambda reply: struct.pack("<2Q", *change(*struct.unpack_from("<2Q", reply))) + reply[16:]


def refused_at(server, steps=6, controller=None):
    """The step that is refused. Every one before it is right."""
    controller = controller or EncryptedController(LAG, PI, remote=server, **STREAM)
    fixed = FixedPoint(controller.plan)
    for step in range(steps):
        try:
            u = controller.step(y := np.sin(step).item())
        except RangeError as error:
            assert str(error) == REFUSED
            return step
        assert u == fixed.step(y, 0.0)


def test_a_change_of_any_one_bit_is_refused(shares):
    sensors, evaluator, actuator = session(shares)
    reply = evaluator.step([sensor.seal([4]) for sensor in sensors])
    for bit in range(8 * len(reply)):
        # Each try is the session's first, as a refusal ends it.
        actuator.position, actuator.is_open, actuator._lanes[0][2]._owed = 0, True, 0
        with pytest.raises(RefusalError):
            actuator.accept((int.from_bytes(reply) ^ 1 << bit).to_bytes(len(reply)))
    actuator.position, actuator.is_open, actuator._lanes[0][2]._owed = 0, True, 0
    assert actuator.accept(reply) == [32]


@pytest.mark.parametrize(
    "change",
    [
        on_words(lambda z, tag: (z ^ 1, tag)),
        on_words(lambda z, tag: (2 * z % T, 2 * tag % T)),
        on_words(lambda z, tag: (-z % T, -tag % T)),
        on_words(lambda z, tag: (0, 0)),
        on_words(lambda z, tag: (tag, z)),
        lambda reply: reply[:-1],
        lambda reply: reply + b"\0",
    ],
)
def test_a_changed_or_scaled_reply_is_refused(change):
    server = MockServer()
    server.on_answer = with_reply(change)
    assert refused_at(server) == 3


def test_a_replayed_or_reordered_step_is_refused(shares):
    server = MockServer()
    server.on_answer = with_reply(lambda _: server.answers[-2].parts[0])
    assert refused_at(server) == 3
    sensors, evaluator, actuator = session(shares)
    replies = [evaluator.step([sensor.seal([0]) for sensor in sensors]) for _ in range(2)]
    for reply in replies[::-1]:
        with pytest.raises(RefusalError):
            actuator.accept(reply)
    sensors, evaluator, actuator = session(shares)
    records = [[sensor.seal([0]) for sensor in sensors] for _ in range(2)]
    with pytest.raises(RefusalError):
        actuator.accept(evaluator.step([records[0][0], records[1][1]]))


def test_a_replayed_session_is_refused(folder):
    server = MockServer(folder)
    first = server.controller(folder)
    first.step(0.5, None, None)
    recorded = iter(server.answers[:])
    server.on_answer = lambda _: next(recorded)
    with pytest.raises(RangeError, match=REFUSED):
        server.controller(folder).step(0.5, None, None)


def test_a_dropped_sensor_is_refused(shares):
    """Even while its signal is zero, so that the value would be right."""
    sensors, evaluator, actuator = session(shares)
    record = sensors[0].seal([4])
    with pytest.raises(RefusalError):
        actuator.accept(evaluator.step([record, bytes(len(record))]))


def test_a_swapped_block_is_refused(shares):
    sensors, evaluator, actuator = session(shares, blocks=lambda both: both[::-1])
    with pytest.raises(RefusalError):
        actuator.accept(evaluator.step([sensor.seal([0]) for sensor in sensors]))

    def with_products(change):
        server = MockServer()
        server.on_answer = lambda m: (
            replace(m, parts=[m.parts[0], change(m.parts[1]), *m.parts[2:]])
            if m.kind == Kind.READY
            else m
        )
        return server

    assert refused_at(with_products(lambda data: b"".join(cut(data, PRODUCT_BYTES)[::-1]))) == 0
    # One refusal for every cause: out of range, of the wrong length, or with no noise budget left.
    for change in (
        lambda d: b"\xff" * len(d),
        lambda d: d[:-1],
        lambda d: bytes(len(d)),
        lambda d: d[6:] + d[:6],
    ):
        assert refused_at(with_products(change)) == 0


@pytest.mark.parametrize("lie", ["the first block again", "malformed"])
def test_a_wrong_later_block_is_refused_at_its_first_step_whatever_is_wrong(lie):
    server, shape = MockServer(), Shape(1, 2, 1, (2,))

    def piece(reply):
        at = len(server.answers) - 1
        whole = server.answers[0].parts[1] if lie != "malformed" else b"\xff" * shape.down().total
        return reply[:16] + shape.down().piece(whole, at)[: len(reply) - 16]

    server.on_answer = with_reply(piece)
    assert refused_at(server, 9000) == shape.block_steps - 1


def test_no_pad_or_mask_is_used_twice_whatever_the_server_feigns(folder):
    """It gets each step under new pads, or as the very same bytes."""
    server, warned = MockServer(folder), []
    live, dice = server.controller(folder, warned.append), random.Random(0)

    def feign(message):
        if message.kind == Kind.RESULT and dice.random() < 0.3:
            if dice.random() < 0.6:
                server.restart()
            return Message(Kind.FORGOTTEN, message.epoch, message.step)
        return message

    server.on_answer = feign
    inputs = [live.step(0.0, 0.1, None)[0] for _ in range(30)]
    # No new session resets the controller, and none passes in silence.
    assert inputs == pytest.approx(0.1 + 0.03 * np.arange(30), abs=1e-6)
    assert live.stepper.restarts >= len(warned) > 0 and "lost the session" in warned[0]
    setups = [*filter(None, (StreamSetup.unpack(m.parts) for m in server.requests))]
    records = {r for s in setups for r in s.records}
    records |= {r for m in server.requests if m.kind == Kind.STEP for r in m.parts}
    words = [word for record in records for word in struct.unpack("<4Q", record)]
    assert len(words) == len(set(words)) > 150
    blocks = [pad for s in setups for pad in cut(s.first_block, PAD_BYTES)]
    assert len(blocks) == len(set(blocks)) == 2 * (live.stepper.restarts + 1)


def test_a_replayed_offer_gets_a_new_nonce_and_new_pads(shares):
    actuator = Actuator(shares[2], [1])
    twins = [Sensor(shares[1][0], actuator.offer, actuator.invitations[0]) for _ in range(2)]
    assert twins[0].session_key != twins[1].session_key
    first, second = (struct.unpack("<3Q", twin.seal([5])) for twin in twins)
    assert not set(first) & set(second)


def test_a_public_key_or_an_answer_that_the_server_made_is_not_taken(shares):
    (_, own, actuator), stranger = shares, deal(SHAPE, GAINS, DOUBLING)
    honest, forged = Actuator(actuator, [1]), Actuator(stranger[2], [1])
    offers = [
        (honest.offer[:40] + forged.offer[40:], honest.invitations[0]),
        (forged.offer[:32] + honest.offer[32:], honest.invitations[0]),
        (honest.offer[:32] + bytes(8) + honest.offer[40:], honest.invitations[0]),
        (forged.offer, forged.invitations[0]),
        (honest.offer, honest.invitations[1]),
    ]
    for offer in offers:
        with pytest.raises(HandshakeError):
            Sensor(own[0], *offer)
    for other in ({"index": 1}, {"provision": bytes(16)}, {"shape": Shape(1, 2, 1, (1, 2))}):
        with pytest.raises(HandshakeError):
            Sensor(replace(own[0], **other), honest.offer, honest.invitations[0])
    earlier = [sensor.answer for sensor in session(shares)[0]]
    for answers in (earlier, [bytes(32) + each for each in honest.invitations], []):
        with pytest.raises(RefusalError):
            Actuator(actuator, [1]).begin(answers, b"")


def test_a_refusal_shows_no_number(folder, caplog):
    caplog.set_level(logging.DEBUG)
    server = MockServer(folder)
    server.on_answer = with_reply(on_words(lambda z, tag: (z + 1, tag)), 0)
    with pytest.raises(RangeError) as refusal:
        server.controller(folder).step(0.5, None, None)
    assert refusal.value.args == (REFUSED,) and refusal.value.__context__ is None
    shares = load_plant_side(folder).provision, load_provisioned(folder)
    shown = "".join([*traceback.format_exception(refusal.value), caplog.text, repr(shares)])
    assert not re.search(r"\d{9}", re.sub(r"[0-9a-f]{32}", "", shown))


def test_each_provision_and_each_prime_draws_everything_anew():
    shape, drawn = replace(SHAPE, prime_count=2), []
    for _ in range(2):
        server, sensors, actuator = deal(shape, GAINS, DOUBLING)
        drawn += [*actuator.alphas, *server.gains.ravel(), *actuator.keys, actuator.provision]
        drawn += [word for sensor in sensors for word in sensor.gains.ravel()]
    assert len(drawn) == len(set(drawn))


def test_a_mix_of_two_provisions_of_the_same_gains_is_refused(shares):
    sensors, evaluator, actuator = session((deal(SHAPE, GAINS, DOUBLING)[0], *shares[1:]))
    with pytest.raises(RefusalError):
        actuator.accept(evaluator.step([sensor.seal([1]) for sensor in sensors]))


def test_withheld_replies_cannot_wrap_an_unstable_law(shares):
    """The 70th result has wrapped, and has a right tag. The actuator never gets that far."""
    sensors, evaluator, actuator = session(shares)
    replies = [evaluator.step([sensor.seal([1]) for sensor in sensors]) for _ in range(70)]
    with pytest.raises(BeyondRangeError):
        for reply in replies:
            assert abs(actuator.accept(reply)[0]) <= 2**40
    with pytest.raises(RefusalError):
        actuator.accept(replies[actuator.position])


@pytest.mark.parametrize("tolerance", [1e-2, 1e-9])
def test_no_result_can_wrap_from_signals_and_results_within_their_ranges(tolerance):
    program = EncryptedController(LAG, PI, tolerance=tolerance, **STREAM).plan._program
    (G, A), scales = integer_law(program), program.scales
    signals, results = np.split(program.ranges, [2])
    largest = (
        abs(G).sum(0) @ (signals * scales.channels + 1) + abs(A).sum(0) @ results * scales.result
    )
    assert (
        2**10 < largest[0] < np.prod(PRIMES[: program.parameters.plain_bits // 59], dtype=float) / 2
    )


def test_a_server_can_test_a_guess_but_only_three_times_across_restarts(folder):
    """It adds ``Y - guess`` to the value. The pads' share of that goes into the products."""
    for refusals in range(1, 4):
        server = MockServer(folder)
        gains = server.provisioned.share.gains.copy()
        gains[0, 0, 0, 0, 0] = (gains[0, 0, 0, 0, 0] + 1) % T
        server.provisioned = replace(
            server.provisioned, share=replace(server.provisioned.share, gains=gains)
        )
        server.restart()
        live = server.controller(folder)
        assert [live.step(0.0, 0.1, None)[0] for _ in range(3)] == pytest.approx(
            [0.1, 0.13, 0.16], abs=1e-6
        )
        with pytest.raises(RangeError, match=REFUSED):
            live.step(1e-3, 0.1, None)
        assert json.loads((folder / "plant/refusals.json").read_text())["count"] == refusals
    live.reset()
    asked = len(server.requests)
    with pytest.raises(InputError, match=r"3 replies were refused.*provision anew"):
        live.step(0.0, 0.1, None)
    assert sum(len(request.pack()) for request in server.requests[asked:]) < 100
    with pytest.raises(InputError, match="provision anew"):
        MockServer(folder).controller(folder)


def test_a_controller_with_no_folder_gives_up_too():
    server = MockServer()
    server.on_answer = with_reply(lambda reply: bytes(len(reply)), 0)
    controller = EncryptedController(LAG, PI, remote=server, **STREAM)
    for expected in (REFUSED, REFUSED, REFUSED, "make a new controller"):
        with pytest.raises((RangeError, InputError), match=expected):
            controller.step(0.5)
        controller.resume()


def test_the_plant_folder_holds_no_gain_and_with_the_servers_it_holds_them_all(tmp_path):
    plan = provision(LAG, PI, tmp_path, monitor=True, distrust_server=True, **STREAM)
    side, server = load_plant_side(tmp_path), load_provisioned(tmp_path).share
    assert side.program.recurrence is None and side.program.thresholds is None
    assert not np.any(np.log2([*side.program.scales.channels, side.program.scales.result]) % 1)
    G, own = integer_law(plan._program)[0] % T, side.provision.sensor.gains[0].astype(object)
    assert not np.any(own[:, :, 0] == G) and not np.any(server.gains[0, :, :, 0] == G)
    both = (own + server.gains[0].astype(object)) % T
    assert np.array_equal(both[:, :, 0], G)
    assert np.array_equal(both[:, :, 1], G * int(side.provision.actuator.alphas[0]) % T)


def test_what_an_honest_server_sees_does_not_depend_on_the_signals():
    seen = []
    for y in (0.0, 0.01):
        server = MockServer()
        with EncryptedController(LAG, PI, remote=server, **STREAM) as controller:
            for _ in range(400):
                controller.step(y)
        seen.append([len(message.pack()) for message in server.requests])
        words = np.array([struct.unpack("<4Q", m.parts[0]) for m in server.requests[1:]])
        assert np.abs(np.mean(words / T, axis=0) - 0.5).max() < 0.1
    assert seen[0] == seen[1]


@pytest.fixture(scope="module")
def recorded():
    server = MockServer()
    EncryptedController(LAG, PI, remote=server, **STREAM).step(0.5)
    return server.requests


@examples(40)
@given(st.integers(0, 1), st.randoms(use_true_random=False))
def test_a_damaged_message_harms_neither_the_server_nor_another_loop(recorded, which, dice):
    server = MockServer()
    server.dispatcher.answer(b"other", recorded[0].pack())
    parts, at = list(recorded[which].parts), dice.randrange(len(recorded[which].parts))
    parts[at : at + 1] = dice.choice(
        [
            [],
            [parts[at][:-1]],
            [parts[at]] * 2,
            [flipped(dice, parts[at], 24)],
            [b"\xff" * len(parts[at])],
        ]
    )
    for message in (*recorded[:which], replace(recorded[which], parts=parts)):
        answer = server.dispatcher.answer(b"hostile", message.pack())
        assert Message.unpack(answer).kind in (Kind.READY, Kind.RESULT, Kind.REFUSED)
    assert (
        Message.unpack(server.dispatcher.answer(b"other", recorded[1].pack())).kind == Kind.RESULT
    )


@pytest.mark.parametrize(
    "sizes", [(3, 2, 1, 1), (1, 600, 1, 1), (1, 2, 1, 97), (1, 2, 30, 30), (1, 0, 1, 1)]
)
def test_a_server_limits_a_streams_size_before_it_does_any_work(recorded, sizes):
    setup = StreamSetup.unpack(recorded[0].parts)
    huge = setup._replace(share=[struct.pack("<4H", *sizes), *setup.share[1:]])
    answer = MockServer().exchange(replace(recorded[0], parts=huge.pack()), b"plant")
    assert answer.kind == Kind.REFUSED and re.search(b"limit|inconsistent", answer.parts[0])
