"""Commissioning, retuning and recording a rig."""

import csv
import itertools
import json
import os
import random
import resource
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import cipherloop
from cipherloop import InfeasibleError, InputError, Remote, pid, provision
from encrypted_runtime.deployment import retuning
from encrypted_runtime.deployment.bridge import open_bridge
from encrypted_runtime.deployment.retuning import request_retune
from encrypted_runtime.options import Tracing
from tests.network import ServerProcess, Tunnel, relay, wait_until
from tests.rigs import BridgeProcess

HEATER = cipherloop.transfer_function([0.6], [144, 1], dt=1, continuous=True)
RANGES = {"output_range": 40, "input_range": 52, "reference_range": 30, "tolerance": 0.01}
RIG = RANGES | {"operating_point": {"u": 48.4, "y": 50}, "input_min": 0, "input_max": 100}
FLAGS = (
    "--output-range 40 --input-range 52 --operating-point u=48.4,y=50 --input-min 0 --input-max 100"
)


def served(folder, kp, **more):
    provision(HEATER, pid(kp, kp / 100, tt=50, dt=1), folder, **RIG | more)
    return ServerProcess(folder)


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with served(tmp_path_factory.mktemp("rig"), 4, safe_input=0) as server:
        yield server.keys, server.address


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    with served(tmp_path_factory.mktemp("other"), 8, safe_input=5, mode="reencrypt") as server:
        yield server.keys, server.address


def test_tagged_lines_and_the_stored_safe_input(rig):
    with open_bridge(rig[0], Remote(rig[1], rig[0])) as bridge:
        answers = [bridge.answer(line)[0] for line in (b"7:50;50;30", b"8:95", b"9:reset", b"95")]
        assert answers[0].startswith("7:") and answers[0].endswith(";ok")
        assert float(answers[0][2:-3]) == pytest.approx(30, abs=0.01)
        assert answers[1:] == ["8:0;safe", "9:0;safe", "0.0"]
        assert float(bridge.answer(b"50;50;70")[0]) == pytest.approx(70, abs=0.01)


def test_hold_keeps_the_last_input_or_the_reported_one(rig):
    with open_bridge(rig[0], Remote(rig[1], rig[0]), Tracing(safe_input="hold")) as bridge:
        assert bridge.answer(b"1:95;50;12.5")[0] == "1:12.5;safe"
        last = bridge.answer(b"2:49;50;20")[0]
        assert bridge.answer(b"3:oops")[0] == "3" + last[1:].replace("ok", "safe")


def test_hold_stays_within_the_limits_and_starts_at_zero(rig):
    options = {"deadline_s": 1, "safe_input": "hold"}
    with open_bridge(rig[0], Remote(rig[1], rig[0]), Tracing(safe_input="hold")) as bridge:
        assert bridge.answer(b"hello")[0] == "0.0"
    with Tunnel(rig[1]) as tunnel:
        remote = Remote(tunnel.address, rig[0], 0.5)
        with cipherloop.EncryptedController.from_provisioned(
            rig[0], remote, **options
        ) as controller:
            assert controller.step(15, 79) == 100
            tunnel.vanish()
            assert (controller.step(15, 79), bool(controller.fault)) == (100, True)
            controller.reset()
            assert controller.step(15, 79) == 100


def test_a_takeover_outlasts_a_server_that_is_not_up_yet(tmp_path):
    provision(HEATER, pid(4, 0.04, 8, tf=3, dt=1), tmp_path, **RIG, safe_input="hold")
    with ServerProcess(tmp_path) as server, Tunnel() as tunnel:
        remote = Remote(tunnel.address, tmp_path, 0.3)
        with open_bridge(tmp_path, remote, Tracing(deadline_s=0.1)) as bridge:
            bridge.answer(b"55;55;70")
            wait_until(lambda: "did not answer" in (bridge.answer(b"55")[1] or ""))
            tunnel.server = server.address
            wait_until(lambda: bridge.answer(b"0:55")[0].endswith("ok"))
            assert bridge.given == pytest.approx(70, abs=0.01)


def test_a_retune_keeps_the_safe_input_and_needs_limits_that_fit(rig, tmp_path):
    loose = {key: value for key, value in RIG.items() if key not in ("input_min", "input_max")}
    for name, options in (("loose", loose), ("low", RIG | {"input_max": 20}), ("plain", RIG)):
        provision(HEATER, pid(4, 0.04, tt=50, dt=1), tmp_path / name, **options)
    with BridgeProcess(*rig) as bridge:
        heater = Heater(bridge)
        for name, cause in (("loose", "has no limits"), ("low", "would jump"), ("plain", None)):
            refused = pytest.raises(InfeasibleError, match=cause) if cause else nullcontext()
            with ServerProcess(tmp_path / name) as server, refused:
                heater.during(partial(request_retune, rig[0], server.keys, server.address, 60))
        assert bridge.step(0, "95") == (0, "safe")


