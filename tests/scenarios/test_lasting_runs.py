"""A run's files, when it is ended from outside or the disk fills."""

import json
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import plants
import scenarios
from encrypted_runtime import RunStoppedError, simulate
from encrypted_runtime.plant_side.stepper import EncryptedStepper
from encrypted_runtime.simulation import row_memory
from synthesis import pid, save_controller
from tests.network import COMMAND, ENVIRONMENT, wait_until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals and limits")
LAG, PI = plants.state_space(0.8, 0.2, 1, dt=0.01), pid(1, 10, dt=0.01)
SCENARIO = """
plant = { model = "dc-motor", dt = 0.01 }
controller.pid = { kp = 5, ki = 20 }
run = { steps = %d, reference = 1 }
"""
FILES = {"trajectory.csv", "summary.json", "run.png", "report.html"}


def started(write, folder, steps, *more, **options):
    words = ["run", write("s.toml", SCENARIO % steps), "--out", folder, *more]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, words)], env=ENVIRONMENT, **pipes, **options)


def rows(folder):
    """The times in the CSV, which must be whole rows of consecutive steps."""
    text = (folder / "trajectory.csv").read_text()
    table = np.array([line.split(",") for line in text.splitlines()[1:]], float).reshape(-1, 5)
    assert text.endswith("\n")
    assert np.array_equal(table[:, 0], 0.01 * np.arange(len(table)))
    return table[:, 0]


def under_way(folder):
    wait_until(
        lambda: (
            (folder / "trajectory.csv").exists()
            and (folder / "trajectory.csv").stat().st_size > 2000
        )
    )


@pytest.mark.parametrize("name", ["SIGTERM", pytest.param("SIGHUP", marks=pytest.mark.slow)])
def test_a_signal_ends_a_run_as_ctrl_c_does(write, tmp_path, name):
    folder = tmp_path / "o"
    with started(write, folder, 10**7) as process:
        under_way(folder)
        if name == "SIGHUP":
            process.stdout.close()
            process.stderr.close()
        process.send_signal(getattr(signal, name))
        assert process.wait(120) == 130
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["steps"] == len(rows(folder)) > 0
    assert {path.name for path in folder.iterdir()} == FILES


@pytest.mark.parametrize("kills", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_sigkill_leaves_whole_rows_and_nothing_of_an_earlier_run(cli, write, tmp_path, kills):
    dice = random.Random(0)
    assert cli("run", "dc-motor", "--out", tmp_path / "0").status == 0
    for count in range(kills):
        folder = tmp_path / str(count)
        with started(write, folder, 10**6, "--realtime") as process:
            wait_until(lambda at=folder: not (at / "integer-controller.json").exists())
            under_way(folder)
            delay = dice.uniform(0, 8 if kills > 1 else 1)
            time.sleep(delay)
            process.kill()
        assert rows(folder)[-1] > delay - 5
        assert [path.name for path in folder.iterdir()] == ["trajectory.csv"]


@pytest.mark.parametrize("steps", [50, pytest.param(10**5, marks=pytest.mark.slow)])
def test_a_full_disk(cli, write, tmp_path, steps):
    import resource

    folder = tmp_path / "o"
    assert cli("run", "dc-motor", "--out", folder).status == 0
    earlier = {path.read_bytes() for path in folder.iterdir()}
    # Enough for a ciphertext, but not for the report or a long trajectory.
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))}
    with started(write, folder, steps, **limit) as process:
        out, err = process.communicate(timeout=120)
    assert process.returncode == 1
    assert "largest error" in out
    assert "Make room" in err and "Traceback" not in err
    assert len(rows(folder)) > 0
    assert not earlier & {path.read_bytes() for path in folder.iterdir()}


def test_a_controller_that_the_run_reads_stays(cli, write):
    assert cli("run", "dc-motor", "--out", ".").status == 0
    text = 'plant.model = "dc-motor"\ncontroller.file = "integer-controller.json"\nrun.steps = 5'
    assert cli("run", write("s.toml", text), "--out", ".").status == 0
    assert Path("integer-controller.json").exists()


def test_a_run_stops_at_the_first_step_that_breaks_its_bound(monkeypatch):
    advance = EncryptedStepper.advance
    monkeypatch.setattr(
        EncryptedStepper, "advance", lambda s, *a: advance(s, *a) + 0.01 * (s.steps > 7)
    )
    with pytest.raises(RunStoppedError, match=r"step 7: the error in u.*broke its bound") as stop:
        simulate(LAG, PI, steps=1000, reference=1)
    assert stop.value.run.steps == 8


def test_a_streamed_run_keeps_an_outline_and_its_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(row_memory, "OUTLINE_ROWS", 64)
    path = tmp_path / "long.csv"
    run = simulate(LAG, PI, steps=1001, reference={3: 1}, sensor_noise=0.1, trajectory_file=path)
    table = np.genfromtxt(path, delimiter=",", names=True)
    assert len(run.t) == len(run.encrypted.u) <= 66 < len(table) == run.steps
    assert (run.encrypted.u.max(), run.t[-1]) == (table["u1"].max(), table["t"][-1])
    assert run.max_input_error == np.abs(table["u1"] - table["u1_plain"]).max()
    scenarios.save_run(run, tmp_path / "o")
    assert (tmp_path / "o/trajectory.csv").read_bytes() == path.read_bytes()
    simulate(LAG, PI, steps=3, trajectory_file=path)
    with pytest.raises(plants.InputError, match="has changed"):
        scenarios.save_run(run, tmp_path / "o")


def test_a_controller_that_no_run_wrote_stays(tmp_path):
    save_controller(pid(2, 3, dt=0.01), tmp_path / "integer-controller.json")
    scenarios.save_run(simulate(LAG, PI, steps=3), tmp_path)
    assert (tmp_path / "integer-controller.json").exists()


@given(st.lists(st.integers(0, 30_000), min_size=1, max_size=6))
def test_an_outline_keeps_each_extreme_near_its_step(lengths):
    values = np.random.default_rng(0).normal(size=(sum(lengths) + 1, 2))
    outline = row_memory.Outline(2)
    for part in np.split(values, np.cumsum(lengths)):
        outline.add(part)
    kept, steps = outline.kept()
    at = kept.argmax(axis=0) if steps is None else steps[kept.argmax(axis=0)]
    assert len(kept) <= row_memory.OUTLINE_ROWS + 2
    assert np.array_equal(np.ptp(kept, axis=0), np.ptp(values, axis=0))
    assert np.abs(at - values.argmax(axis=0)).max() <= 4 * len(values) / row_memory.OUTLINE_ROWS
