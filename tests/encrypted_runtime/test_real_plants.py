import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import plants
import scenarios
from encrypted_runtime import RunInterrupted, RunStoppedError, simulate
from plants import InputError, NonlinearPlant
from plants.nonlinear import advance
from scenarios.scenario import BUILTIN
from synthesis import Controller, error_transfer_function, stabilize
from tests.support import TILTED, plain_loop

LAG = plants.state_space(0.8, 0.2, 1, dt=0.1)
PI = error_transfer_function([1, -0.7], [1, -1], dt=0.1)


def test_the_nonlinear_pendulum_conserves_energy_and_matches_an_ode_solver():
    plant = plants.nonlinear_cart_pendulum(friction_n_s_m=0, dt=0.01)

    def energy(x):
        _, v, angle, spin = x
        kinetic = 0.35 * v**2 + 0.007 * spin**2 - 0.04 * v * spin * np.cos(angle)
        return kinetic + 0.04 * 9.8 * np.cos(angle)

    x = start = np.array([[0.0], [0.3], [1.0], [0.0]])
    for _ in range(100):
        x = advance(plant, x, np.zeros((1, 1)))
    assert energy(x) == pytest.approx(energy(start), rel=1e-6)
    exact = solve_ivp(
        lambda t, s: plant.dynamics(s, [0]), (0, 1), start[:, 0], rtol=1e-10, atol=1e-12
    )
    assert x[:, 0] == pytest.approx(exact.y[:, -1], abs=1e-5)
    small = advance(plant, 1e-5 * start, np.array([[1e-5]]))
    assert small == pytest.approx(1e-5 * (plant.linearization.A @ start + plant.linearization.B))


@pytest.mark.slow
def test_the_nonlinear_pendulum_is_balanced():
    run = scenarios.load_scenario("pendulum-nonlinear").run(record_states=True)
    assert np.abs(run.encrypted.x[-20:, 2]).max() < 1e-3 < np.abs(run.encrypted.x[:, 2]).max() < 0.5
    assert run.encrypted.y[-1] == pytest.approx(0.1, abs=1e-3)
    assert 0 < run.max_input_error <= run.plan.tolerance
    assert run.summary()["input_error_bound"] is None
    assert "nonlinear" in run.warnings[0]


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in BUILTIN.glob("*.toml")} - {"dc-motor-attack"})
)
def test_built_in_scenarios_settle_on_their_reference(name):
    run = scenarios.load_scenario(name).run()
    assert run.max_input_error <= run.plan.tolerance
    assert run.encrypted.y[-1] == pytest.approx(run.reference[-1], abs=0.01)
    assert len(run.plot().axes) == 1 + run.plant.inputs + run.plant.outputs


@pytest.mark.parametrize("loops", [1, 3])
def test_ones_own_dynamics(loops):
    def dynamics(x, u):
        return [0.8 * math.sin(x[0]) + 0.2 * u[0]]

    plant = NonlinearPlant(dynamics, LAG, output=lambda x: x + 0.1 * x**3)
    run = simulate(plant, PI, steps=150, reference=1.1, loops=loops, tolerance=1e-4)
    assert run.encrypted.u[-1] == pytest.approx((1 - 0.8 * math.sin(1)) / 0.2, abs=1e-3)
    with pytest.raises(InputError, match=r"shape \(2,\)"):
        simulate(NonlinearPlant(lambda x, u: [0, 0], LAG), PI, steps=5)


def test_both_loops_see_the_same_noise_and_load():
    options = {
        "steps": 200,
        "sensor_noise": 0.05,
        "input_disturbance": {10.0: 2.0},
        "tolerance": 1e-5,
    }
    run = simulate(LAG, PI, seed=3, **options)
    assert run.max_input_error <= run.input_error_bound <= 1e-5
    assert 0.03 < run.plain.u[:100].std() < 0.1
    assert run.plain.u[150:].mean() == pytest.approx(-2, abs=0.03)
    assert np.array_equal(simulate(LAG, PI, seed=3, **options).plain.u, run.plain.u)
    assert not np.array_equal(simulate(LAG, PI, seed=4, **options).plain.u, run.plain.u)


def test_references_as_steps_and_as_an_array():
    steps = simulate(LAG, PI, steps=30, reference={0.3: 1.0, 2.0: -1.0})
    array = simulate(LAG, PI, steps=30, reference=[0] * 3 + [1] * 17 + [-1])
    assert steps.reference[:, 0].tolist() == [0] * 3 + [1] * 17 + [-1] * 10
    assert np.array_equal(steps.plain.u, array.plain.u)
    assert steps.plain.u[3:20] == pytest.approx(plain_loop(LAG, PI, 17, reference=1)[1])


