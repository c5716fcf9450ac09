"""FMUs in scenarios, runs and sweeps."""

import csv
import json
from pathlib import Path

import fmpy
import numpy as np
import pytest

import cipherloop
from cipherloop import InputError, RunStoppedError, load_plant, simulate
from plants.fmu import process
from tests.fmus import CRASHES, GIVES_NAN, REFUSES, SISO, by_hand, heater, tank
from tests.network import ServerProcess
from tests.test_docs import follow

MODEL, REST_U = by_hand(2.25)
PI, POINT = cipherloop.pid(1.5, 0.4, dt=0.25), {"u": REST_U, "y": 2.25}
LOOP = {"mode": "reencrypt", "operating_point": POINT, "tolerance": 1e-4}
SCENARIO = """
[plant]
file = "tank.fmu"
dt = 0.25
inputs = ["pump"]
outputs = ["gauge"]
operating_point = { y = 2.25 }
parameters.tank.leak = 0.5
[controller]
pid = { kp = 1.5, ki = 0.4 }
[encryption]
mode = "reencrypt"
[run]
steps = 20
"""


def stepped(folder, alone=False, **parameters):
    path = tank(folder, kind="CoSimulation", states=False, alone=alone)
    return load_plant(path, parameters=parameters, **SISO)


def test_the_guide_goes_from_an_fmu_to_its_report(cli, tmp_path):
    tank(tmp_path)
    assert follow("docs/fmu.md", cli, ["sh"]) == 2
    certificate = cipherloop.certify(MODEL, cipherloop.load_controller("tank-controller.json"))
    summary = json.loads(Path("out/tank/summary.json").read_text())
    assert certificate.holds and summary["max_input_error"] < summary["tolerance"]
    rows = np.genfromtxt("out/tank/trajectory.csv", delimiter=",", names=True)
    assert rows["y1"][[0, -1]] == pytest.approx([2, 2.5], abs=1e-3)
    assert rows["u1"][-1] == pytest.approx(0.6 * np.sqrt(2.5) / 2, abs=1e-3)
    report = Path("out/tank/report.html").read_text()
    assert "gauge (m)" in report and "directional derivatives" in report


@pytest.mark.slow
def test_the_guides_python_runs(cli, tmp_path):
    tank(tmp_path)
    assert follow("docs/fmu.md", cli, ["python"]) == 1


def test_a_pythonfmu_plant_moves_as_in_fmpys_own_simulation(tmp_path):
    path, model = heater(tmp_path), cipherloop.state_space(-0.05, 0.03, 1, dt=1, continuous=True)
    design = cipherloop.convert(model, cipherloop.pid(4, 0.3, 1, tf=2, dt=1))
    actual = load_plant(path, parameters={"gain": 0.7})
    scene = {"operating_point": {"u": 0, "y": 21}, "input_min": 0, "input_max": 60}
    run = simulate(model, design.controller, actual_plant=actual, steps=90, reference=40, **scene)
    assert run.saturated_steps and run.encrypted.y[-1] == pytest.approx(40, abs=0.1)
    for loop in (run.encrypted, run.plain, run.original):
        inputs = np.array([*enumerate(loop.u[:, 0])], [("time", float), ("power", float)])
        same = {"input": inputs, "start_values": {"gain": 0.7}, "output_interval": 1}
        own = fmpy.simulate_fmu(str(path), stop_time=89, **same)
        assert loop.y[:, 0] == pytest.approx(own["heat"], abs=1e-12)


@pytest.mark.parametrize(
    "scheme", ["stream", *(pytest.param(s, marks=pytest.mark.slow) for s in ("ckks", "bfv"))]
)
def test_once_per_process_with_limits_and_a_network(tmp_path, scheme):
    scene = {"network": {"delay_s": 0.3, "loss": 0.05}, "input_min": 0, "input_max": 1}
    actual, chosen = stepped(tmp_path, alone=True), {"scheme": scheme, "tolerance": 1e-3}
    scene["operating_point"] = POINT
    run = simulate(MODEL, PI, actual_plant=actual, steps=160, reference=2.5, **scene, **chosen)
    assert run.saturated_steps and run.age.max() > 1 and not run.failure
    assert run.encrypted.y[[0, -1], 0] == pytest.approx([1, 2.5], abs=0.01)
    assert 0 < run.max_output_gap < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("alone", [False, True])
def test_a_fleet_has_an_instance_for_each_loop(tmp_path, alone):
    plant = load_plant(tank(tmp_path, alone=alone), dt=0.25, operating_point=POINT, **SISO)
    fleet = {"loops": 3, "initial_spread": [0.2, 0], "record_states": True, "mode": "reencrypt"}
    run = simulate(plant, PI, steps=150, initial_output=2.25, **fleet)
    low, high = (each.y[:, 0] for each in run.envelope)
    assert high[0] - low[0] > 0.05 and [low[-1], high[-1]] == pytest.approx([2.25] * 2, abs=1e-3)
    assert run.encrypted.x[:, 0] == pytest.approx(run.encrypted.y[:, 0])
    if alone:
        with pytest.raises(InputError, match="fewer loops"):
            simulate(plant, PI, steps=5, **fleet | {"loops": 33})


