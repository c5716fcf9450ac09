"""Units change neither a design nor a verdict."""

from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import given

import cipherloop
from cipherloop import certify, stabilize
from tests.support import examples, lqg, seeds

TANKS = cipherloop.built_in("quadruple-tank")


def rescaled(plant, y=1.0, u=1.0, x=1.0):
    y, u, x = (np.ones(n) * v for n, v in ((plant.outputs, y), (plant.inputs, u), (plant.order, x)))
    A, B = plant.A * (x[:, None] / x), plant.B * x[:, None] / u
    return replace(plant, A=A, B=B, C=plant.C * y[:, None] / x, D=plant.D * y[:, None] / u)


def assert_alike(first, second):
    assert second.order == first.order
    assert second.pole_radius == pytest.approx(first.pole_radius, abs=1e-4)
    assert second.scaled_peak_sensitivity == pytest.approx(first.scaled_peak_sensitivity, rel=3e-3)
    assert [w[:20] for w in second.warnings] == [w[:20] for w in first.warnings]


def test_an_integral_design_with_outputs_twelve_decades_apart():
    usual = stabilize(TANKS, integral=True).certificate
    assert_alike(usual, stabilize(rescaled(TANKS, y=[1e-6, 1e6]), integral=True).certificate)


def test_a_plant_whose_outputs_are_in_very_different_units():
    B = np.tile(np.eye(2), (2, 1)) / np.array([[2], [3], [5], [4]])
    C = [[2e5, 5e4, 0, 0], [0, 0, 1e-5, -2e-5]]
    plant = cipherloop.state_space(
        np.diag([-1 / 2, -1 / 3, -1 / 5, -1 / 4]), B, C, dt=0.2, continuous=True
    )
    design = stabilize(plant, integral=True)
    assert design.certificate.pole_radius <= 0.977
    assert not design.certificate.warnings
    closed = control.feedback(plant.to_control() * design.controller.to_control(), np.eye(4, 2), 1)
    assert np.diag(closed(1)[:, 2:]) == pytest.approx(1)


@examples(4)
@given(seeds)
def test_any_units_give_the_same_design(seed):
    random = np.random.default_rng(seed)
    n, m, p = 3, 1 + seed % 2, 1 + seed // 2 % 2
    A, B, C = (random.normal(size=s) for s in ((n, n), (n, m), (p, n)))
    plant = cipherloop.state_space(A, B, C, dt=0.1, continuous=True)
    other = rescaled(plant, *(10 ** random.uniform(-6, 6, size) for size in (p, m, n)))
    assert_alike(*(stabilize(each, integral=seed % 3 == 0).certificate for each in (plant, other)))


def test_metres_and_pascals_get_the_verdict_of_millimetres_and_bars():
    controller, y = lqg(TANKS), np.array([1e-3, 1e5])
    usual = certify(TANKS, controller)
    found = certify(rescaled(TANKS, y=y), replace(controller, G=controller.G / y))
    assert found.peak_sensitivity > 1e5 and not found.warnings
    assert_alike(usual, found)
    assert found.delay_margin_s == pytest.approx(usual.delay_margin_s)
    assert found.scaled_noise_gain == pytest.approx(usual.scaled_noise_gain)


def test_a_pendulum_with_both_outputs_is_not_slowed_to_flatter_its_peak():
    single = cipherloop.cart_pendulum(dt=0.02)
    plant = cipherloop.state_space(single.A, single.B, np.eye(4)[[0, 2]], dt=0.02)
    certificate = stabilize(plant).certificate
    assert certificate.pole_radius < 0.99
    assert certificate.peak_sensitivity < 10
