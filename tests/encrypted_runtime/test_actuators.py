from dataclasses import replace

import numpy as np
import pytest

import plants
from encrypted_runtime import EncryptedController, RangeError, Remote, simulate
from plants import InputError
from synthesis import convert, pid, stabilize
from tests.network import ServerProcess
from tests.support import limited_loop

MOTOR = plants.built_in("dc-motor")
PID = pid(25, 50, 0.8, tf=0.05, tt=0.13, dt=MOTOR.dt)
RANGES = {"output_range": 2, "input_range": 16, "reference_range": 1}


@pytest.fixture(scope="module")
def converted():
    return convert(MOTOR, PID).controller


def assert_is_the_pid(run, low=-16, high=16, **more):
    y, u = limited_loop(MOTOR, PID, run.steps, 1.0, low, high, **more)
    assert run.saturated_steps > 2
    assert run.encrypted.u == pytest.approx(u, abs=run.plan.tolerance)
    assert 0 < run.max_output_gap == pytest.approx(np.abs(run.encrypted.y - y).max(), abs=1e-9)


@pytest.mark.parametrize("scheme", ["ckks", "bfv"])
@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_a_saturating_loop_is_the_users_own(converted, scheme, mode):
    controller = converted if mode == "recursive" else PID
    options = {"scheme": scheme, "mode": mode, "tolerance": 0.05, "rekey_every": 4}
    run = simulate(MOTOR, controller, steps=60, reference=1, input_saturation=16, **options)
    assert_is_the_pid(run)
    assert 0 < run.max_input_error <= (run.input_error_bound or run.plan.tolerance)


def test_the_error_is_measured_before_the_limit_and_stays_bounded(converted):
    run = simulate(MOTOR, converted, steps=4, reference=1, input_max=3)
    assert np.array_equal(run.encrypted.u, run.plain.u)
    assert 0 < run.max_input_error <= run.input_error_bound <= run.plan.tolerance
    assert "still at a limit" in run.warnings[0]


def test_a_rate_limit_and_uneven_limits(converted):
    limits = {"input_min": -1, "input_max": 13, "input_rate_limit": 40}
    run = simulate(MOTOR, converted, steps=80, reference=1, tolerance=1e-3, **limits)
    assert_is_the_pid(run, -1, 13, slew=2)
    assert run.unbounded == "the input saturates"


def test_a_fleet_saturates_loop_by_loop(converted):
    fleet = {"loops": 20, "initial_spread": 0.5, "tolerance": 1e-2}
    run = simulate(MOTOR, PID, mode="reencrypt", steps=80, reference=1, input_max=16, **fleet)
    assert run.envelope[1].u.max() == 16
    assert 0 < run.max_input_error <= 1e-2


def test_an_operating_point_makes_values_absolute(converted):
    shifted = {"operating_point": {"u": 30, "y": 42}, "input_min": 14, "input_max": 46}
    run = simulate(MOTOR, converted, steps=60, reference={1.0: 43}, tolerance=1e-3, **shifted)
    y, u = limited_loop(MOTOR, PID, 40, 1.0, -16, 16)
    assert run.encrypted.u[:, 0] == pytest.approx(30 + np.append(np.zeros(20), u), abs=1e-3)
    assert run.encrypted.y[20:] == pytest.approx(42 + y, abs=1e-3)
    assert run.reference[[0, -1], 0].tolist() == [42, 43]


def test_a_loop_with_no_limits_sends_no_cut(converted):
    runs = [
        simulate(MOTOR, converted, steps=5, reference=1, **limit)
        for limit in ({}, {"input_saturation": 1e3}, {"input_saturation": 16})
    ]
    assert [run.plan._program.layout.channels for run in runs] == [2, 3, 3]


def test_a_conversion_stored_with_no_anti_windup_gets_it_back():
    plain = replace(PID, L=None)
    stored = replace(convert(MOTOR, plain).controller, L=None)
    run = simulate(MOTOR, stored, steps=80, reference=1, input_saturation=12, tolerance=1e-3)
    assert run.encrypted.u == pytest.approx(limited_loop(MOTOR, plain, 80, 1, -12, 12)[1], abs=1e-3)


def test_saturation_through_a_server_that_restarts(converted, keys):
    with ServerProcess(keys) as server:

        def restart(step, steps):
            if step == 0:
                server.kill()
                server.start()

        options = {"remote": Remote(server.address, keys / "plant", 30), "rekey_every": 7}
        run = simulate(
            MOTOR, converted, steps=40, reference=1, input_max=16, progress=restart, **options
        )
    assert_is_the_pid(run)
    assert (run.rebuilds, run.key_changes) == (1, 5)