def test_after_a_crash_the_command_keeps_the_steps_and_leaves_no_process(
    cli, tmp_path, monkeypatch
):
    started, start = [], process.subprocess.Popen
    tank(tmp_path, kind="CoSimulation", states=False)
    monkeypatch.setattr(
        process.subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    cipherloop.save_plant(MODEL, "model.json")
    Path("s.toml").write_text(
        f'plant = {{file = "model.json", initial_output = 2, operating_point.y = 2.25}}\n'
        f'actual_plant = {{file = "tank.fmu", inputs = "pump", outputs = "gauge", '
        f"parameters = {{fault = {CRASHES}, fault_s = 2.6}}}}\n"
        + SCENARIO[SCENARIO.index("[controller]") :]
    )
    done = cli("run", "s.toml")
    assert done.status == 1 and "initial_output has no effect" in done.err
    assert "step 11. The FMU tank failed in the period after 2.5 s" in done.err
    assert "crashed (Aborted); it last printed" in done.err and "the pump burst" in done.err
    assert len(Path("out/s/trajectory.csv").read_text().splitlines()) == 1 + 11
    assert "the pump burst" in Path("out/s/report.html").read_text()
    assert len(started) >= 4 and all(each.returncode is not None for each in started)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["ckks", "bfv", "stream"])
@pytest.mark.parametrize("fault", [REFUSES, CRASHES, GIVES_NAN])
def test_every_failure_keeps_the_steps_made(tmp_path, scheme, fault):
    actual = stepped(tmp_path, fault=fault, fault_s=2.6)
    with pytest.raises(RunStoppedError, match="The FMU tank failed") as error:
        simulate(MODEL, PI, actual_plant=actual, steps=50, scheme=scheme, **LOOP)
    assert error.value.run.steps == 11 and np.isfinite(error.value.run.encrypted.y).all()


@pytest.mark.slow
def test_a_sweep_varies_a_parameter_by_its_dotted_name(cli, tmp_path):
    tank(tmp_path)
    Path("s.toml").write_text(SCENARIO)
    varied = ["--vary", "actual_plant.parameters.tank.Area=0.01,2", "--vary", "parameters.lag=1"]
    assert cli("sweep", "s.toml", *varied, "--out", "out").status == 0
    with open("out/sweep.csv") as file:
        rows = list(csv.DictReader(file))
    assert [(r["actual_plant.parameters.tank.Area"], r["status"] == "ok") for r in rows] == [
        ("0.01", False),
        ("2", True),
    ]


def test_a_sweep_refuses_a_mistyped_parameter_at_once(cli, tmp_path):
    tank(tmp_path)
    Path("s.toml").write_text(SCENARIO)
    done = cli("sweep", "s.toml", "--vary", "plant.parameters.tank.Aera=1,2")
    assert done.status == 2 and "Did you mean 'tank.Area'" in done.err


@pytest.mark.slow
def test_a_provision_takes_the_fmus_operating_point_and_the_server_gets_no_fmu(cli, tmp_path):
    tank(tmp_path)
    Path("pi.toml").write_text("kp = 1.5\nki = 0.4")
    fmu = "tank.fmu pi.toml --dt 0.25 --inputs pump --outputs gauge --operating-point y=2.25"
    assert cli("convert", *fmu.split(), "-o", "c.json").status == 0
    assert cli("check", *fmu.replace("pi.toml", "c.json").split()).status == 0
    ranges = "--output-range 2 --input-range 5 --reference-range 1 --parameters tank.leak=.6"
    assert cli("provision", *fmu.split(), *ranges.split(), "-o", "rig").status == 0
    with (
        ServerProcess(Path("rig")) as server,
        cipherloop.EncryptedController.from_provisioned("rig", server.address) as controller,
    ):
        assert controller.step(2.25, 2.25) == pytest.approx(0.45, abs=controller.plan.error_bound)
    assert not list(Path("rig").rglob("*.fmu"))


def test_an_actual_fmu_is_not_counted_from_zero_in_silence(tmp_path):
    run = simulate(MODEL, PI, actual_plant=stepped(tmp_path), steps=1, reference=1, scheme="stream")
    assert any("no operating point is given" in warning for warning in run.warnings)


@pytest.mark.slow
def test_an_actual_fmus_own_operating_point_serves_if_the_model_has_none(tmp_path):
    actual = load_plant(tank(tmp_path), operating_point={"y": 2.25}, **SISO)
    run = simulate(MODEL, PI, actual_plant=actual, steps=3, initial_output=2.25, tolerance=1e-4)
    assert run.plain.u == pytest.approx(REST_U) and len(run.warnings) == 1


def test_an_actual_fmus_signals_are_matched_to_the_models_by_name(tmp_path):
    names = {"input_names": ["pump"], "output_names": ["gauge"]}
    named = cipherloop.state_space(MODEL.A, MODEL.B, MODEL.C, dt=0.25, **names)
    actual = load_plant(tank(tmp_path, kind="CoSimulation", states=False))
    with pytest.raises(InputError, match="from pump, rain to gauge, outflow"):
        simulate(MODEL, PI, actual_plant=actual, steps=2, **LOOP)
    with pytest.raises(InputError, match="no states to record"):
        simulate(named, PI, actual_plant=actual, steps=2, record_states=True, **LOOP)
