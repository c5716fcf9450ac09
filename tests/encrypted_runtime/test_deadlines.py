"""Real links that the plant does not wait for, and those that it does.

How long anything takes is left to the slow trial: these hold however busy the machine is.
"""

import json
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import cipherloop
from cipherloop import EncryptedController, InputError, LinkError, RangeError, Remote, simulate
from encrypted_runtime.deployment.bridge import open_bridge
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.network.trace import parse_trace
from encrypted_runtime.options import Tracing
from encrypted_runtime.plant_side import paced
from tests.network import COMMAND, ENVIRONMENT, ServerProcess, Tunnel, relay, wait_until

LAG, PI = cipherloop.state_space(0.95, 0.05, 1, dt=0.02), cipherloop.pid(1, 3, tt=0.5, dt=0.02)
RANGES = {"output_range": 3, "input_range": 5, "reference_range": 1}
LIMITED = RANGES | {"input_saturation": 5, "tolerance": 1e-3}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    cipherloop.provision(LAG, PI, folder, **LIMITED)
    with ServerProcess(folder) as server:
        yield folder, server.address


def slow(round_trip_s):
    return lambda data, to_server: [(round_trip_s / 2, data)]


def drive(step, steps, x=0.0):
    ys, beat = [], time.perf_counter()
    for _ in range(steps):
        time.sleep(max(beat - time.perf_counter(), 0))
        ys.append(x)
        x, beat = 0.95 * x + 0.05 * step(x), beat + 0.02
    return np.array(ys)


def replayed(trace, steps, controller=PI, mode="recursive", **network):
    options = {"steps": steps, "reference": 1, "input_saturation": 5, "mode": mode}
    try:
        return simulate(LAG, controller, network={"trace": trace, **network}, **options)
    except cipherloop.RunStoppedError as error:
        return error.run


@pytest.mark.parametrize(
    ("round_trip_s", "options"),
    [
        (0.06, {}),
        (0.06, {"on_missing": "zero", "monitor": False, "rekey_every": 20}),
        (0.002, {"mode": "reencrypt"}),
    ],
)
def test_your_own_loop_is_what_its_trace_replays(rig, tmp_path, round_trip_s, options):
    trace, ages = tmp_path / "delays.csv", []
    with relay(*rig, slow(round_trip_s)) as address:
        paced_by = {"remote": Remote(address, rig[0]), "deadline_s": 0.01, "delays_file": trace}
        with EncryptedController(LAG, PI, **LIMITED, **paced_by, **options) as controller:
            ys = drive(lambda y: (controller.step(y, 1).item(), ages.append(controller.age))[0], 50)
    same = {key: options[key] for key in ("mode", "on_missing") if key in options}
    replay = replayed(trace, 50, **same)
    assert replay.age.tolist() == ages and max(ages) >= 2 * (round_trip_s > 0.02)
    assert ys == pytest.approx(replay.plain.y[:, 0], abs=1e-3) and ys[-1] > 0.2


def bridged(rig, folder, steps):
    """The outputs of a 50 Hz rig over a round trip of 60 ms, and how long each answer took."""
    with relay(*rig, slow(0.06)) as address:
        words = [
            "bridge",
            rig[0] / "plant",
            "--remote",
            address,
            "--deadline",
            0.01,
            "--out",
            folder,
        ]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(
            [*COMMAND, *map(str, words)], text=True, env=ENVIRONMENT, **pipes
        ) as bridge:
            assert "ready" in bridge.stderr.readline()
            waits = []

            def step(y):
                start = time.perf_counter()
                print(f"{y};1", file=bridge.stdin, flush=True)
                answer = float(bridge.stdout.readline())
                waits.append(time.perf_counter() - start)
                return answer

            ys = drive(step, steps)
    assert ys == pytest.approx(replayed(folder / "delays.csv", steps).plain.y[:, 0], abs=1e-3)
    return ys, waits


def test_the_bridge_records_a_trace_that_replays(rig, tmp_path):
    bridged(rig, tmp_path, 40)
    assert np.median(parse_trace((tmp_path / "delays.csv").read_bytes())) > 0.05


@pytest.mark.slow
def test_a_rig_at_50_hz_settles_over_a_link_of_60_ms(rig, tmp_path):
    ys, waits = bridged(rig, tmp_path, 500)
    print(f"answers took {1e3 * np.median(waits):.1f} ms, and at most {1e3 * max(waits):.1f}")
    assert ys[-50:] == pytest.approx(1, abs=0.01)


