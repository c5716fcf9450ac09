"""Where a run starts, limits that leave out the point of rest, and functions that fail."""

import json
import math

import control
import numpy as np
import pytest

import plants
import scenarios
from encrypted_runtime import EncryptedController, RunStoppedError, provision, simulate
from encrypted_runtime.deployment.bridge import Bridge
from plants import InputError, NonlinearPlant
from synthesis import convert, pid
from tests.support import limited_loop

BLOCK = plants.state_space(-0.01, 0.007, 1, dt=1, continuous=True)
WARM = {"operating_point": {"u": 30, "y": 42}, "mode": "reencrypt", "steps": 5}
LAG = plants.transfer_function([0.5], [20, 1], dt=1, continuous=True)
PI = pid(3, 0.2, tt=10, dt=1)
LIMITS = {"input_min": 10, "input_max": 90}
RANGES = {"output_range": 50, "input_range": 90, "reference_range": 30}


def tank(x, u):
    return [u[0] - 0.5 * math.sqrt(x[0])]


def test_a_state_that_counts_from_the_operating_point_is_warned_of():
    run = simulate(BLOCK, PI, initial_state=[21], **WARM)
    assert run.encrypted.y[0] == 63
    assert "the first y is 63" in run.warnings[0] and "initial_output" in run.warnings[0]
    absolute = WARM | {"operating_point": {"u": 30, "y": 42, "x": 42}}
    run = simulate(BLOCK, PI, initial_state=[21], **absolute)
    assert (run.encrypted.y[0], run.warnings) == (21, ())


def test_an_initial_output_is_at_rest_through_a_dead_time_and_a_rate_limit():
    heater = plants.built_in("heater")
    options = WARM | {"steps": 12, "initial_output": [28], "input_rate_limit": 0.5}
    run = simulate(heater, pid(3, 0.02, tt=50, dt=2), **options)
    assert run.encrypted.y[:8, 0] == pytest.approx([28] * 8) and run.encrypted.y[8] > 28
    # 28 degrees take 30 - 14 / 0.7 = 10%, from which the power rises by 1% a step.
    assert run.encrypted.u[:3, 0] == pytest.approx([11, 12, 13])


@pytest.mark.parametrize("level", [0, 4.001, 9])
def test_a_nonlinear_plant_starts_at_its_own_rest(level):
    plant = NonlinearPlant(
        tank, output=lambda x: x**2, continuous=True, dt=1, operating_point={"y": 16}
    )
    options = {"mode": "reencrypt", "record_states": True, "input_min": 0}
    run = simulate(plant, pid(0.1, 0.01, dt=1), steps=3, initial_output=level**2, **options)
    assert run.encrypted.x[0] == pytest.approx(level)


def test_an_initial_output_that_cannot_be_is_refused():
    both = plants.state_space([[0.9, 0.1], [0, 0.8]], [0, 1], np.eye(2), dt=1)
    static = control.ss([], [], [], [[0.1, 0.1]], 1)
    run = simulate(both, static, steps=1, initial_output=[2, 2])
    assert run.encrypted.y[0] == pytest.approx([2, 2])
    with pytest.raises(InputError, match="no constant input"):
        simulate(both, static, steps=1, initial_output=[2, 1])
    with pytest.raises(InputError, match="Keep one"):
        simulate(BLOCK, PI, initial_output=21, initial_state=[0], **WARM)


def test_a_conversion_matches_the_transient_from_an_initial_output(write):
    text = """
    plant = { model = "dc-motor", initial_output = [3], operating_point = { u = 10, y = 1 } }
    controller.pid = { kp = 25, ki = 50, kd = 0.8, tf = 0.05 }
    run.steps = 30
    """
    run = scenarios.load_scenario(write("s.toml", text)).run()
    assert run.encrypted.y[0] == pytest.approx(3)
    assert run.plain.u == pytest.approx(run.original.u, abs=1e-6)


def test_simulate_takes_rough_guesses_and_python_controls_point():
    system = control.nlsys(lambda t, x, u, _: tank(x, u), None, inputs=1, states=1)
    found = control.find_operating_point(system, [3], [1], [4], iy=[0])
    linear = plants.state_space(-0.125, 1, 1, dt=1, continuous=True)
    for plant, point in ((system, {"x": 3, "y": 4, "r": 4}), (system, found), (linear, found)):
        run = simulate(plant, pid(0.5, 0.1, dt=1), **WARM | {"operating_point": point})
        assert (run.encrypted.y[-1], run.encrypted.u[-1]) == pytest.approx((4, 1), abs=1e-3)


@pytest.mark.parametrize(
    ("failing", "cause"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError"),
        (lambda: [math.nan], "returned NaN"),
        (lambda: [1j], "returned a complex number"),
        (lambda: None, "returned None"),
    ],
)
def test_a_function_that_fails_in_mid_run_stops_it_with_the_cause(failing, cause):
    def following(x, u):
        return failing() if x[0] > 10 else LAG.A @ x + LAG.B @ u

    with pytest.raises(RunStoppedError, match=f"dynamics {cause}.* at x = 1") as stop:
        simulate(NonlinearPlant(following, LAG), PI, steps=50, reference=30, mode="reencrypt")
    run = stop.value.run
    assert run.encrypted.y[-2] < 10 < run.encrypted.y[-1]
    json.dumps(run.summary(), allow_nan=False)


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
@pytest.mark.parametrize(
    ("reference", "rate", "end"), [(30, None, 30), (30, 4, 30), (1e-3, None, 5)]
)
def test_limits_may_leave_out_the_input_at_rest(mode, reference, rate, end):
    controller = convert(LAG, PI).controller if mode == "recursive" else PI
    options = {"reference": reference, "input_rate_limit": rate, "mode": mode}
    run = simulate(LAG, controller, steps=200, **LIMITS, **options)
    expected = limited_loop(LAG, PI, 200, reference, 10, 90, slew=rate or np.inf)[1]
    assert np.abs(run.encrypted.u - expected).max() <= (run.input_error_bound or run.plan.tolerance)
    assert (run.input_error_bound is None) == bool(rate)
    assert run.encrypted.u.min() >= 10
    assert run.encrypted.y[-1] == pytest.approx(end, abs=0.05)


def test_ones_own_loop_and_the_safe_input_keep_within_such_limits(tmp_path):
    encrypted = EncryptedController(LAG, PI, mode="reencrypt", **RANGES, **LIMITS)
    x = np.zeros(1)
    for expected in limited_loop(LAG, PI, 30, 30, 10, 90)[1]:
        u = encrypted.step(LAG.C @ x, 30)
        assert u == pytest.approx(expected, abs=encrypted.plan.tolerance)
        x = LAG.A @ x + LAG.B @ u
    assert Bridge(encrypted._live, None).answer(b"noise")[0] == "10.0"
    with pytest.raises(InputError, match="outside the limits"):
        Bridge(encrypted._live, 0)
    with pytest.raises(InputError, match="at least 10 from the operating point"):
        provision(LAG, PI, tmp_path / "rig", **RANGES | {"input_range": 5}, **LIMITS)


def test_rounding_takes_no_input_past_a_limit_that_is_away_from_rest():
    options = {"operating_point": {"u": 0.2}, "input_min": 0.9, "mode": "reencrypt"}
    encrypted = EncryptedController(LAG, PI, **RANGES, **options)
    assert 0.9 <= encrypted.step(0)[0] < 0.90001
    assert float(Bridge(encrypted._live, None).safe_line) >= float(
        Bridge(encrypted._live, 0.9).safe_line
    )
    assert "outside the input's limits" in simulate(LAG, PI, steps=3, **options).warnings[0]