def test_a_late_input_is_marked_as_held(rig):
    with (
        relay(*rig, lambda data, _: [(0.15, data)]) as address,
        open_bridge(rig[0], Remote(address, rig[0]), Tracing(deadline_s=0.01)) as bridge,
    ):
        assert bridge.answer(b"0:50;50")[0] == "0:0;safe"
        bridge.answer(b"reset")
        assert bridge.answer(b"1:50;50;30")[0] == "1:30;held"


def test_provision_shows_the_certificate_and_what_is_unsafe(cli, write):
    plant = write(
        "plant.toml", "num = [0.6]\nden = [144, 1]\ndelay_s = 16\ncontinuous = true\ndt = 4"
    )
    words = ["provision", plant, write("pi.toml", "kp = 19\nti = 100"), *FLAGS.split(), "-o"]
    outcome = cli(*words, "a")
    assert outcome.status == 0 and "phase margin" in outcome.out
    for warning in ("peak sensitivity", "no anti-windup", "a fault is answered with 48.4"):
        assert outcome.err.count(warning) == 1
    assert json.loads(Path("a/plant/provision.json").read_text())["version"] == 1
    outcome = cli(*words, "b", "--safe-input", "hold", "--anti-windup")
    assert "safe input" not in outcome.err and "no anti-windup" not in outcome.err
    # An older release would ignore the safe input, so it must refuse the folder.
    assert json.loads(Path("b/plant/provision.json").read_text())["version"] == 2
    assert cli(*words, "c", "--safe-input", 101).status == 2
    write("pi.toml", "kp = 40\nti = 100")
    outcome = cli(*words, "c")
    assert (outcome.status, "does not stabilise" in outcome.err) == (1, True)
    assert not Path("c").exists()


def test_a_one_sided_limit_is_a_warning(tmp_path):
    plan = provision(HEATER, pid(4, dt=1), tmp_path, **RANGES, input_min=0)
    assert ["lacks a lower or an upper limit" in note for note in plan.warnings] == [True]


def test_ranges_from_a_scenario(cli, write):
    write("plant.toml", "num = [0.6]\nden = [144, 1]\ncontinuous = true\ndt = 2")
    write("pi.toml", "kp = 4\nti = 100\ntt = 50")
    plant = (
        'file = "plant.toml"\ninput_min = 0\ninput_max = 100\noperating_point = { u = 30, y = 42 }'
    )
    text = f'[plant]\n{plant}\n[controller]\nfile = "pi.toml"\n[run]\nsteps = 400\nreference = 60'
    proposed = cipherloop.load_scenario(write("s.toml", text)).ranges()
    assert [proposed[f"{key}_range"] for key in ("output", "input", "reference")] == [
        [50],
        [70],
        [50],
    ]
    words = ["provision", "plant.toml", "pi.toml", "-o", "rig"]
    outcome = cli(*words)
    assert outcome.status == 2 and "--ranges-from" in outcome.err
    outcome = cli(*words, "--ranges-from", "s.toml", "--output-range", 80)
    stored = json.loads(Path("rig/plant/provision.json").read_text())
    assert "--reference-range 50" in outcome.out and stored["ranges"][:2] == [80, 50]
    assert (stored["operating_point"]["u"], stored["limits"]["high"]) == ([30], [[70]])
    with pytest.raises(InputError, match="nothing moves"):
        cipherloop.load_scenario("s.toml").ranges(reference=42)


def test_wrong_credentials_get_the_safe_input_first(rig, other):
    with BridgeProcess(rig[0], other[1], first="warning") as bridge:
        assert bridge.ask("3:50;50") == "3:0;safe"
        assert bridge.process.wait(60) == 1 and "credentials" in bridge.said.splitlines()[-1]


@pytest.mark.parametrize("options", [Tracing(), Tracing(deadline_s=0.05)])
def test_both_sides_name_the_credentials_of_another_provision(rig, other, options):
    with (
        Tunnel(rig[1]) as tunnel,
        open_bridge(rig[0], Remote(tunnel.address, rig[0], 0.2), options) as bridge,
    ):
        tunnel.server = other[1]
        tunnel.drop()
        wait_until(lambda: "other credentials" in (bridge.answer(b"50")[1] or ""))
    wait_until(lambda: any("its credentials" in log.read_text() for log in other[0].glob("*.log")))


