import itertools

import numpy as np
import pytest
from hypothesis import given

import plants
from plants import InfeasibleError, InputError
from synthesis import convert, stabilize
from synthesis.imitation.shortest import Imitator
from synthesis.search import over_orders
from synthesis.search.lattice import near_points
from tests.support import (
    assert_runs_encrypted,
    assert_sound,
    examples,
    lqg,
    peak,
    plain_loop,
    random_fraction,
    random_plant,
    seeds,
    sensitivity,
)


@given(seeds)
def test_near_points_finds_the_closest_vector(seed):
    random = np.random.default_rng(seed)
    metric = np.triu(random.normal(size=(3, 3))) + np.diag([2, 3, 2.5])
    centre = random.uniform(-2, 2, 3)
    box = np.array(list(itertools.product(range(-9, 10), repeat=3)))
    best = np.linalg.norm((box - centre) @ metric.T, axis=1).min()
    found = near_points(metric, metric @ centre, 16)
    assert np.linalg.norm(metric @ (found[0] - centre)) <= best + 1e-6
    assert len({point.tobytes() for point in found}) == 16


def test_pendulum_design_beats_the_paper(pendulum):
    design = stabilize(pendulum, pole_radius=0.9701)
    assert_sound(pendulum, design, 0.9701)
    assert design.method == "search"
    assert design.controller.order <= 4
    assert peak(sensitivity(pendulum, design.controller)) <= 120
    assert "fragile" in design.certificate.warnings[0]
    again = stabilize(pendulum, pole_radius=0.9701).controller
    assert all(np.array_equal(getattr(again, k), getattr(design.controller, k)) for k in "FGPHJQ")


@examples(4)
@given(seeds)
def test_designs_certify_whatever_the_plants_gain(seed):
    num, den = random_fraction(seed, most_order=4, proper=seed % 4 == 0)
    for gain in (1, 1e-6, 1e6):
        plant = plants.transfer_function(gain * num, den, dt=0.1)
        design = stabilize(plant, pole_radius=0.9)
        assert_sound(plant, design, 0.9)
    assert_runs_encrypted(plant, design.controller, initial_state=np.ones(plant.order), reference=1)


@examples(8)
@given(seeds)
def test_several_inputs_and_outputs(seed):
    random = np.random.default_rng(seed)
    order, inputs, outputs = 4, 2 + seed % 2, 1 + seed // 2 % 3
    A, B, C = (random.normal(size=s) for s in ((order, order), (order, inputs), (outputs, order)))
    plant = plants.state_space(0.5 * A, B, C, (seed % 5 == 0) * C @ B, dt=1)
    design = stabilize(plant, pole_radius=0.85, integral=seed % 3 == 0)
    assert_sound(plant, design, 0.85)
    assert design.certificate.peak_sensitivity == pytest.approx(
        peak(sensitivity(plant, design.controller)), rel=1e-2
    )
    assert_runs_encrypted(plant, design.controller, initial_state=np.ones(order))


@pytest.mark.parametrize(
    "name",
    [
        "dc-motor",
        "levitated-ball",
        "quadruple-tank",
        pytest.param("two-mass-drive", marks=pytest.mark.slow),
    ],
)
def test_designs_follow_a_reference_and_integrators_reject_a_load(name):
    plant = plants.built_in(name)
    plain = stabilize(plant)
    assert plain.certificate.peak_sensitivity <= 1.5 * plain.certificate.baseline.peak_sensitivity
    assert plain_loop(plant, plain.controller, 3000, reference=2)[0][-1] == pytest.approx(2)
    integral = stabilize(plant, integral=True, strictly_proper=True).controller
    assert not integral.J.any()
    assert plain_loop(plant, integral, 3000, reference=2, load=0.5)[0][-1] == pytest.approx(2)


@pytest.mark.slow
def test_a_fast_sampled_lightly_damped_plant():
    plant = plants.built_in("two-mass-drive", dt=0.002)
    design = stabilize(plant, pole_radius=0.997)
    assert_sound(plant, design, 0.997)
    assert design.certificate.peak_sensitivity < 1.5 * design.certificate.baseline.peak_sensitivity


def test_a_zero_at_one_allows_neither_tracking_nor_an_integrator():
    plant = plants.transfer_function([1, -1], [1, -0.5, 0.8], dt=1)
    assert not stabilize(plant).controller.P.any()
    with pytest.raises(InfeasibleError, match="Drop --integral"):
        stabilize(plant, integral=True)


def test_targets_out_of_reach_say_what_to_relax(pendulum, predesigned):
    with pytest.raises(
        InfeasibleError, match=r"best reached radius 1\.\d+, at order 1.*--max-order"
    ):
        stabilize(pendulum, pole_radius=0.9, max_order=1)
    with pytest.raises(InfeasibleError, match=r"order 9 at least.*--max-order"):
        convert(pendulum, predesigned, max_order=5)
    with pytest.raises(InfeasibleError, match=r"0\.980.*--pole-radius"):
        convert(pendulum, predesigned, pole_radius=0.9)
    with pytest.raises(InfeasibleError, match=r"0\.95 cannot be moved"):
        stabilize(plants.state_space(np.diag([1.2, 0.95]), [1, 0], [1, 1], dt=1), pole_radius=0.9)
    with pytest.raises(InputError, match="--method paper"):
        stabilize(pendulum, initial_poles=[0] * 8)


def test_the_paper_is_the_last_resort(monkeypatch):
    monkeypatch.setattr(over_orders.Explorer, "explore", lambda self, degree: [])
    monkeypatch.setattr(Imitator, "search", lambda *_: None)
    plant = random_plant(5)
    for design in (
        stabilize(plant, pole_radius=0.95),
        convert(plant, lqg(plant), pole_radius=0.95),
    ):
        assert design.method == "paper"
        assert_sound(plant, design, 0.95)


@pytest.mark.slow
def test_a_long_delay_falls_back_on_a_slower_radius():
    plant = plants.transfer_function([1], [5, 1], dt=0.1, continuous=True, delay=50)
    certificate = stabilize(plant).certificate
    assert certificate.pole_radius < np.exp(-0.02)
    assert certificate.peak_sensitivity < 2


def test_the_default_radius_follows_the_plant_not_the_sampling():
    plant = plants.transfer_function([1], [1, 12, 20], dt=0.001, continuous=True)
    controller = stabilize(plant).controller
    y, u = plain_loop(plant, controller, 3000, reference=1)
    assert y[-1] == pytest.approx(1)
    assert np.abs(u).max() < 20 * u[-1]


@pytest.mark.slow
def test_a_noisy_short_design_gives_way_unless_the_order_is_limited():
    plant = plants.built_in("two-mass-drive")
    short, quiet = (stabilize(plant, pole_radius=0.97, max_order=n).certificate for n in (2, None))
    assert short.noise_gain > 2 * short.baseline.noise_gain
    assert "sensor noise" in " ".join(short.warnings)
    assert quiet.noise_gain <= 2 * quiet.baseline.noise_gain


def test_where_the_lattice_finds_nothing_the_baseline_is_imitated(monkeypatch):
    monkeypatch.setattr(over_orders.Explorer, "explore", lambda self, degree: [])
    plant = plants.state_space([[0.9, 0.1], [0, 0.7]], np.eye(2), [[1, 0.5], [0, 1]], dt=1)
    design = stabilize(plant, pole_radius=0.9, integral=True)
    assert_sound(plant, design, 0.9)
    assert design.certificate.noise_gain <= 2 * design.certificate.baseline.noise_gain
    assert plain_loop(plant, design.controller, 2000, None, 2, 0.5)[0][-1] == pytest.approx(2)