def test_the_designed_pendulum_recovers_from_a_push_at_its_limit(pendulum):
    controller = stabilize(pendulum).controller
    push = {"input_disturbance": {0.5: 1.0, 0.75: 0.0}}
    free = simulate(pendulum, controller, steps=300, **push)
    most = 0.6 * np.abs(free.plain.u).max()
    run = simulate(pendulum, controller, steps=300, input_saturation=most, **push)
    at_limit = "".join(str(int(abs(u) == most)) for u in run.encrypted.u[:, 0])
    assert "11111" in at_limit
    assert np.abs(run.encrypted.y[-30:]).max() < 0.01 * np.abs(run.encrypted.y).max()


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_ones_own_loop_clips_and_takes_absolute_values(converted, mode):
    options = {"operating_point": {"u": 30, "y": 42}, "input_min": 14, "input_max": 46}
    controller = converted if mode == "recursive" else PID
    encrypted = EncryptedController(MOTOR, controller, mode=mode, **RANGES, **options)
    x = np.zeros(2)
    for expected in limited_loop(MOTOR, PID, 60, 1.0, -16, 16)[1]:
        u = encrypted.step(42 + MOTOR.C @ x, 43) - 30
        assert u == pytest.approx(expected, abs=encrypted.plan.tolerance)
        x = MOTOR.A @ x + MOTOR.B @ u
    with pytest.raises(RangeError, match="counted from the operating point"):
        encrypted.step(0)


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_the_return_from_manual_mode_has_no_bump(converted, mode):
    controller = converted if mode == "recursive" else PID
    encrypted = EncryptedController(MOTOR, controller, mode=mode, **RANGES | {"input_range": 60})
    x, u, inputs = np.zeros(2), None, []
    for k in range(140):
        # The operator takes over, holds the speed by hand, and hands back.
        wanted = encrypted.step(MOTOR.C @ x, 0.5, applied=u if k > 3 else None)
        u = np.array([5.005]) if 3 <= k < 120 else wanted
        x = MOTOR.A @ x + MOTOR.B @ u
        inputs.append(u[0])
    assert inputs[120:] == pytest.approx([5.005] * 20, abs=0.1)
    with pytest.raises(InputError, match="finite"):
        encrypted.step(0, applied=np.nan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_min": 2, "input_max": 1}, "input_min under input_max"),
        ({"input_rate_limit": 0}, "opens the loop"),
        ({"input_max": [1, 2]}, "2 entries"),
        ({"input_max": "high"}, "input_max"),
        ({"operating_point": {"v": 1}}, "key of operating_point"),
        ({"operating_point": 3}, "Give u and y"),
        ({"actual_plant": plants.built_in("quadruple-tank", dt=0.05)}, "same signals"),
        ({"actual_plant": plants.built_in("dc-motor", dt=0.01)}, "period"),
    ],
)
def test_bad_limits(converted, options, message):
    with pytest.raises(InputError, match=message):
        simulate(MOTOR, converted, steps=5, **options)


def test_limits_and_rounding_are_of_the_absolute_input():
    options = {"mode": "reencrypt", "operating_point": {"u": 0.3}, "input_min": -0.1}
    assert -0.1 <= EncryptedController(MOTOR, PID, **RANGES, **options).step(1)[0] < -0.0999
    options = {"mode": "reencrypt", "operating_point": {"u": 30.004}, "input_quantum": 0.01}
    u = simulate(MOTOR, PID, steps=20, reference=1, tolerance=1, **options).encrypted.u
    assert 100 * u == pytest.approx(np.rint(100 * u))


@pytest.mark.parametrize("limits", [{"input_rate_limit": 1}, {"input_min": 0, "input_max": 1}])
@pytest.mark.parametrize("unwinds", [True, False])
def test_a_loop_at_rest_stays_there(converted, limits, unwinds):
    controller = converted if unwinds else convert(MOTOR, replace(PID, L=None)).controller
    run = simulate(MOTOR, controller, steps=150, **limits)
    assert run.max_input_error <= run.plan.tolerance


def test_a_limit_that_is_not_reached_costs_little_accuracy(converted):
    free, limited = (
        simulate(MOTOR, converted, steps=60, reference=1, **limit).plan
        for limit in ({}, {"input_max": 99})
    )
    assert limited.worst_case_error < 30 * free.worst_case_error
