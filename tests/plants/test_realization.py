"""The loaded model is the one that was given."""

from collections import Counter

import control
import numpy as np
import pytest
from hypothesis import example, given
from scipy import signal
from scipy.linalg import block_diag

import cipherloop
from cipherloop import InputError, certify, from_system
from plants.realization import route
from tests.plants.random_systems import RandomSystem
from tests.support import as_ss, seeds

POINTS = np.exp(1j * np.array([0.003, 0.1, 1, 3]))
BUILDERS = {
    "matrices": cipherloop.state_space,
    "coefficients": cipherloop.transfer_function,
    "roots": cipherloop.zero_pole_gain,
}


def dc_gain(plant):
    return plant.C @ np.linalg.solve(np.eye(plant.order) - plant.A, plant.B) + plant.D


@pytest.mark.parametrize("count", [10, pytest.param(400, marks=pytest.mark.slow)])
def test_random_systems_load_truly_or_are_refused_by_name(count):
    """Sampled coefficients are left out: slow poles crowd at z = 1, where rounding the
    coefficients moves n of them by the n-th root of 1e-16 before anything is loaded.
    """
    tally = Counter()
    for seed in range(count):
        system = RandomSystem(seed)
        for form, build in BUILDERS.items():
            for continuous in (True, False)[: 1 + (form != "coefficients")]:
                try:
                    plant = build(**system.document(form, continuous))
                except InputError as error:
                    assert "doubles cannot hold this plant" in str(error), (seed, form)
                    tally["refused"] += 1
                    continue
                assert system.error(plant) < 1e-6, (seed, form, continuous)
                assert plant.order == system.order or not continuous, (seed, form)
                tally["loaded"] += 1
    print(tally)
    assert tally["refused"] < 0.02 * tally.total()


def test_a_slow_state_beside_a_fast_one_is_kept():
    matrix = control.tf([[[2], [1]], [[1], [1]]], [[[3, 1], [1e-8, 1, 1]], [[1, 5], [1, 2]]])
    plant = from_system(matrix, dt=0.1)
    certificate = certify(plant, control.ss([], [], [], [[0, 3], [3, 0]]))
    assert plant.order == 5
    assert certificate.pole_radius == pytest.approx(1.015, abs=5e-4)


def test_entries_in_very_different_units():
    gains = np.array([[2e5, 5e4], [1e-5, -2e-5]])
    matrix = control.tf(gains[..., None].tolist(), [[[2, 1], [3, 1]], [[5, 1], [4, 1]]])
    plant = from_system(matrix, dt=0.2)
    assert plant.order == 4
    assert dc_gain(plant) == pytest.approx(gains, rel=1e-12)


@pytest.mark.parametrize("sampled_first", [True, False])
def test_a_transfer_matrix_from_state_space_gets_its_order_back(sampled_first):
    for seed in range(30):
        random = np.random.default_rng(seed)
        system = control.ss(*(random.normal(size=s) for s in ((4, 4), (4, 2), (2, 4))), 0)
        sampled = control.c2d(system, 0.01)
        plant = from_system(control.tf(sampled if sampled_first else system), dt=0.01)
        assert plant.order == 4, seed
        assert as_ss(plant)(POINTS) == pytest.approx(sampled(POINTS), rel=1e-4)


@pytest.mark.parametrize("sampled_first", [True, False])
@given(seed=seeds)
@example(seed=12)  # An entry that is all dust.
@example(seed=36)  # Dust behind a numerator, where the entry does not see the integrators.
@example(seed=1308)  # The same beside a true zero that is slow.
@example(seed=13331)  # One entry's slow zero, below which another's coefficients fix nothing.
@example(seed=38306)  # A slow zero beside integrators that rounding has split.
def test_integrators_and_zero_entries_survive_that_conversion(sampled_first, seed):
    random = np.random.default_rng(seed)
    A = block_diag([[0, 1], [0, 0]], [[0.5, 3], [-3, 0.5]], -2)
    B, C = random.normal(size=(5, 2)), random.normal(size=(2, 5))
    B[2:, 0], C[1, :2] = 0, 0
    T = np.linalg.qr(random.normal(size=(5, 5)))[0]
    system = control.ss(T @ A @ T.T, T @ B, C @ T.T, 0)
    sampled = control.c2d(system, 0.1)
    plant = from_system(control.tf(sampled if sampled_first else system), dt=0.1)
    assert plant.order == 5
    assert as_ss(plant)(POINTS[1:]) == pytest.approx(sampled(POINTS[1:]), rel=1e-6, abs=1e-9)
    assert as_ss(from_system(system, dt=0.1))(POINTS[1:]) == pytest.approx(sampled(POINTS[1:]))


