import json
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest

import plants
import scenarios
from encrypted_runtime import RunStoppedError, simulate
from plants import InputError, NonlinearPlant
from synthesis import Controller, convert, pid
from tests.support import plain_loop

LAG = plants.state_space(0.8, 0.2, 1, dt=0.1)
GENTLE = pid(0.5, 1, dt=0.1)


def car(t, x, u, parameters):
    """Astrom and Murray's car in fourth gear, which meets a hill of 6 degrees after 5 s."""
    speed, mass = x[0], 1600
    torque = 190 * (1 - 0.4 * (12 * speed / 420 - 1) ** 2)
    slope = np.radians(6) * np.clip(t - 5, 0, 1)
    drag = mass * 9.8 * (np.sin(slope) + 0.01) + 0.5 * 1.3 * 0.32 * 2.4 * speed**2
    return [(12 * torque * np.clip(u[0], 0, 1) - drag) / mass]


def test_cruise_control_is_python_controls():
    dt, steps = 0.1, 500
    system = control.nlsys(car, None, inputs="throttle", outputs="speed", states=1)
    plant = NonlinearPlant(system, dt=dt, operating_point={"y": 20})
    controller = pid(0.5, 0.1, tt=0.5, dt=dt, sampling="forward")
    run = simulate(plant, controller, steps=steps, input_min=0, input_max=1)

    def sampled(t, x, _, parameters):
        wanted = 0.5 * (20 - x[0]) + x[1]
        u = np.clip(wanted, 0, 1)
        speed = control.input_output_response(system, [t, t + dt], u, x[:1]).outputs[-1]
        return [speed, x[1] + dt * (0.1 * (20 - x[0]) + 2 * (u - wanted))]

    rest = control.find_eqpt(system, [20], [0.2], y0=[20], iy=[0])[1][0]
    loop = control.nlsys(sampled, None, inputs=0, states=2, dt=dt)
    speed = control.input_output_response(loop, dt * np.arange(steps), X0=[20, rest]).states[0]
    assert run.saturated_steps > 50
    assert run.plant.output_labels == ("speed",)
    assert np.abs(run.encrypted.y[:, 0] - speed).max() < 0.005 * np.ptp(speed)


def test_ones_own_function_is_linearised():
    def tank(x, u):
        return u - 0.5 * np.sqrt(x)

    plant = NonlinearPlant(tank, continuous=True, dt=0.5, operating_point={"x": 4, "u": 1})
    assert plant.linearization.A.item() == pytest.approx(np.exp(-0.5 / 8))
    run = simulate(plant, pid(1, 0.3, dt=0.5), steps=150, reference=9, input_min=0)
    assert (run.encrypted.y[0], run.encrypted.u[-1]) == pytest.approx((4, 1.5), abs=0.01)
    with pytest.raises(InputError, match="not at rest"):
        NonlinearPlant(tank, continuous=True, dt=0.5, operating_point={"x": 4, "u": 2})


def test_the_actual_plant_is_simulated_and_bounded():
    original = pid(1, 2, 0.05, tf=0.2, dt=0.1)
    actual = plants.transfer_function([0.15, 0.1], [1, -0.8, 0], dt=0.1)
    converted = convert(LAG, original).controller
    run = simulate(LAG, converted, actual_plant=actual, steps=80, reference=1)
    y, u = plain_loop(actual, converted, 80, reference=1)
    assert np.abs(run.encrypted.u - u).max() <= run.input_error_bound
    gap = np.abs(y - plain_loop(actual, original, 80, reference=1)[0]).max()
    assert run.max_output_gap == pytest.approx(gap, abs=1e-3)
    assert (run.plant, run.actual_plant) == (LAG, actual)


@pytest.mark.parametrize("steps", [5, 500])
def test_a_loop_that_only_the_original_holds_fails_and_says_so_first(steps):
    harsh = replace(pid(4, 1, dt=0.1), original=GENTLE)
    late = plants.transfer_function([0.3], [1, -0.8, 0], dt=0.1)
    with pytest.raises(RunStoppedError, match=r"^the original controller holds.*unstable on the"):
        simulate(LAG, harsh, actual_plant=late, steps=steps, reference=1)


def test_a_loop_that_sticks_at_a_limit_fails():
    # Stable in the linear loop, but its unstable pole carries it off once u is clipped.
    sticking = Controller(F=2, G=-20, P=15, H=1, J=-14, Q=20, L=1e-9, dt=0.1, original=GENTLE)
    with pytest.raises(RunStoppedError, match=r"^the original controller holds"):
        simulate(LAG, sticking, steps=300, reference=1, input_saturation=1.5)


def test_a_sweep_varies_the_actual_plant(cli, write):
    text = """
    plant = { model = "dc-motor", parameters = { resistance_ohm = 1.1 }, input_max = 16 }
    controller = { pid = { kp = 25, ki = 50, kd = 0.8, tf = 0.05 }, anti_windup = true }
    run = { steps = 100, reference = 1 }
    """
    grid = {"actual_plant.parameters.inertia_kg_m2": [0.01, 0.03]}
    same, heavier = scenarios.sweep(write("s.toml", text), grid, "o", jobs=1)
    assert same["max_output_gap"] < 1e-3 < heavier["max_output_gap"] < 0.1


def test_the_heaters_report(cli):
    outcome = cli("run", "heater", "--out", "o")
    assert outcome.status == 0
    assert "gap in temperature (°C) to the original loop" in outcome.out
    table = np.genfromtxt("o/trajectory.csv", delimiter=",", names=True)
    assert (table["u1"].min(), table["u1"].max(), table["y1"][0]) == (0, 100, 42)
    summary = json.loads(Path("o/summary.json").read_text())
    assert summary["max_output_gap"] == pytest.approx(abs(table["y1"] - table["y1_original"]).max())
    assert "Without its limits the loop is proved stable" in Path("o/report.html").read_text()


def test_a_fast_lag_is_integrated_finely_enough():
    A, B = np.array([[-1.0, 1], [0, -200]]), np.array([0, 200.0])
    linear = plants.state_space(A, B, [1, 0], dt=0.1, continuous=True)
    plant = NonlinearPlant(lambda x, u: A @ x + B * u, linear, continuous=True)
    run = simulate(plant, GENTLE, steps=30, reference=1)
    assert run.plain.y == pytest.approx(plain_loop(linear, GENTLE, 30, reference=1)[0], abs=1e-6)


def test_an_actual_plant_that_rests_elsewhere():
    def tank(valve):
        return control.nlsys(lambda t, x, u, _: u - valve * np.sqrt(x), None, inputs=1, states=1)

    model, other = (NonlinearPlant(tank(v), dt=0.5, operating_point={"y": 4}) for v in (0.5, 0.6))
    delayed = plants.transfer_function([1], [1, 0.15], dt=0.5, continuous=True, delay_s=0.5)
    for actual, needed in ((other, 1.2), (tank(0.6), 1.2), (delayed, 1)):
        run = simulate(model, pid(0.5, 0.15, dt=0.5), steps=150, actual_plant=actual)
        assert run.encrypted.u[[0, -1], 0] == pytest.approx([1, needed], abs=1e-3)
        assert run.encrypted.y[-1] == pytest.approx(4, abs=1e-3)
