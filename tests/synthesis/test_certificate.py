from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

import plants
from synthesis import Controller, certify
from tests.support import lqg, peak, pole_radius, random_plant, seeds, sensitivity


@given(seeds)
def test_figures_agree_with_python_control(seed):
    plant = random_plant(seed, most_order=4, proper=seed % 2)
    controller = lqg(plant)
    certificate = certify(plant, controller)
    assert certificate.pole_radius == pytest.approx(pole_radius(plant, controller), abs=1e-4)
    assert certificate.peak_sensitivity == pytest.approx(peak(sensitivity(plant, controller)), 1e-3)
    assert certificate.stable
    assert not certificate.holds


def test_a_pole_exactly_on_the_circle_is_not_stable():
    # (z - 1)(z - 1023/1024)^3 is exact in doubles, and its computed roots are off by 1e-4.
    plant = plants.transfer_function([1], np.poly([1] + [1023 / 1024] * 3), dt=1)
    certificate = certify(plant, Controller(F=0, G=0, H=0, dt=1))
    assert 1 <= certificate.pole_radius < 1 + 1e-12
    assert not certificate.stable


def test_the_papers_four_digits_are_not_enough(paper_design):
    printed = plants.transfer_function(
        [0.0021, -0.0023, -0.0023, 0.0021], [1, -4.0757, 6.1423, -4.0581, 0.9915], dt=0.05
    )
    assert not certify(printed, paper_design.controller).stable


def test_a_hidden_unstable_mode_counts():
    plant = plants.transfer_function([1], [1, -0.5], dt=1)
    controller = Controller(F=[[0, 0], [0, 2]], G=[-0.1, 0], H=[1, 0], dt=1)
    assert certify(plant, controller).pole_radius == pytest.approx(2)


def test_a_changed_reference_response_fails(pendulum, paper_converted):
    changed = replace(paper_converted.controller, P=paper_converted.controller.P * 1.001)
    certificate = certify(pendulum, changed)
    assert certificate.reference_change == pytest.approx(1e-3, rel=1e-3)
    assert not certificate.holds


def test_an_original_that_is_unstable_on_this_plant_fails_the_certificate():
    plant, original = plants.state_space(0.5, 1, 1, dt=1), Controller(F=0.5, G=5, H=1, dt=1)
    certificate = certify(plant, Controller(F=0, G=-0.1, H=1, dt=1, original=original))
    assert certificate.stable and not certificate.baseline.stable and not certificate.holds
