import csv
import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import scenarios
from tests.network import ENVIRONMENT

SCENARIO = """
plant = { file = "lag.json", sensor_noise = 0.01 }
controller.pid = { kp = 1, ki = 2 }
run = { steps = 60, reference = 1 }
[sweep]
run.seed = [1, 2]
"""
GRID = {"scheme": ["ckks", "bfv"], "tolerance": [1e-2, 1e-5, 1e-18], "plant.dt": [0.05, 0.1]}
NOISY = ("max_input_error", "max_output_gap", "step_ms", "latency_ms", "bytes_per_step")


def steady(rows):
    return [{key: value for key, value in row.items() if key not in NOISY} for row in rows]


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenario")
    (folder / "lag.json").write_text('{"num": [1], "den": [1, 1], "continuous": true}')
    (folder / "s.toml").write_text(SCENARIO)
    return folder / "s.toml"


@pytest.fixture(scope="module")
def local(scenario):
    return scenarios.sweep(scenario, GRID, scenario.parent / "local")


def test_rows_and_files(local, scenario):
    assert len(local) == 24
    for row in local:
        if row["encryption.tolerance"] == 1e-18:
            assert row["status"] == "failed" and "out of reach" in row["reason"]
        else:
            assert 0 < row["max_input_error"] <= row["input_error_bound"] <= row["tolerance"]
    assert len({row["input_error_bound"] for row in local}) > 12
    with (scenario.parent / "local/sweep.csv").open() as file:
        assert [row["status"] for row in csv.DictReader(file)] == [row["status"] for row in local]
    assert (scenario.parent / "local/sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("kill", [False, True])
def test_a_dask_cluster_gives_the_same_rows(local, scenario, tmp_path, kill):
    from distributed import Client, LocalCluster

    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None, "processes": True}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        words = [
            "worker",
            cluster.scheduler_address,
            "--no-nanny",
            "--no-dashboard",
            "--nthreads",
            "1",
            "--host",
            "127.0.0.1",
        ]
        command = [sys.executable, "-m", "dask", *words]
        workers = [
            subprocess.Popen(command, env=ENVIRONMENT, cwd=tmp_path, stderr=subprocess.DEVNULL)
            for _ in range(2)
        ]
        try:
            client.wait_for_workers(2, timeout=120)

            def progress(done, total):
                if kill and done == 4:
                    workers[0].kill()

            rows = scenarios.sweep(
                scenario, GRID, tmp_path, scheduler=cluster.scheduler_address, progress=progress
            )
            assert [worker.poll() is None for worker in workers] == [not kill, True]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert steady(rows) == steady(local)


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_and_survives_a_killed_process(local, scenario, tmp_path):
    def interrupt(done, total):
        if done == 9:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scenarios.sweep(scenario, GRID, tmp_path, progress=interrupt)
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 10
    others, counts = set(multiprocessing.active_children()), []

    def kill(done, total):
        counts.append(done)
        if done == 12:
            os.kill((set(multiprocessing.active_children()) - others).pop().pid, signal.SIGKILL)

    rows = scenarios.sweep(scenario, GRID, tmp_path, progress=kill)
    assert counts == list(range(10, 25))
    assert steady(rows) == steady(local)


def test_the_command(cli, write):
    write("=cmd.json", {"num": [1], "den": [1, -0.5], "dt": 1})
    write("s.toml", 'plant = { file = "x", initial_state = [1] }\nrun.steps = 20')
    words = (
        "sweep",
        "s.toml",
        "--vary",
        "plant.file==cmd.json,gone.json",
        "--vary",
        "initial_state=[1],[2]",
    )
    assert cli(*words).status == 0
    with open("out/s-sweep/sweep.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["plant.file"] for row in rows] == ["'=cmd.json"] * 2 + ["gone.json"] * 2
    assert [row["status"] for row in rows] == ["ok", "ok", "failed", "failed"]
    write("=cmd.json", "broken")
    assert cli(*words).status == 1
    assert (
        "Did you mean 'encryption.tolerance'"
        in cli("sweep", "s.toml", "--vary", "encryption.tolerence=1").err
    )
    assert cli("sweep", "s.toml", "--out", "none").status == 2
    assert not Path("none").exists()
