"""Runs over a simulated network."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import cipherloop
from cipherloop import Controller, InputError, RunStoppedError, simulate, state_space
from tests.support import VARIANTS, integer_mimo

LAG, PI = state_space(0.9, 0.1, 1, dt=0.01), cipherloop.pid(2, 20, dt=0.01)
ROUGH = {"delay_s": 0.02, "jitter_s": 0.015, "loss": 0.1}
STEP = {"steps": 120, "reference": 1, "tolerance": 1e-3}


def at_ages(plant, c, ages, zero=False, limit=np.inf, reference=1.0):
    """The loop, written out: the input applied at step k is that of step k - age."""
    x, z, sent, ys, before = np.zeros(plant.order), c.initial_state, [], [], 0
    r = np.full(c.references, reference)
    for k, age in enumerate(ages):
        y = plant.C @ x
        sent.append(c.H @ z + c.J @ y + c.Q @ r)
        wanted = 0 * sent[0] if age > k or (zero and age > before) else sent[k - age]
        u, before = np.clip(wanted, -limit, limit), age
        x, z = plant.A @ x + plant.B @ u, c.F @ z + c.G @ y + c.P @ r + c.L @ (u - wanted)
        ys.append(y)
    return np.array(ys)


@pytest.mark.parametrize(("scheme", "hidden"), VARIANTS)
def test_every_scheme_meets_the_same_seeded_draws(scheme, hidden):
    run = simulate(LAG, PI, network=ROUGH, scheme=scheme, hide_gains=hidden, **STEP)
    assert run.plain.y == pytest.approx(at_ages(LAG, PI, run.age), abs=1e-12)
    assert 0 < run.max_input_error <= 1e-3 and run.input_error_bound is None
    assert "delay varies" in run.unbounded and run.failure is None
    assert run.age.tolist()[:8] == simulate(LAG, PI, network=ROUGH, steps=8).age.tolist()


def test_the_seed_changes_the_draws():
    first, second = (simulate(LAG, PI, network=ROUGH, steps=40, seed=s).age for s in (0, 1))
    assert np.any(first != second)


def test_a_trace_gives_its_ages_and_repeats():
    trace = [0.016, 0.004, None, 0.03, 0.005, 0.0051]
    run = simulate(LAG, PI, network={"trace": trace}, steps=12, reference=1)
    assert run.age.tolist() == [1, 0, 1, 2, 0, 1, 1, 0, 1, 2, 0, 1]
    sooner = simulate(LAG, PI, network={"trace": trace, "deadline_s": 0.001}, steps=3)
    assert sooner.age.tolist() == [1, 2, 1]


def test_zero_is_absolute_and_within_the_limits():
    network = ROUGH | {"on_missing": "zero"}
    run = simulate(LAG, PI, network=network, **STEP)
    assert run.encrypted.y == pytest.approx(at_ages(LAG, PI, run.age, zero=True), abs=1e-3)
    about = {"operating_point": {"u": 5, "y": 5}, "input_min": 1, "steps": 40}
    run = simulate(LAG, PI, network=network, **about)
    begun = run.age <= np.arange(40)
    assert set(run.encrypted.u[(np.diff(run.age, prepend=0) > 0) & begun, 0]) == {1.0}
    assert set(run.encrypted.u[~begun, 0]) == {5.0}


@pytest.mark.parametrize("options", [{}, {"hide_state_matrix": True}, {"rekey_every": 25}])
def test_the_bound_holds_for_a_constant_delay(options):
    run = simulate(LAG, PI, network={"delay_s": 0.04}, **STEP, **options)
    assert run.age.tolist() == [1, 2, 3, *[4] * 117]
    error = np.abs(run.encrypted.u - run.plain.u).max()
    assert 0 < error <= run.input_error_bound <= 1e-3
    later = simulate(state_space(0.9, 0.1, 1, dt=0.01, delay=4), PI, **STEP, **options)
    assert run.input_error_bound == pytest.approx(later.input_error_bound, rel=1e-3)


def test_feedthrough_sees_the_input_that_arrives():
    plant = state_space(0.9, 0.1, 1, 0.1, dt=0.01)
    for network in ({"delay_s": 0.01}, {"delay_s": 0.005, "jitter_s": 0.005}):
        run = simulate(plant, PI, network=network, record_states=True, **STEP)
        own = run.encrypted
        assert own.y == pytest.approx(own.x + 0.1 * own.u)
        error, z = 1 - own.y, 0.2 * np.cumsum(1 - own.y)[:, None]
        wanted = (2 * error + z - 0.1 * error)[:, 0]
        steps = np.arange(1, 120)
        assert own.u[1:, 0] == pytest.approx(wanted[steps - run.age[1:]], abs=2e-3)


def test_limits_and_a_late_anti_windup():
    gentle, sharp = (cipherloop.pid(2, 20, tt=tt, dt=0.01) for tt in (0.1, 0.011))
    run = simulate(LAG, gentle, network=ROUGH, input_saturation=1.2, **STEP)
    assert run.encrypted.y == pytest.approx(at_ages(LAG, gentle, run.age, limit=1.2), abs=1e-3)
    assert run.saturated_steps and not any("way back" in note for note in run.warnings)
    run = simulate(LAG, sharp, network=ROUGH, input_saturation=9, **STEP)
    assert any("its anti-windup is unstable" in note for note in run.warnings)


def test_a_fleet_with_several_inputs():
    plant, controller = integer_mimo(1)
    run = simulate(plant, controller, network={"loss": 1e-4}, steps=30, loops=3, reference=0.0)
    assert run.network.basis == "numerical" and run.max_input_error <= run.plan.tolerance


def test_the_way_back_is_no_limit_on_a_quick_link():
    quick = {"delay_s": 0.002, "loss": 0.1}
    one, other = (
        simulate(LAG, PI, network=quick, mode=m, **STEP) for m in ("recursive", "reencrypt")
    )
    assert one.age.tolist() == other.age.tolist()
    assert one.network.mean_square_radius == other.network.mean_square_radius


def test_a_slow_way_back_delays_the_steps_behind_it():
    trace = [0.03, *[0.002] * 19]
    run = simulate(LAG, PI, network={"trace": trace}, mode="reencrypt", **STEP)
    # Step 0 arrives at 30 ms, and only then do steps 1, 2 and 3 go, 2 ms each.
    assert run.age.tolist()[:6] == [1, 2, 3, 1, 0, 0] and run.network.basis == "estimated"
    assert run.encrypted.y == pytest.approx(at_ages(LAG, PI, run.age), abs=1e-3)


def test_a_way_back_that_is_longer_than_the_period_is_named():
    with pytest.raises(
        RunStoppedError, match=r"The way back is what limits it.*where it is stable"
    ) as stop:
        simulate(LAG, PI, network={"delay_s": 0.02}, mode="reencrypt", **STEP)
    run = stop.value.run
    assert run.age[-1] == pytest.approx(run.steps / 2, abs=2) and run.network.stable is False
    static = Controller(J=[[-1]], Q=[[1]], dt=0.01)
    assert simulate(LAG, static, network={"delay_s": 0.02}, mode="reencrypt", **STEP).age[-1] == 2


def test_a_bandwidth_makes_the_real_messages_cost_time():
    run = simulate(LAG, PI, network={"bandwidth_mbps": 50}, **STEP)
    sending_s = 8 * (run.bytes_sent + run.bytes_received) / 50e6
    assert sending_s <= run.summary()["network"]["sending_s"] < 1.05 * sending_s
    assert run.age[-1] == 1 and run.max_input_error <= run.input_error_bound
    with pytest.raises(RunStoppedError, match="The bandwidth is what limits it"):
        simulate(LAG, PI, network={"bandwidth_mbps": 10}, **STEP)


def test_an_unstable_loop_fails_even_if_this_run_survives():
    with pytest.raises(RunStoppedError, match=r"mean-square radius is 1\.0") as stop:
        simulate(LAG, PI, network={"delay_s": 0.12}, steps=10, reference=1)
    assert stop.value.run.steps == 10


@pytest.mark.parametrize(
    "doom", [{"network": {"delay_s": 0.2}}, {"actual_plant": state_space(1.5, 0.1, 1, dt=0.01)}]
)
@pytest.mark.parametrize("steps", [10, 400])
def test_an_attack_is_not_credited_with_an_unstable_loop(doom, steps):
    attack = {"kind": "bias", "size": 1e-9}
    with pytest.raises(RunStoppedError, match=r"not stable on|unstable on") as stop:
        simulate(LAG, PI, steps=steps, reference=1, attack=attack, **doom)
    assert stop.value.run.attack.caught_s is None


def test_a_controller_that_needs_its_delay():
    later = state_space(1.1, 1, 1, dt=0.01, delay=2)
    controller = cipherloop.stabilize(later, pole_radius=0.5, method="paper").controller
    plant = state_space(1.1, 1, 1, dt=0.01)
    assert not cipherloop.certify(plant, controller).stable
    run = simulate(plant, controller, network={"delay_s": 0.02}, steps=40, initial_state=[1])
    assert abs(run.encrypted.y[-1, 0]) < 0.01 and run.max_input_error <= run.input_error_bound


def test_your_own_loop_and_a_provision(tmp_path):
    ranges = {"output_range": 2, "input_range": 5, "reference_range": 1}
    controller, x, ys, ages = (
        cipherloop.EncryptedController(LAG, PI, network=ROUGH, **ranges),
        0,
        [],
        [],
    )
    for _ in range(40):
        ys.append(x)
        x = 0.9 * x + 0.1 * controller.step(x, 1).item()
        ages.append(controller.age)
    assert max(ages) > 2 and ys == pytest.approx(at_ages(LAG, PI, ages)[:, 0], abs=5e-3)
    with pytest.raises(cipherloop.InfeasibleError, match="not stable on this network"):
        cipherloop.provision(LAG, PI, tmp_path / "rig", network={"delay_s": 0.2}, **ranges)
    assert not (tmp_path / "rig/plant").exists()


@pytest.mark.parametrize(
    "options", [{"deadline_s": 0.005}, {"on_missing": "zero"}, {"safe_input": 0}]
)
def test_a_real_links_options_need_one(options):
    with pytest.raises(InputError, match="Give"):
        simulate(LAG, PI, steps=1, **options)


def test_the_built_in_scenario_and_its_files(cli):
    outcome = cli("run", "pendulum-network")
    assert outcome.status == 0 and "the original: 0.99" in outcome.out
    folder = Path("out/pendulum-network")
    network = json.loads((folder / "summary.json").read_text())["network"]
    assert network["mean_square_radius"] < 1 and network["delay_s"] > 0.01 and network["loss"] > 0
    rows = list(csv.DictReader((folder / "trajectory.csv").read_text().splitlines()))
    assert rows[0]["age"] == "1" and abs(float(rows[-1]["y2"])) < 1e-3
    assert "Where the loop is stable" in (folder / "report.html").read_text()


def test_a_nonlinear_plant():
    plant = cipherloop.NonlinearPlant(
        lambda x, u: -10 * np.tanh(x) + 10 * u,
        state_space(-10, 10, 1, dt=0.01, continuous=True),
        continuous=True,
    )
    run = simulate(plant, PI, network=ROUGH, **STEP)
    assert run.encrypted.y[-1, 0] == pytest.approx(1, abs=0.02) and run.network.stable


def test_a_sweep_over_the_network_a_trace_and_dead_time(cli, write):
    write("plant.toml", "A = -10\nB = 10\nC = 1\ndt = 0.01\ncontinuous = true")
    write("slow.csv", "delay_ms\n200\n")
    text = '[plant]\nfile = "plant.toml"\ninitial_state = [1]\n'
    text += "[controller]\npid = { kp = 2, ki = 20 }\n"
    scenario = write("s.toml", text + "[run]\nsteps = 30\n")
    rows = cipherloop.sweep(scenario, {"network.delay_s": [0.02, 0.2]}, "a", jobs=1)
    assert [(row["status"], row["unstable"]) for row in rows] == [("ok", False), ("stopped", True)]
    assert rows[0]["mean_square_radius"] < 1 < rows[1]["mean_square_radius"]
    grid = ["--vary", "actual_plant.delay_s=0,0.013", "--vary", "trace=slow.csv", "--jobs", 1]
    cli("sweep", scenario, *grid, "--out", "b")
    table = csv.DictReader(Path("b/sweep.csv").read_text().splitlines())
    radii = [float(row["mean_square_radius"]) for row in table]
    assert radii[0] == rows[1]["mean_square_radius"] != radii[1]


def test_dead_time_in_a_scenario_is_that_of_a_model(write):
    write("plant.toml", "A = -10\nB = 10\nC = 1\ndt = 0.01\ncontinuous = true\ndelay_s = 0.004")
    plant = cipherloop.load_scenario(
        write("s.toml", '[plant]\nfile = "plant.toml"\ndelay_s = 0.013')
    ).plant
    whole = state_space(-10, 10, 1, dt=0.01, continuous=True, delay_s=0.017)
    assert pytest.approx(whole.A) == plant.A and pytest.approx(whole.B) == plant.B
