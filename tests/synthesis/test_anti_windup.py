import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

import plants
from plants import InputError
from synthesis import convert, load_controller, pid, save_controller, stabilize, with_anti_windup
from tests.support import examples, limited_loop, lqg, random_plant, seeds

MOTOR = plants.built_in("dc-motor")
PID = pid(25, 50, 0.8, tf=0.05, dt=MOTOR.dt)


def held_radius(c):
    return np.abs(np.linalg.eigvals(c.F - c.L @ c.H)).max()


def test_tt_is_back_calculation():
    c = pid(2, 3, tt=0.5, dt=0.1, sampling="forward")
    lag = plants.state_space(0.8, 0.2, 1, dt=0.1)
    y = integral = 0.0
    for expected in limited_loop(lag, c, 40, 1.0, -1.2, 1.2)[1][:, 0]:
        wanted = 2 * (1 - y) + integral
        u = min(wanted, 1.2)
        assert u == pytest.approx(expected)
        y, integral = 0.8 * y + 0.2 * u, integral + 0.1 * (3 * (1 - y) + (u - wanted) / 0.5)
    with pytest.raises(InputError, match="half the period"):
        pid(2, 3, tt=0.04, dt=0.1)


def test_a_chosen_gain_takes_the_overshoot_of_windup_away():
    chosen = with_anti_windup(MOTOR, PID)
    before, after = (limited_loop(MOTOR, c, 200, 1.0, -12, 12)[0] for c in (PID, chosen))
    assert held_radius(chosen) < 1
    assert after.max() < 1.02 < 1.1 < before.max()
    assert after[-1] == pytest.approx(1, abs=1e-3)
    assert with_anti_windup(MOTOR, chosen) is chosen


@examples(8)
@given(seeds)
def test_a_design_is_stable_while_it_is_held(seed):
    assert held_radius(stabilize(random_plant(seed)).controller) < 1


@examples(8)
@given(seeds)
def test_a_conversion_is_its_original_under_any_limit(seed):
    random = np.random.default_rng(seed)
    A, B, C = random.normal(size=(3, 3)), random.normal(size=(3, 2)), random.normal(size=(2, 3))
    plant = plants.state_space(0.9 * A / np.abs(np.linalg.eigvals(A)).max(), B, C, dt=0.1)
    original = replace(lqg(plant), L=0.1 * random.normal(size=(3, 2)) * (seed % 2))
    most = 0.4 * np.abs(limited_loop(plant, original, 60, 1.0, -np.inf, np.inf)[1]).max()
    own, converted = (
        limited_loop(plant, c, 60, 1.0, -most / 2, most, slew=most / 3)
        for c in (original, convert(plant, original).controller)
    )
    assert converted[1] == pytest.approx(own[1], abs=1e-6 * most)


def test_the_gain_is_stored(tmp_path):
    converted = convert(MOTOR, PID, anti_windup=True).controller
    save_controller(converted, tmp_path / "c.json")
    assert json.loads((tmp_path / "c.json").read_text())["version"] == 2
    loaded = load_controller(tmp_path / "c.json")
    assert np.array_equal(loaded.L, converted.L)
    assert np.array_equal(loaded.original.L, converted.original.L)
    assert loaded.original.L.any()
