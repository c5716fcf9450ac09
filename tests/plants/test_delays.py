"""Dead time, against step responses in continuous time."""

import control
import numpy as np
import pytest
from hypothesis import given
from scipy.linalg import expm

import cipherloop
from cipherloop import InputError
from tests.support import mat, seeds

WOOD_BERRY = {
    "num": [[[12.8], [-18.9]], [[6.6], [-19.4]]],
    "den": [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]],
    "continuous": True,
}


def assert_steps(plant, system, delays_s):
    """Under a held input the samples of a step response are those of the continuous one."""
    n, m = system.B.shape
    generator = np.block([[system.A, system.B], [np.zeros((m, n + m))]])
    x, delays_s = np.zeros_like(plant.B), np.broadcast_to(delays_s, plant.D.shape)
    for k in range(14):
        y, x = plant.C @ x + plant.D, plant.A @ x + plant.B
        for (i, j), delay in np.ndenumerate(delays_s):
            t = k * plant.dt - delay
            wanted = system.C[i] @ expm(generator * t)[:n, n + j] + system.D[i, j]
            assert y[i, j] == pytest.approx(wanted * (t > -1e-9), abs=1e-8)


@pytest.mark.parametrize("kind", ["inputs", "both ends", "entries"])
@given(seed=seeds)
def test_any_delays_on_any_system(kind, seed):
    random = np.random.default_rng(seed)
    p, m = random.integers(1, 4, 2)
    system = control.ss(*(random.normal(size=s) for s in ((3, 3), (3, m), (p, 3), (p, m))))
    system = control.ss(system.A - 3 * np.eye(3), system.B, system.C, system.D * (seed % 2))
    sizes = {"inputs": [(1, m)], "both ends": [(1, m), (p, 1)], "entries": [(p, m)]}[kind]
    delays = sum(random.integers(0, 9, size) * 0.04 for size in sizes) + np.zeros((p, m))
    for given_as in (system, control.tf(system)):
        assert_steps(cipherloop.from_system(given_as, dt=0.1, delay_s=delays), system, delays)


def test_a_delay_that_is_no_whole_number_of_samples(write):
    path = write("p.json", {"num": [2], "den": [10, 1], "Ts": 0, "InputDelay": 15})
    plant = cipherloop.load_plant(path, dt=2)
    assert_steps(plant, control.ss(-0.1, 0.2, 1, 0), 15)
    assert plant.order == 9
    assert "delay 15 s (7.5 samples)" in plant.describe()


@pytest.mark.parametrize("key", ["delay_s", "IODelay", "ioDelayMatrix"])
def test_a_transfer_matrix_with_a_delay_for_each_entry(write, key):
    delays = [[1, 3], [7, 3]]
    cells = {name: np.empty((2, 2), object) for name in ("num", "den")}
    for name, cell in cells.items():
        for i, j in np.ndindex(2, 2):
            cell[i, j] = np.array([WOOD_BERRY[name][i][j]], float)
    lags, gains = np.array([16.7, 21, 10.9, 14.4]), np.array([12.8, -18.9, 6.6, -19.4])
    B, C = np.tile(np.eye(2), (2, 1)) / lags[:, None], np.repeat(np.eye(2), 2, axis=1) * gains
    for path in (
        write("p.json", WOOD_BERRY | {key: delays}),
        write("p.mat", mat({"G": cells | {key: delays, "Ts": 0}})),
    ):
        plant = cipherloop.load_plant(path, dt=2)
        assert_steps(plant, control.ss(np.diag(-1 / lags), B, C, 0), delays)
        assert "delays [1, 3], [7, 3] s" in plant.describe()


@pytest.mark.parametrize("shape", [(1, 2), (2, 1)])
def test_an_integrator_behind_two_delays_is_one_state(shape):
    ones, delays = np.ones(shape), np.reshape([1.3, 2.6], shape)
    keys = {"dt": 1, "continuous": True, "delay_s": delays}
    plant = cipherloop.transfer_function(ones[..., None], [1, 0], **keys)
    assert np.count_nonzero(np.linalg.eigvals(plant.A) == 1) == 1
    assert cipherloop.stabilize(plant).certificate.holds


def test_dead_time_alone_is_a_plant():
    plant = cipherloop.transfer_function([2], [1], dt=1, delay=3)
    assert plant.to_control()(2.0) == pytest.approx(2 / 8)


def test_a_delay_inside_the_model_is_refused_by_name(write):
    lag = {"A": 0.5, "B": 1, "C": 1, "Ts": 1}
    assert cipherloop.load_plant(write("p.mat", mat({"G": lag | {"InternalDelay": []}}))).order == 1
    with pytest.raises(InputError, match=r"InternalDelay.*absorbDelay"):
        cipherloop.load_plant(write("p.mat", mat({"G": lag | {"InternalDelay": 3}})))
