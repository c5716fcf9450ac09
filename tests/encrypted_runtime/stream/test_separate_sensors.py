"""Sensors and an actuator that share nothing but a server."""

import json
import random
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import synthesis
from cipherloop_core.errors import InputError
from encrypted_runtime import provision
from encrypted_runtime.deployment.stream_folders import load_sensor_side
from encrypted_runtime.link.gathering import WINDOW, packed, unpacked
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.plant_side.channels import sensor_groups
from encrypted_runtime.stream.clock import STAMP_BYTES, ActuatorClock, beacon
from tests.damage import flipped
from tests.network import wait_until
from tests.streams import CASCADE, STREAM, TWO_LAGS, FixedPoint, SeparateRig, running
from tests.support import examples, integer_mimo, limited_loop, plain_loop

ACTUATOR = 2
NEAR = {"abs": 1e-6}


@pytest.fixture
def folder(tmp_path):
    provision(TWO_LAGS, CASCADE, tmp_path, sensors="1;2", safe_input=-0.25, **STREAM)
    return tmp_path


def closed_loop(rig, plant, steps, texts):
    x, inputs = np.zeros(plant.order), []
    for step in range(steps):
        tag, u, status = rig.step(step, *texts((plant.C @ x).tolist()))
        assert (tag, status) == (step, "ok")
        x = plant.A @ x + plant.B @ np.atleast_1d(u)
        inputs.append(np.atleast_1d(u))
    return np.array(inputs)


def assert_resumes(rig, step):
    """At rest at the safe input, from which the integrator goes on."""
    assert rig.step(step, "0.5;0.5", "0.5") == (step, pytest.approx(-0.25, **NEAR), "ok")
    assert rig.step(step + 1, "0.4", "0.5") == (step + 1, pytest.approx(-0.16, **NEAR), "ok")


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_limits_and_anti_windup_with_the_actuator_as_a_sensor(tmp_path, mode):
    controller = synthesis.with_anti_windup(TWO_LAGS, CASCADE)
    limits = {"input_min": -1, "input_max": 0.81, "mode": mode, "tolerance": 1e-5}
    provision(TWO_LAGS, controller, tmp_path, sensors="2;1", **limits, **STREAM)
    with SeparateRig(tmp_path).start(ACTUATOR, 1, 0) as rig:
        u = closed_loop(rig, TWO_LAGS, 40, lambda y: (f"{y[1]};0.8", y[0]))
    assert u.max() == 0.81
    assert u == pytest.approx(limited_loop(TWO_LAGS, controller, 40, 0.8, -1, 0.81)[1], abs=2e-5)


def test_several_inputs_and_an_initial_state(tmp_path):
    plant, controller = integer_mimo(0)
    ranges = {
        "output_range": 1e3,
        "input_range": 1e3,
        "reference_range": [1, 0, 1],
        "tolerance": 1e-3,
    }
    plan = provision(plant, controller, tmp_path, scheme="stream", sensors=[[1], [2]], **ranges)
    assert plan.mode == "reencrypt"
    with SeparateRig(tmp_path).start() as rig:
        u = closed_loop(rig, plant, 20, lambda y: (f"{y[0]};1,0,-1", y[1]))
    assert u == pytest.approx(plain_loop(plant, controller, 20, reference=[1, 0, -1])[1], abs=2e-3)


def test_lines_sent_at_once_cross_a_block_and_a_link_that_loses_messages(tmp_path):
    plan, dice = provision(TWO_LAGS, CASCADE, tmp_path, sensors="1;2", **STREAM), random.Random(0)

    def lossy(party, to_server, message):
        fates = (0, 1, 2) if message.kind in (Kind.RECORDS, Kind.REPLIES) else (1, 1, 1)
        return [message] * dice.choices(fates, [1, 300, 3])[0]

    y, fixed = np.sin(np.arange(8300)).tolist(), FixedPoint(plan)
    with SeparateRig(tmp_path, treat=lossy).start() as rig:
        for step, each in enumerate(y):
            rig.send(step, each, -each)
        for party in (0, 1):
            rig.inputs[party].put(None)
        for step, each in enumerate(y):
            assert rig.read() == (
                step,
                pytest.approx(fixed.step(each, -each, 0.0)[0], abs=1e-8),
                "ok",
            )
        assert rig.read() == (len(y), 0, "safe")
        rig.await_saying("has stopped")