def test_a_silent_link_gives_held_then_safe_inputs_and_recovers(rig, monkeypatch):
    monkeypatch.setattr(paced, "MAX_DELAY_PERIODS", 5)
    cut, steps_sent = threading.Event(), set()

    def treat(data, to_server):
        message = Message.unpack(data)
        if cut.is_set() and message.kind == Kind.STEP and message.parts:
            steps_sent.add(message.parts[0])
        return [] if cut.is_set() else [(0, data)]

    def until(done):
        for _ in range(3000):
            if done(u := controller.step(0, 1).item()):
                return u
        raise AssertionError("it never happened")

    with relay(*rig, treat) as address:
        remote, options = Remote(address, rig[0], 1), {"deadline_s": 0.01, "safe_input": -2}
        with EncryptedController.from_provisioned(rig[0], remote, **options) as controller:
            last = until(lambda _: controller.age == 0)
            cut.set()
            assert (controller.step(0, 1).item(), controller.age, controller.fault) == (
                last,
                1,
                None,
            )
            assert until(lambda u: u != last) == -2 and "timeout of 1 s" in controller.fault
            assert len(steps_sent) <= 5
            cut.clear()
            # The samples that it missed did not wind it up.
            assert last < until(lambda u: u != -2) < last + 0.4 and controller.fault is None


def test_an_input_from_before_a_pause_or_a_fault_never_comes_back(rig):
    with relay(*rig, slow(0.2)) as address:
        options = Tracing(deadline_s=0.002, safe_input=-2, on_missing="zero")
        with open_bridge(rig[0], Remote(address, rig[0], 1), options) as bridge:
            assert bridge.answer(b"0:0;1")[0] == "0:-2;safe"
            for interruption in (lambda: bridge.answer(b"9"), lambda: time.sleep(1.3)):
                wait_until(lambda: float(bridge.answer(b"0;1")[0]) > 0)
                interruption()
                assert bridge.answer(b"1:0;1")[0] == "1:-2;safe"


def test_the_safe_input_is_not_slowed_by_a_rate_limit_at_the_start(tmp_path):
    about = {"operating_point": {"u": 3}, "input_rate_limit": 1, "safe_input": 0}
    cipherloop.provision(LAG, PI, tmp_path, **LIMITED, **about)
    with Tunnel() as away:
        options = {"wait": False, "deadline_s": 0.002}
        with EncryptedController.from_provisioned(
            tmp_path, Remote(away.address, tmp_path, 1), **options
        ) as c:
            assert c.step(0) == 0


def test_a_run_whose_server_goes_for_good_fails(rig):
    def treat(data, to_server):
        return [] if 10 < Message.unpack(data).step < 2**62 else [(0, data)]

    with (
        relay(*rig, treat) as address,
        pytest.raises(cipherloop.RunStoppedError, match="the link failed"),
    ):
        simulate(LAG, PI, steps=20, reference=1, remote=Remote(address, rig[0]), deadline_s=0.01)


def test_samples_off_the_beat_keep_their_measured_delays(rig, tmp_path):
    with relay(*rig, slow(0.06)) as address:
        options = {"deadline_s": 0.01, "delays_file": tmp_path / "delays.csv"}
        with EncryptedController.from_provisioned(rig[0], address, **options) as controller:
            for _ in range(8):
                controller.step(0)
                time.sleep(0.1)
    assert "made for a period of 20 ms" in " ".join(controller.warnings)
    assert parse_trace((tmp_path / "delays.csv").read_bytes())[-3:].min() > 0.06


def test_one_stall_is_held_against_an_unstable_plant(rig):
    def treat(data, to_server):
        message = Message.unpack(data)
        return [(0.5 * ((message.kind, message.step) == (Kind.RESULT, 5)), data)]

    plant, controller = cipherloop.state_space(1.05, 0.1, 1, dt=0.01), cipherloop.pid(2, 5, dt=0.01)
    with relay(*rig, treat) as address:
        run = simulate(plant, controller, steps=200, reference=1, remote=Remote(address, rig[0]))
    assert "only because it waited" in run.warnings[0]


def test_a_refused_reply_is_raised_and_never_applied(rig):
    forging = threading.Event()

    def treat(data, to_server):
        message = Message.unpack(data)
        if forging.is_set() and message.kind == Kind.RESULT:
            data = Message(Kind.RESULT, message.epoch, message.step, [b"noise"]).pack()
        return [(0, data)]

    with (
        relay(*rig, treat) as address,
        EncryptedController.from_provisioned(rig[0], address, deadline_s=0.02) as controller,
    ):
        with pytest.raises(RangeError, match="y1 is 9"):
            controller.step(9, 1)
        forging.set()
        with pytest.raises(LinkError, match="reply was not used"):
            for _ in range(1000):
                assert controller.step(0, 1) == 0
        forging.clear()
        controller.resume()
        assert any(controller.step(0, 1) > 0.9 for _ in range(1000))