def test_a_late_reference_is_planned_for():
    run = simulate(LAG, PI, steps=1500, initial_state=[1e-3], reference={140.0: 100.0})
    assert run.max_input_error <= run.input_error_bound


def test_the_bound_applies_only_where_it_is_proved():
    def run(**options):
        return simulate(LAG, PI, steps=100, reference=1, **options)

    assert run(input_saturation=5).input_error_bound is not None
    clipped = run(input_saturation=0.9)
    assert clipped.encrypted.u.max() == clipped.plain.u.max() == 0.9
    assert 0 < clipped.max_input_error <= clipped.input_error_bound
    assert run(input_rate_limit=1).unbounded == "the input saturates"
    coarse = run(sensor_quantum=0.25)
    assert coarse.unbounded == "the sensor is quantised"
    assert coarse.plain.u[:2, 0] == pytest.approx([1, 0.3 + 1 - 0.25])


def test_saturation_loses_the_pendulum(cli, write, pendulum_files):
    text = """
    plant = { file = "plant.json", initial_state = [0, 0, 0.1, -0.1], input_saturation = 0.5 }
    controller = { file = "integer.json" }
    """
    outcome = cli("run", write("lost.toml", text), "--out", "o")
    assert outcome.status == 1
    assert "input saturation at 0.5" in outcome.err
    summary = json.loads(Path("o/summary.json").read_text())
    assert f"step {summary['steps']}" in summary["stopped"]
    table = np.genfromtxt("o/trajectory.csv", delimiter=",", names=True)
    assert 0 < len(table) == summary["steps"] < 50
    assert table["u1"] == pytest.approx(table["u1_plain"], abs=0.01)


def test_a_pendulum_that_falls(paper_design):
    with pytest.raises(RunStoppedError, match="diverged from its linearisation") as stop:
        simulate(
            plants.nonlinear_cart_pendulum(),
            paper_design.controller,
            steps=500,
            initial_state=[0, 0, 1, 0],
        )
    assert np.isfinite(stop.value.run.encrypted.u).all()


def test_ctrl_c_keeps_the_steps_made(pendulum, paper_design, tmp_path):
    def interrupt(step, steps):
        if step >= 64:
            raise KeyboardInterrupt

    with pytest.raises(RunInterrupted) as stop:
        simulate(
            pendulum, paper_design.controller, steps=1000, initial_state=TILTED, progress=interrupt
        )
    scenarios.save_run(stop.value.run, tmp_path)
    assert len((tmp_path / "trajectory.csv").read_text().splitlines()) == 1 + 65
    assert "interrupted" in json.loads((tmp_path / "summary.json").read_text())["stopped"]


def test_a_period_that_no_machine_keeps_is_reported():
    plant = plants.state_space(0.8, 0.2, 1, dt=1e-9)
    run = simulate(plant, Controller(F=0, G=-1, H=1, dt=1e-9), steps=5, initial_state=[1])
    assert "cannot be kept" in run.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loops": 0}, "whole number"),
        ({"steps": 10**9}, "whole number"),
        ({"sensor_noise": -1}, "no sign"),
        ({"input_saturation": 0}, "opens the loop"),
        ({"initial_spread": [1, 2]}, "2 entries. Give 1"),
        ({"reference": [[1, 2], [3, 4]]}, "2 columns"),
        ({"reference": {-1: 1}}, "from 0 on"),
        ({"mode": "re-encrypt"}, "Did you mean 'reencrypt'"),
    ],
)
def test_bad_conditions(options, message):
    with pytest.raises(InputError, match=message):
        simulate(LAG, PI, **{"steps": 5} | options)


def test_a_quantisers_limit_cycle_is_not_a_lost_loop(pendulum):
    controller = stabilize(pendulum, pole_radius=0.97).controller
    start = {"initial_state": [0, 0, 1e-3, 0], "sensor_quantum": 1e-3, "tolerance": 0.01}
    assert np.abs(simulate(pendulum, controller, steps=500, **start).encrypted.u).max() > 5


def test_windup_alone_does_not_stop_the_run():
    run = simulate(LAG, PI, steps=3000, reference=1, input_saturation=0.2)
    assert run.encrypted.y[-1] == pytest.approx(0.2)
    assert any("still at a limit" in warning for warning in run.warnings)