@pytest.mark.parametrize("party", [0, 1, ACTUATOR, "server"])
def test_a_restart_gives_the_safe_input_and_a_new_session(folder, party):
    with running(folder) as rig:
        if party == "server":
            rig.restart_server()
        else:
            rig.kill(party)
            rig.start(party)
        assert rig.read() == (1, -0.25, "safe")
        who = {ACTUATOR: "the actuator", "server": "the server"}.get(party) or f"sensor {party + 1}"
        rig.await_saying(f"fault: {who} has restarted")
        assert_resumes(rig, 2)


def test_a_silent_sensor_is_named(folder):
    with SeparateRig(folder, timeout_s=2).start() as rig:
        rig.await_saying("every sensor has joined")
        assert rig.step(0, "0", "0") == (0, 0, "ok")
        assert rig.step(1, "0", None) == (1, -0.25, "safe")
        rig.await_saying("timeout of 2 s: sensor 2 has not sent step 1")
        assert_resumes(rig, 2)


@pytest.mark.parametrize(
    ("line", "cause"),
    [("7", "y2, counted from"), ("oops", "not a number"), ("0;1", "takes only measurements")],
)
def test_each_bad_line_is_answered_with_the_safe_input(folder, line, cause):
    with running(folder) as rig:
        for step in (1, 2):
            assert rig.step(step, "0", line) == (step, -0.25, "safe")
        rig.await_saying(cause)
        assert_resumes(rig, 3)


def test_a_step_that_is_left_out_ends_the_session_and_step_0_starts_afresh(folder):
    with running(folder, safe="hold") as rig:
        assert rig.step(2, "0.5", "0.5") == (1, pytest.approx(0.45, **NEAR), "safe")
        rig.await_saying("step 2 came in place of 1")
        assert rig.read() == (2, pytest.approx(0.45, **NEAR), "ok")
        assert rig.step(0, "0;1", "0")[2] == "safe"
        assert rig.read() == (0, pytest.approx(0.9, **NEAR), "ok")


def test_a_rig_in_real_time_gets_no_input_for_its_old_samples(tmp_path):
    plant, controller = replace(TWO_LAGS, dt=0.02), replace(CASCADE, dt=0.02)
    provision(plant, controller, tmp_path, sensors="1;2", **STREAM)
    with SeparateRig(tmp_path).start(0, 1) as rig:
        for step in range(2000):
            if step == 30:
                rig.start(ACTUATOR)
            rig.send(step, "0", "0")
            time.sleep(0.02)
            if not rig.lines.empty() and (answer := rig.read())[2] == "ok":
                break
        assert answer[0] >= 29 and answer[2] == "ok"


def changing(kind, change, party=ACTUATOR):
    def treat(to, to_server, message):
        return change(message) if (to, message.kind) == (party, kind) else [message]

    return treat


def test_a_reply_that_is_held_back_is_not_applied(folder):
    """The server lets each reply through within the timeout of the last, but ever later."""
    held = []
    with SeparateRig(folder, timeout_s=2).start() as rig:
        rig.await_saying("every sensor has joined")
        assert rig.step(0, "0", "0")[2] == "ok"
        rig.treat = changing(Kind.REPLIES, lambda message: held.append(message) or [])
        for step in (1, 2):
            rig.send(step, "0", "0")
        wait_until(lambda: held and held[-1].step + len(held[-1].parts) == 5)
        replies = {
            m.step + i: replace(m, step=m.step + i, parts=[p])
            for m in held
            for i, p in enumerate(m.parts)
        }
        statuses = []
        for position in (3, 4):
            time.sleep(1.1)
            rig.wires[ACTUATOR].mail.put(replies[position].pack())
            statuses.append(rig.read()[2])
            if "safe" in statuses:
                break
        assert statuses[-1] == "safe"
        rig.await_saying("timeout")