def test_fixed_widths_and_line_ends(rig, cli):
    with BridgeProcess(*rig, "--width", 48, "--line-end", "crlf") as bridge:
        assert [bridge.ask(line) for line in ("95", "1:95")] == [
            a.ljust(46) + "\r" for a in ("0.0", "1:0;safe")
        ]
    outcome = cli("bridge", rig[0], "--remote", rig[1], "--width", 8)
    assert outcome.status == 2 and "Give that width" in outcome.err


class Heater:
    """At rest at 30%, which is not where its model was taken; then on its way to 55 degrees."""

    def __init__(self, bridge):
        self.bridge, self.y, self.inputs, self.statuses = bridge, 50.0, [30.0], []
        self.step(";50;30")

    def step(self, more=";55"):
        u, status = self.bridge.step(len(self.inputs), f"{self.y}{more}")
        self.y += (0.6 * (u - 30) - (self.y - 50)) / 144
        self.inputs.append(u)
        self.statuses.append(status)

    def during(self, job):
        with ThreadPoolExecutor() as pool:
            future = pool.submit(job)
            while not future.done():
                self.step()
                time.sleep(0.01)
        return future.result()


@pytest.mark.parametrize("more", [[], ["--deadline", 0.005]])
def test_a_running_bridge_is_retuned_or_carries_on(rig, other, tmp_path, more):
    shutil.copytree(other[0] / "plant", tmp_path / "damaged")
    (tmp_path / "damaged/secret-key.seal").write_bytes(b"")
    provision(HEATER, pid(8, 0.08, dt=1), tmp_path / "narrow", **RIG | {"reference_range": 1})
    with (
        ServerProcess(tmp_path / "narrow") as narrow,
        BridgeProcess(*rig, "--out", tmp_path / "log", *more) as bridge,
    ):
        heater = Heater(bridge)
        for folder, address, cause in [
            (tmp_path / "damaged", other[1], "damaged"),
            (other[0], rig[1], "credentials"),
            (narrow.keys, narrow.address, "the reference r1 is 5"),
        ]:
            with pytest.raises(
                InfeasibleError, match=f"{cause}.*The running controller carries on"
            ):
                heater.during(lambda f=folder, a=address: request_retune(rig[0], f, a, 60))
        heater.during(lambda: request_retune(rig[0], other[0], other[1], 60))
        heater.step()
        # With either gains, and the set-point's own step apart, u moves by under 0.5 a step.
        assert np.sort(np.abs(np.diff(heater.inputs)))[-2] < 2 and "safe" not in heater.statuses
        assert bridge.step(0, "95") == (5, "safe")
        heater.during(lambda: request_retune(other[0], rig[0], rig[1], 60))
        assert bridge.step(0, "95") == (0, "safe") and bridge.end() == 0
    summary = json.loads((tmp_path / "log/summary.json").read_text())
    assert sum("was not taken" in note for note in summary["warnings"]) == 3
    assert len(summary["retunes"]) == 2 and not list(rig[0].glob("plant/retune*"))


def test_retune_needs_a_bridge_a_server_and_a_line(rig, other, cli, monkeypatch):
    monkeypatch.setattr(retuning, "_NOTICED_S", 0.2)
    words = ["retune", rig[0], other[0], "--remote"]
    outcome = cli(*words, other[1])
    assert outcome.status == 1 and "no bridge runs" in outcome.err
    assert cli("retune", rig[0], "nowhere", "--remote", other[1]).status == 2
    monkeypatch.setattr(retuning, "_NOTICED_S", 10)
    with BridgeProcess(*rig, "--timeout", 0.5) as bridge, Tunnel() as away:
        assert "did not answer" in cli(*words, away.address).err
        assert "sent no good line" in cli(*words, other[1], "--wait", 0.5).err
        for line in (f"retune {other[0]}", f"1:{other[0]}/plant", "95"):
            assert bridge.ask(line) in ("0.0", "1:0;safe")


def rows_of(folder):
    return list(csv.DictReader((folder / "trajectory.csv").read_text().splitlines()))


