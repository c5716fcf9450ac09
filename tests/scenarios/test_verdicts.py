"""What `run` and `sweep` say of a loop that misses its tolerance or is unstable."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import cipherloop
import scenarios
from scenarios.sweeps.cases import make_cases, run_case

MOTOR = """
plant = { model = "dc-motor", initial_state = [0, 0] }
controller.pid = { kp = 25, ki = 50 }
encryption.mode = "reencrypt"
run = { steps = 20, reference = 1 }
"""
# Rounding u soon puts the two loops on different steps of the sensor, which the gain multiplies.
COARSE = """
plant = { model = "dc-motor", sensor_quantum = 0.02 }
controller.pid = { kp = 25, ki = 50 }
encryption = { mode = "reencrypt", tolerance = 0.2, input_quantum = 0.05 }
run = { steps = 150, reference = 1.01 }
"""


def test_a_run_above_its_tolerance_with_no_bound_fails(cli, write):
    path = write("s.toml", COARSE)
    outcome = cli("run", path, "--out", "o")
    table = np.genfromtxt("o/trajectory.csv", delimiter=",", names=True)
    assert len(table) == 150 and np.abs(table["u1"] - table["u1_plain"]).max() > 0.2
    assert outcome.status == 1 and "error: the error in u reached" in outcome.err
    summary = json.loads(Path("o/summary.json").read_text())
    assert summary["stopped"] is None and "above the tolerance" in summary["failure"]
    assert 'class="verdict bad"' in Path("o/report.html").read_text()
    assert "above the tolerance" in scenarios.load_scenario(path).run().failure
    row = run_case(make_cases(path, {"seed": [0]})[0])
    assert (row["status"], row["completed"], row["unstable"]) == ("stopped", True, False)


def test_an_attack_that_is_not_caught_is_no_failure(write):
    attack = {"kind": "bias", "size": 1, "time": 0.2}
    run = scenarios.load_scenario(write("s.toml", MOTOR)).run(attack=attack, monitor=False)
    assert run.max_input_error > run.plan.tolerance and run.failure is None


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("plant.parameters.inertia_kg_m", "Did you mean 'inertia_kg_m2'"),
        ("actual_plant.parameters.resistance", "Did you mean 'resistance_ohm'"),
        ("pid.kpp", "Did you mean 'kp'"),
        ("operating_point.yy", "Did you mean 'y'"),
    ],
)
def test_a_mistyped_name_is_refused_before_the_first_case(cli, write, key, hint):
    outcome = cli("sweep", write("s.toml", MOTOR), "--vary", f"{key}=1,2", "--out", "o")
    assert outcome.status == 2 and hint in outcome.err
    assert not Path("o").exists()


def test_a_name_that_suits_some_of_the_models_is_no_typing_error(write):
    grid = {"plant.model": ["dc-motor", "heater"], "plant.parameters.lag_s": [100]}
    assert len(make_cases(write("s.toml", MOTOR), grid)) == 2


def test_a_swept_initial_output_takes_the_place_of_the_files_state(write):
    cases = make_cases(write("s.toml", MOTOR), {"initial_output": [0.5, [2]]})
    assert [run_case(case)["status"] for case in cases] == ["ok", "ok"]


def test_unstable_cases_are_counted(cli, write):
    vary = ("--vary", "actual_plant.parameters.motor_constant_n_m_a=0.01,0.2")
    words = ("sweep", write("s.toml", MOTOR), *vary, "--vary", "pid.kp=25,2500", "--jobs", 1)
    outcome = cli(*words, "--out", "o")
    assert "2 of 4 cases ran to their end; 3 were unstable on the plant, and 1 succ" in outcome.out
    with open("o/sweep.csv") as file:
        rows = [(row["status"], row["completed"], row["unstable"]) for row in csv.DictReader(file)]
    refused = ("failed", "false", "true")
    assert rows == [("ok", "true", "false"), refused, ("stopped", "true", "true"), refused]


@pytest.mark.parametrize(("later", "warns"), [(1.12, True), (0.9, False)])
def test_a_plant_that_leaves_its_model_late_is_not_passed_in_silence(later, warns):
    def following(time, x, u, parameters):
        return (0.9 if time < 5 else later) * x + 0.1 * u

    plant = pytest.importorskip("control").nlsys(following, states=1, inputs=1, dt=0.1)
    scene = {"steps": 70, "reference": {0: 1, 6.5: 1.5}, "operating_point": {"x": 0, "u": 0}}
    run = cipherloop.simulate(plant, cipherloop.pid(0.5, dt=0.1), scheme="stream", **scene)
    assert any("still moving away" in warning for warning in run.warnings) == warns