@given(st.floats(-1e5, 1e5), st.floats(0, 10), st.floats(-1e-4, 1e-4), st.floats(-100, 1e5))
def test_no_delay_or_forgery_makes_a_sample_look_younger(offset_s, delay_s, drift, later_s):
    key, sent_s = bytes(32), 1000.0
    clock, heard_s = ActuatorClock(key), offset_s + (sent_s + delay_s) * (1 + drift)
    clock.hear(beacon(b"1" * 32, sent_s + 500), heard_s)
    assert clock.at_least(heard_s) == -np.inf
    for data in (beacon(key, sent_s), beacon(key, sent_s - 50)):
        clock.hear(data, heard_s)
    bound_s = clock.at_least(heard_s + later_s * (1 + drift))
    assert -1e-9 <= sent_s + delay_s + later_s - bound_s <= delay_s + 2e-3 * abs(later_s) + 1e-9


def test_sensors_seven_steps_apart_are_refused(folder):
    def start_later(message):
        if len(message.parts) == 3 and len(message.parts[1]) == 8:
            return [replace(message, parts=[message.parts[0], packed(7), message.parts[2]])]
        return [message]

    with SeparateRig(folder, treat=changing(Kind.TELL, start_later, party=1)) as rig:
        rig.start(0, 1)
        for step in range(8):
            rig.send(step, "0", "0")
        rig.start(ACTUATOR)
        assert rig.read()[2] == "safe"
        rig.await_saying("the reply was refused")


def test_sensors_whose_first_samples_are_far_apart_are_refused(tmp_path):
    """Their lines have the same numbers, as when they have no tags and one was started later."""
    plant, controller = replace(TWO_LAGS, dt=0.02), replace(CASCADE, dt=0.02)
    provision(plant, controller, tmp_path, sensors="1;2", **STREAM)
    announced = []

    def first_announcement_only(party, to_server, message):
        if party == 0 and message.parts and message.parts[0] == b"ready":
            announced.extend(step for step in unpacked(message.parts[1:], 2)[:1] if step >= 0)
            return [] if len(announced) > 1 and not released else [message]
        return [message]

    released = False
    with SeparateRig(tmp_path, treat=first_announcement_only).start() as rig:
        rig.send(0, "0")
        wait_until(lambda: announced)
        time.sleep(0.3)
        rig.send(1, "0")
        rig.send(0, None, "0")
        wait_until(lambda: rig.hub._session.first_step == 0)
        released = True
        assert rig.read() == (0, 0, "safe")
        rig.await_saying("apart. Give samples of one instant the same tag")


@pytest.mark.parametrize("at", [0, 8, -2 * STAMP_BYTES, -STAMP_BYTES + 8, -1])
def test_a_changed_reply_or_stamp_is_refused_and_counted(folder, at):
    def change(message):
        reply = bytearray(message.parts[0])
        reply[at] ^= 1
        return [replace(message, parts=[bytes(reply)])]

    with running(folder) as rig:
        rig.treat = changing(Kind.REPLIES, change)
        assert rig.step(1, "0", "0") == (1, -0.25, "safe")
        assert json.loads((folder / "actuator/refusals.json").read_text())["count"] == 1


def test_the_actuator_ends_after_three_refusals(folder):
    zeros = changing(Kind.REPLIES, lambda m: [replace(m, parts=[bytes(len(p)) for p in m.parts])])
    with SeparateRig(folder, treat=zeros).start() as rig:
        for step in range(3):
            assert rig.step(step, "0", "0") == (step, -0.25, "safe")
        rig.threads[ACTUATOR].join()
        assert "provision anew" in str(rig.errors.pop())