def test_the_record(rig, tmp_path, cli):
    (tmp_path / "trajectory.csv").write_text("an earlier run")
    with BridgeProcess(*rig, "--out", tmp_path) as bridge:
        answers = [bridge.ask(line) for line in ("<banner>", "50;52;30", "50.5", "95")]
        assert "another bridge" in cli("bridge", rig[0], "--remote", rig[1], "--out", tmp_path).err
        bridge.process.send_signal(signal.SIGTERM)
        assert bridge.process.wait(60) == 130
    assert (tmp_path / "earlier-1/trajectory.csv").read_text() == "an earlier run"
    rows, summary = rows_of(tmp_path), json.loads((tmp_path / "summary.json").read_text())
    assert [float(row["u1"]) for row in rows] == pytest.approx(list(map(float, answers)), abs=1e-6)
    assert [row["applied1"] for row in rows] == ["nan", "30.0", "nan", "nan"]
    assert [(row["y1"], row["r1"], row["status"]) for row in rows] == [
        ("nan", "50.0", "safe"),
        ("50.0", "52.0", "ok"),
        ("50.5", "52.0", "ok"),
        ("95.0", "52.0", "safe"),
    ]
    assert (summary["lines"], summary["faults"], summary["held_steps"]) == (4, 2, 0)
    assert summary["latency_ms"]["median"] > 0 and summary["listed_faults"][1]["line"] == 4
    report = (tmp_path / "report.html").read_text()
    assert "2 of 4 lines met a fault" in report and "&lt;banner&gt;" in report


def test_rows_reach_the_disk_with_no_further_line(rig, tmp_path):
    with BridgeProcess(*rig, "--out", tmp_path) as bridge:
        for tag in range(5):
            bridge.step(tag, "50")
        wait_until(lambda: len(rows_of(tmp_path)) == 5)
    assert rows_of(tmp_path)[-1]["status"] == "ok"


@pytest.mark.slow
def test_a_full_disk_never_stops_the_control(rig, tmp_path):
    with BridgeProcess(*rig, "--out", tmp_path) as bridge:
        # Above a ciphertext, as SEAL's scratch files count too.
        resource.prlimit(bridge.process.pid, resource.RLIMIT_FSIZE, (70_000, 70_000))
        for tag in itertools.count():
            assert bridge.step(tag, f"{50 + 1e-3 * np.sin(tag)}")[1] == "ok"
            if tag % 100 == 0 and "its record has ended" in bridge.said:
                break
        assert bridge.step(0, "50")[1] == "ok" and bridge.end() == 1
        assert "the record is incomplete" in bridge.said
    assert rows_of(tmp_path)[-1]["status"] == "ok"
    assert json.loads((tmp_path / "summary.json").read_text())["lines"] == tag + 2


def test_a_terminal_gets_a_status_line(rig):
    near, far = os.openpty()
    with BridgeProcess(*rig, first=None, stderr=far) as bridge:
        bridge.ask("95")
        assert bridge.end() == 0
    shown = os.read(near, 4096).decode()
    os.close(near), os.close(far)
    assert "lines/s, latency" in shown and "1 faults" in shown


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["--deadline", 0.5]])
def test_200000_lines_in_flat_memory(tmp_path, more):
    lines, dice, memory, faults = 200_000, random.Random(0), [], 0
    with (
        served(tmp_path, 4, safe_input=0) as server,
        BridgeProcess(
            tmp_path, server.address, "--out", tmp_path / "log", "--timeout", 1, *more
        ) as bridge,
    ):
        y, restart = 50.0, None
        for tag in range(lines):
            if tag % 40_000 == 30_000:
                server.kill()
                restart = threading.Thread(target=server.start)
                restart.start()
            bad = dice.random() < 0.005
            u, status = bridge.step(
                tag, dice.choice(["", "x", "999", "1;2;3;4"]) if bad else f"{y};55"
            )
            assert 0 <= u <= 100 and (status == "safe") >= bad
            y, faults = y + (0.6 * (u - 48.4) - (y - 50)) / 144, faults + (status == "safe")
            if tag % 20_000 == 19_999:
                memory.append(int(Path(f"/proc/{bridge.process.pid}/statm").read_text().split()[1]))
        restart.join()
        assert bridge.end() == 0 and bridge.process.stdout.read() == b""
    print(f"resident MB: {[round(pages * 4096e-6, 1) for pages in memory]}; {faults} safe answers")
    assert y == pytest.approx(55, abs=1) and max(memory[2:]) - max(memory[:2]) < 1000
    summary = json.loads((tmp_path / "log/summary.json").read_text())
    assert (summary["lines"], summary["safe_steps"], len(rows_of(tmp_path / "log"))) == (
        lines,
        faults,
        lines,
    )