def test_a_set_up_that_cannot_keep_its_period_says_so_at_the_start(rig):
    with relay(*rig, slow(0.06)) as address:
        options = {"remote": Remote(address, rig[0]), "deadline_s": 0.01, "mode": "reencrypt"}
        with pytest.raises(LinkError, match="cannot step faster than its round trip"):
            EncryptedController(LAG, PI, **RANGES, **options)
        with pytest.raises(LinkError, match="cannot step faster than its round trip"):
            simulate(LAG, PI, steps=5, **options)


def test_a_narrow_or_a_very_long_link_is_found_at_the_start(rig):
    with Tunnel(rig[1], rate=5e5) as tunnel:
        options = {"remote": Remote(tunnel.address, rig[0]), "deadline_s": 0.01}
        with pytest.raises(LinkError, match="cannot step faster than its round trip"):
            EncryptedController(LAG, PI, mode="reencrypt", **RANGES, **options)
        with EncryptedController(LAG, PI, **RANGES, **options) as controller:
            assert "more bandwidth" in " ".join(controller.warnings)
    quick = cipherloop.state_space(0.95, 0.05, 1, dt=1e-4), cipherloop.pid(1, dt=1e-4)
    with relay(*rig, slow(0.03)) as address, pytest.raises(LinkError, match="at most 200 steps"):
        simulate(*quick, steps=5, remote=Remote(address, rig[0]), deadline_s=5e-5)


def test_what_a_deadline_cannot_be_given_to(rig):
    remote = Remote(rig[1], rig[0])
    with pytest.raises(InputError, match="up to one period"):
        EncryptedController.from_provisioned(rig[0], remote, deadline_s=10)
    with pytest.raises(InputError, match="depends on the same step"):
        plant = cipherloop.state_space(0.9, 0.1, 1, 0.1, dt=0.02)
        simulate(plant, PI, steps=5, remote=remote, deadline_s=0.01)


TIGHT = """
plant = { file = "plant.toml" }
controller = { pid = { kp = 7, ki = 20 } }
run = { steps = 20, reference = 1 }
"""


def test_a_plant_that_only_survived_by_waiting_is_not_green(rig, cli, write):
    write("plant.toml", "A = 0.9\nB = 0.1\nC = 1\ndt = 0.01")
    with relay(*rig, slow(0.04)) as address:
        words = ["run", write("tight.toml", TIGHT), "--remote", address, "--keys", rig[0]]
        for more, status in ((["--realtime"], 1), ([], 0)):
            outcome = cli(*words, *more)
            assert outcome.status == status and "this machine" not in outcome.err
            first = outcome.err.splitlines()[0]
            assert "survived only because it waited" in first and address in first
            assert "radius is 1." in first
            verdict = Path("out/tight/report.html").read_text().split('class="verdict ')[1]
            assert verdict.startswith('bad"><strong>The plant survived only because it waited')
        assert len(parse_trace(Path("out/tight/delays.csv").read_bytes())) == 20
        outcome = cli(*words, "--deadline", 0.005)
        assert outcome.status == 1 and "not stable on this network" in outcome.err


def test_your_own_loop_is_told_when_the_link_is_too_slow_for_it(rig, caplog):
    plant, tight = cipherloop.state_space(0.9, 0.1, 1, dt=0.01), cipherloop.pid(7, 20, dt=0.01)
    with relay(*rig, slow(0.04)) as address:
        for deadline_s, steps in ((0.005, 0), (None, 8)):
            link = {"remote": Remote(address, rig[0]), "deadline_s": deadline_s}
            with EncryptedController(plant, tight, **RANGES, **link) as controller:
                for _ in range(steps):
                    controller.step(0)
                assert any("a real plant may fall" in note for note in controller.warnings)
    assert caplog.text.count("a real plant may fall") == 2


def test_a_run_against_a_deadline(rig, cli, write):
    write("plant.toml", "A = 0.95\nB = 0.05\nC = 1\ndt = 0.02")
    text = TIGHT.replace("kp = 7, ki = 20", "kp = 1, ki = 3")
    with relay(*rig, slow(0.06)) as address:
        link = ["--remote", address, "--keys", rig[0], "--deadline", 0.01]
        outcome = cli("run", write("real.toml", text), *link)
    assert outcome.status == 0, outcome.err
    summary = json.loads(Path("out/real/summary.json").read_text())
    assert summary["network"]["delay_s"] > 0.05 and summary["input_error_bound"] is None
    again = write("again.toml", text + '\n[network]\ntrace = "out/real/delays.csv"')
    assert cli("run", again).status == 0
    real, replay = (
        np.loadtxt(f"out/{n}/trajectory.csv", delimiter=",", skiprows=1) for n in ("real", "again")
    )
    assert real == pytest.approx(replay, abs=2 * summary["tolerance"])
