"""An FMU's linear model and its motion, against what is worked out by hand or by SciPy."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cipherloop import InputError, load_plant, stabilize
from plants.fmu.plant import fmu_of
from plants.fmu.process import Fleet
from tests.fmus import CRASHES, ENDS, GIVES_NAN, REFUSES, SISO, by_hand, tank

AT = {"dt": 0.25, "operating_point": {"y": 2.25}, **SISO}
STEPPED = {"kind": "CoSimulation"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("version", "kind", "slopes"),
    [
        (3, "ModelExchange", False),
        (3, "CoSimulation", True),
        slow(2, "ModelExchange", True),
        slow(2, "ModelExchange", False),
        slow(2, "CoSimulation", True),
        slow(2, "CoSimulation", False),
        slow(3, "ModelExchange", True),
        slow(3, "CoSimulation", False),
    ],
)
def test_the_linear_model_is_the_one_worked_out_by_hand(tmp_path, version, kind, slopes):
    arrays = {"inputs": "u[1]", "outputs": "y[1]"} if version == 3 else {}
    path = tank(tmp_path, version=version, kind=kind, slopes=slopes, arrays=True)
    plant = load_plant(path, parameters={"tank.Area": 3}, **AT | arrays)
    expected, u = by_hand(2.25, area=3)
    for key in "ABCD":
        assert getattr(plant, key) == pytest.approx(getattr(expected, key), abs=1e-9)
    assert plant.operating_point["u"] == pytest.approx(u)
    assert ("directional" in plant.describe()) == slopes
    assert "no output depends on pumped" in plant.describe()
    assert not any("tank.so" in line for line in Path("/proc/self/maps").read_text().splitlines())


def test_by_default_it_rests_under_its_start_inputs_with_all_its_signals(tmp_path):
    plant = load_plant(tank(tmp_path, **STEPPED), dt=0.25)
    assert plant.operating_point["y"] == pytest.approx([4, 1])
    assert (plant.input_labels, plant.output_labels[0]) == (("pump (V)", "rain"), "gauge (m)")
    with pytest.raises(InputError, match="no sampling period"):
        stabilize(load_plant(tank(tmp_path, **STEPPED)))


@pytest.mark.slow
def test_the_small_step_finds_wrong_directional_derivatives(tmp_path):
    plant = load_plant(tank(tmp_path, **STEPPED), parameters={"skew": 1.5}, **AT)
    assert "do not fit its small step" in plant.describe()
    assert pytest.approx(by_hand(2.25)[0].A, abs=1e-9) == plant.A


@pytest.mark.slow
def test_the_small_step_refuses_a_model_that_leaves_out_a_hidden_delay(tmp_path):
    parameters = {"stale": 1, "tank.Area": 0.1, "lag": 0.1}
    with pytest.raises(InputError, match=r"\d+% away from its linear model.*actual_plant"):
        stabilize(load_plant(tank(tmp_path, **STEPPED), parameters=parameters, **AT))


def test_an_output_that_follows_the_input_sees_the_last_one(tmp_path):
    plant = load_plant(tank(tmp_path, **STEPPED), parameters={"direct": 2}, **AT)
    assert (plant.order, plant.C[0, 2], plant.B[2, 0], plant.D.any()) == (3, 2, 1, False)
    simulated = fmu_of(plant).simulated()
    x, u = simulated.at_rest_with(np.array([0.5]))
    with closing(simulated.start(x[:, None], u[:, None])) as motion:
        for _ in range(2):
            assert motion.measure() == pytest.approx(0.5) and motion.state()[:, 0] == pytest.approx(
                x
            )
            motion.advance(u[:, None])


def test_a_state_that_matters_only_at_the_operating_point_is_kept(tmp_path):
    """Above a level of 2, what has been pumped presses water in, so the pump must stop."""
    plant = load_plant(tank(tmp_path, **STEPPED), parameters={"spill": 1}, **AT)
    assert plant.operating_point["x"] == pytest.approx([2.25, 0, 3], abs=1e-6)


@pytest.mark.slow
def test_a_hopeless_search_is_given_up(tmp_path):
    plant = load_plant(tank(tmp_path, **STEPPED), **AT | {"operating_point": {"y": -1}})
    with pytest.raises(InputError, match="no point of rest was found"):
        stabilize(plant)


def test_one_that_can_only_be_stepped_says_so(tmp_path):
    plant = load_plant(tank(tmp_path, states=False, **STEPPED), dt=1)
    with pytest.raises(InputError, match=r"tank.fmu: this FMU can only be stepped.*actual_plant"):
        stabilize(plant)


def levels(path, inputs, **parameters):
    fmu = fmu_of(load_plant(path, dt=0.25, parameters=parameters, **SISO))
    with closing(Fleet(fmu.setup, 1)) as fleet:
        seen = [fleet.read()[0, 0]]
        for u in inputs:
            fleet.step(np.array([[u]]))
            seen.append(fleet.read()[0, 0])
    return seen


@pytest.mark.parametrize(("version", "lag"), [(2, 0.5), slow(3, 1e-6)], ids=["soft", "stiff"])
def test_state_and_time_events_are_met_where_scipy_meets_them(tmp_path, version, lag):
    def rim(time, x, u):
        return x[0] - 1.6

    def rates(time, x, u):
        return [(x[1] - 0.5 * np.sqrt(x[0])) / 2, (2 * u - x[1]) / lag]

    inputs, rim.terminal = 1 + 0.5 * np.sin(np.arange(12)), True
    x, time, expected, siphons = np.array([1.0, 0]), 0, [1], 0
    for step, u in enumerate(inputs, 1):
        while time < step / 4:
            stop = 0.1 if time < 0.1 < step / 4 else step / 4
            exact = {"rtol": 1e-11, "atol": 1e-12, "args": [u], "events": rim}
            found = solve_ivp(rates, (time, stop), x, "LSODA", **exact)
            time, x, siphons = found.t[-1], found.y[:, -1].copy(), siphons + found.status
            x[0] = x[0] / (1 + found.status) + 0.25 * (time == 0.1)
        expected.append(x[0])
    seen = levels(tank(tmp_path, version=version), inputs, lag=lag, rim=1.6, bucket_s=0.1)
    assert siphons >= 2 and seen == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("form", "fault", "cause"),
    [
        (STEPPED, REFUSES, 'fmi2DoStep failed.*it said "the pump ran dry"'),
        (STEPPED | {"version": 3}, ENDS, "asked to end"),
        slow(STEPPED | {"version": 3}, REFUSES, "the pump ran dry"),
        slow({}, REFUSES, "the pump ran dry"),
        slow({}, CRASHES, r'crashed \(Aborted\); it last printed ".*the pump burst"'),
        slow({}, GIVES_NAN, "derivatives are not finite"),
        slow({"version": 3}, ENDS, "asked to end"),
    ],
)
def test_a_failed_step_says_why(tmp_path, form, fault, cause):
    with pytest.raises(InputError, match=cause):
        levels(tank(tmp_path, **form), [0.5] * 4, fault=fault, fault_s=0.6)