def test_a_sensor_can_feed_only_its_own_channels_and_cannot_lead(folder):
    seen = []
    with running(
        folder, treat=lambda party, to_server, m: seen.append((party, to_server, m)) or [m]
    ) as rig:
        hub, session = rig.hub, rig.hub._session
        with rig.lock:
            records = next(m for party, _, m in seen if (party, m.kind) == (0, Kind.RECORDS))
            hub.answers(1, b"1", replace(records, step=3).pack())
            assert [feeder.received for feeder in session.feeders] == [3, 3]
            offer = next(m for _, _, m in seen if m.parts and m.parts[0] == b"offer")
            hub.answers(0, b"0", replace(offer, epoch=offer.epoch ^ 1).pack())
            assert hub._session is session
    # Nothing of the other's reaches a sensor: only the offer, and then counts and beacons.
    sent = {
        part
        for party, to_server, m in seen
        if party == 0 and to_server
        for part in m.parts
        if len(part) > 32
    }
    told = [m for party, to_server, m in seen if party == 1 and not to_server]
    assert {m.kind for m in told} <= {Kind.TELL, Kind.FORGOTTEN}
    assert not any(each[:16] in m.pack() for each in sent for m in told)
    first, second = (load_sensor_side(folder / f"sensor-{n}") for n in (1, 2))
    assert first.share.key != second.share.key
    assert second.share.gains.shape[-1] == 1 and list(second.channels.names) == [
        "the measurement y2"
    ]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder, seen = tmp_path_factory.mktemp("separate"), []
    provision(TWO_LAGS, CASCADE, folder, sensors="1;2", **STREAM)
    with running(
        folder, treat=lambda party, to_server, m: seen.extend([(party, m)] * to_server) or [m]
    ) as rig:
        return rig, list({(party, m.kind, *m.parts): (party, m) for party, m in seen}.values())


@examples(20)
@given(st.randoms(use_true_random=False))
def test_a_damaged_message_at_most_ends_the_session(recorded, dice):
    rig, messages = recorded
    rig.restart_server()
    for party, message in messages:
        parts = list(message.parts)
        if parts and dice.random() < 0.15:
            at = dice.randrange(len(parts))
            parts[at : at + 1] = dice.choice(
                [[], [parts[at][:-1]], [parts[at]] * 2, [flipped(dice, parts[at], 24)]]
            )
        for _, answer in rig.hub.answers(party, b"p", replace(message, parts=parts).pack()):
            assert Message.unpack(answer).kind in (Kind.TELL, Kind.REPLIES, Kind.FORGOTTEN)


def test_the_server_keeps_at_most_a_window_of_a_sensor_that_runs_ahead(recorded):
    rig, messages = recorded
    rig.restart_server()
    for party, message in messages:
        rig.hub.answers(party, b"p", message.pack())
    session = rig.hub._session
    for position in range(3, 3 * WINDOW):
        record = bytes(session.evaluator.record_bytes(0, position) + STAMP_BYTES)
        rig.hub.answers(0, b"p", Message(Kind.RECORDS, session.epoch, position, [record]).pack())
    assert not session.end and WINDOW - 9 < len(session.feeders[0].records) <= WINDOW


@pytest.mark.parametrize(
    "given", ["1", "1;2;3;4", "1;1,2,3", "0;1,2", "1;;2,3", "a;b", "", 3, [[1, 2], []], [[1.5]]]
)
def test_each_output_is_named_once(given):
    assert sensor_groups(" 3, 1 ;2", 3) == sensor_groups([[3, 1], [2]], 3) == [[2, 0], [1]]
    with pytest.raises(InputError, match='as in "1;2,3"'):
        sensor_groups(given, 3)
