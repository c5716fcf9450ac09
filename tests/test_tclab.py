"""The TCLab's own simulator, under the guide's commands and through a takeover and a retune."""

import json
import os
import random
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import tclab

import cipherloop
from tests.network import COMMAND, ENVIRONMENT, ServerProcess
from tests.rigs import BridgeProcess
from tests.test_docs import BLOCK, ROOT

PERIOD_S, MANUAL = 2, 48
# TCLabModel adds Gaussian noise to the temperature, and rounds the sum down to a whole quantum.
NOISE, QUANTUM, DEVIATIONS = 0.043, 0.3223, 5
# The rest point of its equations: heater 2 passes on a sixth of heater 1's rise.
STEADY = 21 + MANUAL * (200 / 5720) / (1 / 20 + (5 / 6) / 100)
TOLERANCE = 0.01
# A bump may take as many steps to show as a controller remembers.
WATCHED_STEPS = 20


@pytest.fixture(autouse=True)
def seeded_noise():
    """The simulator draws from Python's global generator."""
    before = random.getstate()
    random.seed(1)
    yield
    random.setstate(before)


def test_the_guide_reaches_a_retuned_loop_and_its_report(cli, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    page, session, addresses = (ROOT / "docs/tclab.md").read_text(), {}, {}
    with ExitStack() as running:
        running.callback(_end_processes, session)
        for name, language, text in BLOCK.findall(page):
            for written, free in addresses.items():
                text = text.replace(written, free)
            if name:
                Path(name).write_text(text)
            elif language == "python":
                exec(text, session)
            else:
                for line in text.splitlines():
                    match shlex.split(line):
                        case ["cipherloop", "serve", "--keys", keys, "--listen", written]:
                            assert Path(keys).name == "server"
                            server = running.enter_context(ServerProcess(Path(keys).parent))
                            addresses[written] = server.address
                        case program, *words:
                            outcome = cli(*words)
                            assert (program, outcome.status) == ("cipherloop", 0), outcome.err
                            assert "warning" not in outcome.out + outcome.err
        assert (session["retune"].returncode, session["bridge"].returncode) == (0, 0)

    assert session["fit"] == pytest.approx([21, 0.6, 142, 18], rel=0.03)
    assert session["taken_over"][0] == pytest.approx(48.01, abs=0.05)
    assert session["lab"].Q1() == 0

    summary = json.loads(Path("tclab-record/summary.json").read_text())
    assert (summary["faults"], summary["warnings"]) == (0, [])
    assert summary["ok_steps"] == next(session["tags"])
    assert [Path(each["folder"]).parent.name for each in summary["retunes"]] == ["brisk"]
    assert "Retuned to" in Path("tclab-record/report.html").read_text()

    rows = np.genfromtxt("tclab-record/trajectory.csv", delimiter=",", names=True)
    gentle, brisk = (rows["y1"][rows["r1"] == r] - r for r in (55, 60))
    assert max(abs(gentle[-1]), abs(brisk[-1])) < 2 * QUANTUM
    assert 0 < np.argmax(brisk > -0.5) < np.argmax(gentle > -0.5) / 2


def _end_processes(session):
    for each in session.values():
        if isinstance(each, subprocess.Popen):
            with each:
                each.kill()


PI = [{"kp": 2.4, "ti": 142, "tt": 60}, {"kp": 6, "ti": 80, "tt": 40}]
PID = [PI[0] | {"td": 3, "N": 1}, PI[1] | {"td": 4, "N": 1}]
SET_UPS = {
    "pi": (PI, "recursive"),
    "converted-pid": (PID, "recursive"),
    "reencrypted-pid": (PID, "reencrypt"),
}


class Heater:
    """A simulator that has been held at the manual input until steady, with its history."""

    def __init__(self):
        self.lab, self.errors, self.inputs = tclab.TCLabModel(synced=False), [], [MANUAL]
        self.lab.update(0)
        self.lab.Q1(MANUAL)
        self.lab.update(3000)

    def control(self, bridge, reference=STEADY):
        """Only the first line reports the applied input."""
        self.lab.update(self.lab.tlast + PERIOD_S)
        y, tag = self.lab.T1, len(self.errors)
        u, status = bridge.step(tag, f"{y:.4f};{reference:.4f}" + f";{MANUAL}" * (tag == 0))
        assert status in ("ok", "held"), bridge.said
        self.errors.append(y - reference)
        self.inputs.append(self.lab.Q1(u))

    def movements(self, start):
        """How far each watched input from this step on is from the last input before them."""
        return abs(np.subtract(self.inputs[start + 1 :][:WATCHED_STEPS], self.inputs[start]))


def explained(controller, low, high):
    """The most that `u` can move in 1, 2, ... steps, while `y - r` stays from `low` to `high`.

    The movement in n steps weighs past errors by the impulse response less itself n steps later.
    """
    c, x, impulse = controller, controller.G, [controller.J.item()]
    for _ in range(500):
        impulse.append((c.H @ x).item())
        x = c.F @ x
    most = []
    for n in range(1, WATCHED_STEPS + 1):
        weights = impulse - np.pad(impulse[:-n], (n, 0))
        extremes = np.sort([low * weights, high * weights], axis=0).sum(axis=1)
        most.append(abs(extremes).max())
    # Both ends of a movement have the error of encryption.
    return np.array(most) + 2 * TOLERANCE


def provisioned(cli, write, name, gains, mode):
    """The controller that will run."""
    model = {"num": [0.6], "den": [142, 1], "delay_s": 18, "continuous": True, "dt": PERIOD_S}
    plant, controller = write("model.json", model), write(f"{name}.json", gains | {"dt": PERIOD_S})
    if mode == "recursive" and "td" in gains:
        original, controller = controller, f"{name}-integer.json"
        assert cli("convert", plant, original, "-o", controller).status == 0
    options = (
        f"--mode {mode} --tolerance {TOLERANCE} --operating-point u=0,y=21 --safe-input 0 "
        "--input-min 0 --input-max 100 --output-range 100 --reference-range 100 --input-range 100"
    )
    outcome = cli("provision", plant, controller, "-o", name, *options.split())
    assert outcome.status == 0, outcome.err
    return cipherloop.load_controller(controller)


@pytest.mark.parametrize(
    ("set_up", "deadline"),
    [
        pytest.param(name, deadline, marks=[pytest.mark.slow] * (name != "pi" or deadline))
        for name in SET_UPS
        for deadline in (False, True)
    ],
)
def test_a_takeover_and_a_retune_move_u_only_as_the_noise_does(cli, write, set_up, deadline):
    (old_gains, new_gains), mode = SET_UPS[set_up]
    old = provisioned(cli, write, "old", old_gains, mode)
    new = provisioned(cli, write, "new", new_gains, mode)
    heater, options = Heater(), ["--out", "record", *["--deadline", 1] * deadline]
    with (
        ServerProcess(Path("old")) as first,
        ServerProcess(Path("new")) as second,
        BridgeProcess(Path("old"), first.address, *options) as bridge,
    ):
        for _ in range(200):
            heater.control(bridge)
        words = [*COMMAND, "retune", "old/plant", "new/plant", "--remote", second.address]
        with subprocess.Popen(words, env=ENVIRONMENT) as retune:
            while retune.poll() is None:
                heater.control(bridge)
                time.sleep(0.02)
        assert retune.returncode == 0, bridge.said
        first.kill()
        for _ in range(WATCHED_STEPS):
            heater.control(bridge)
        heater.control(bridge, STEADY + 3)
        assert bridge.end() == 0

    (change,) = json.loads(Path("record/summary.json").read_text())["retunes"]
    noise = (-QUANTUM - DEVIATIONS * NOISE, DEVIATIONS * NOISE)
    for controller, start in ((old, 0), (new, change["line"] - 1)):
        moved, seen = heater.movements(start), heater.errors[: start + WATCHED_STEPS]
        # The readings that really came explain less than the worst that the sensor can give.
        by_readings = explained(controller, min(seen), max(seen))
        by_sensor = explained(controller, *noise)
        print(
            f"from step {start}, in 1 and in {WATCHED_STEPS} steps: moved {moved[0]:.3f} and "
            f"{moved.max():.3f}, readings explain {by_readings[[0, -1]].round(3)}, "
            f"the sensor {by_sensor[[0, -1]].round(3)}"
        )
        assert (moved <= by_sensor).all()
        assert (moved <= by_readings).all()

    # The new gains are in control: they, and not the old gains, answer a step of the reference.
    kick, unsure = heater.inputs[-1] - heater.inputs[-2], by_readings[0]
    assert abs(kick - 3 * new.Q.item()) <= unsure < abs(kick - 3 * old.Q.item())