@pytest.mark.parametrize("unit_s", [2.0**-10, 1, 2.0**10])
def test_dust_is_known_in_any_unit_of_time(unit_s):
    powers = unit_s ** -np.arange(3.0)
    num = [[2.0**-48 * powers[1:] * [1, 3], [powers[2]]]]
    plant = cipherloop.transfer_function(num, powers * [1, 3, 2], dt=unit_s / 10, continuous=True)
    assert not plant.B[:, 0].any()
    assert dc_gain(plant)[0, 1] == pytest.approx(0.5)


def test_a_slow_pendulum_beside_a_fast_pole_is_no_dust():
    plant = cipherloop.transfer_function([1e7], [1, 1e7, -1, -1e7], dt=0.1, continuous=True)
    assert np.abs(np.linalg.eigvals(plant.A)).max() == pytest.approx(np.exp(0.1))


def test_poles_stay_as_they_were_given(write):
    poles = np.exp(-np.arange(1, 6) / 10000)
    model = {"poles": poles.tolist(), "gain": np.prod(1 - poles), "dt": 1e-4}
    plant = cipherloop.load_plant(write("p.json", model))
    assert sorted(np.diag(plant.A)) == sorted(poles)
    radius = certify(plant, cipherloop.pid(4, dt=1e-4)).pole_radius
    assert radius == pytest.approx(1.0000015, abs=1e-7)


def test_coefficients_over_seven_decades():
    p = -np.geomspace(1e-4, 1e3, 16)
    num, den = np.poly(3.3 * p[1:]), np.poly(p)
    plant = cipherloop.transfer_function(num, den, dt=1, continuous=True)
    assert dc_gain(plant).item() == pytest.approx(num[-1] / den[-1], rel=1e-9)


def test_a_tiny_gain_keeps_its_zero():
    plant = from_system(signal.ZerosPolesGain([-0.5], [0.8, 0.5], 2e-16, dt=0.1))
    assert dc_gain(plant).item() == pytest.approx(3e-15, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("keys", "poles"),
    [
        ({"poles": [[0.9, 0]], "gain": 1}, [0.9]),
        ({"poles": [[0.9, 0], [0.5, 0]], "gain": 1}, [0.5, 0.9]),
        ({"poles": [[0.9, 0.5, 0.1]], "gain": 1}, [0.1, 0.5, 0.9]),
        ({"Z": [[]], "P": [[0.9, 0.5]], "K": 1}, [0.5, 0.9]),
    ],
)
def test_a_pair_is_one_root(write, keys, poles):
    plant = cipherloop.load_plant(write("p.json", keys | {"dt": 0.1}))
    assert sorted(np.linalg.eigvals(plant.A)) == pytest.approx(poles)


def test_an_ordinary_transfer_function_keeps_the_observer_form():
    for plant in (
        cipherloop.transfer_function([2, 1], [2, -3, 1.25], dt=1),
        cipherloop.zero_pole_gain([-0.5], [0.75 + 0.25j, 0.75 - 0.25j], 1, dt=1),
    ):
        assert plant.A.tolist() == [[1.5, 1], [-0.625, 0]]
        assert (plant.B.tolist(), plant.C.tolist()) == ([[1], [0.5]], [[1, 0]])


def test_a_realisation_that_differs_is_refused(monkeypatch):
    def off(system, plane, rule):
        (A, B, C, D), rest = sample(system, plane, rule)
        return (A, B, C * np.array([[1], [1.00001]]), D), rest

    sample = route.sample
    monkeypatch.setattr(route, "sample", off)
    with pytest.raises(InputError, match=r"from input 1 to output 2 would be off by 1\.0e-05"):
        cipherloop.transfer_function([[[1]], [[1e-9]]], [[[1, 1]], [[1, 2]]], dt=1, continuous=True)


def test_matrices_that_doubles_cannot_sample_are_refused():
    # Two slow modes, all but equal, whose difference is the output.
    A, dt = np.diag([-1, -1 - 1e-5]), 1e-8
    with pytest.raises(InputError, match="doubles cannot hold this plant at dt = 1e-08"):
        cipherloop.state_space(A, [1, 1], [1, -1], dt=dt, continuous=True)
