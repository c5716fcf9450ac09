"""Margins are judged at every input and every output of the plant, in any units."""

from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import given

import cipherloop
from cipherloop import Controller, certify, convert, stabilize
from tests.support import as_ss, examples, feedback_part, lqg, seeds
from tests.synthesis.random_loops import (
    best_lqg_peak,
    mixed_scale_plant,
    peaks_at_each_signal,
    worst_peak,
)

TILTED = cipherloop.state_space(
    [[0, -7.9, 0], [0, 1.2, 0], [2.6, 0, 0]],
    [[0, 0], [1.5, 5.8], [-0.2, 5.9]],
    np.eye(3),
    dt=0.02,
    continuous=True,
)


def random_loop(seed, inputs, outputs):
    random = np.random.default_rng(seed)
    matrices = (random.normal(size=s) for s in ((4, 4), (4, inputs), (outputs, 4)))
    plant = cipherloop.state_space(*matrices, dt=0.1, continuous=True)
    return plant, lqg(plant)


def disk_margin_at(loop, signal):
    """By python-control, with the other signals of a loop under positive feedback closed."""
    others = np.diag(np.arange(loop.ninputs) != signal).astype(float)
    cut = control.feedback(loop, others, sign=1)[signal, signal]
    return control.disk_margins(-cut, np.geomspace(1e-4, 3.1415, 2500) / loop.dt)[0]


@examples(4)
@given(seeds)
def test_each_signal_agrees_with_python_control(seed):
    plant, controller = random_loop(seed, 1 + seed % 2, 1 + seed // 2 % 2)
    found, P, K = certify(plant, controller), as_ss(plant), feedback_part(controller)
    for loop, margins in ((K * P, found.input_disk_margins), (P * K, found.output_disk_margins)):
        wanted = [disk_margin_at(loop, signal) for signal in range(loop.ninputs)]
        assert margins == pytest.approx(wanted, rel=5e-3)
    peaks = np.concatenate(peaks_at_each_signal(plant, controller))
    assert found.input_peaks + found.output_peaks == pytest.approx(peaks, rel=2e-2)


@pytest.mark.parametrize(
    ("seed", "sizes", "margins"),
    [
        (0, (2, 2), (0.53126, 0.42777)),
        (1, (3, 2), (0.02558, 0.06922)),
        (4, (4, 4), (0.50253, 0.10762)),
    ],
)
def test_all_signals_at_once_agree_with_python_control_in_any_units(seed, sizes, margins):
    """The margins are those of control.disk_margins 0.10.2 with Slycot 0.7.1."""
    plant, c = random_loop(seed, *sizes)
    u, y = (1e3 ** np.arange(size) for size in sizes)
    plant = replace(plant, B=plant.B * u, C=plant.C * y[:, None])
    found = certify(plant, replace(c, G=c.G / y, H=c.H / u[:, None]))
    together = found.all_inputs_disk_margin, found.all_outputs_disk_margin
    assert together == pytest.approx(margins, rel=1e-3)


def test_a_loop_that_is_fragile_only_at_an_input_warns():
    # The plant mixes its inputs strongly, and the controller undoes that before two unlike loops.
    mixing = np.array([[1, 1], [1, 1.02]])
    plant = cipherloop.state_space(np.eye(2), mixing, np.eye(2), dt=1)
    controller = Controller(J=-np.linalg.inv(mixing) * [0.05, 0.5], dt=1)
    found = certify(plant, controller)
    assert found.scaled_peak_sensitivity < 1.4
    peak = worst_peak(plant, controller)
    assert peak > 30 and f"sensitivity of {peak:.3g} at input" in found.warnings[0]


def test_a_loop_that_only_joint_errors_upset_warns():
    """The spinning satellite of Zhou, Doyle and Glover, "Robust and Optimal Control"."""
    plant = cipherloop.state_space(
        [[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], dt=1e-4, continuous=True
    )
    found = certify(plant, Controller(J=-np.eye(2), dt=1e-4))
    assert max(found.input_peaks + found.output_peaks) < 1.02
    assert found.all_inputs_disk_margin == pytest.approx(0.0997, abs=1e-3)
    assert "in all outputs at once" in found.warnings[0]


def test_a_design_is_robust_at_its_inputs_too():
    design = stabilize(TILTED, pole_radius=0.995)
    assert worst_peak(TILTED, design.controller) <= 1.25 * best_lqg_peak(TILTED, 0.995) < 1.8
    assert not design.certificate.warnings


def test_a_conversion_is_faithful_only_if_the_inputs_keep_their_peak():
    single = cipherloop.cart_pendulum(dt=0.02)
    plant = cipherloop.state_space(single.A, single.B, np.eye(4)[[0, 2]], dt=0.02)
    design = convert(plant, lqg(plant))
    new, old = (peaks_at_each_signal(plant, c) for c in (design.controller, design.baseline))
    ratios = [after.max() / before.max() for after, before in zip(new, old, strict=True)]
    found = design.certificate
    assert [found.input_peak_ratio, found.output_peak_ratio] == pytest.approx(ratios, rel=5e-3)
    assert found.faithful and max(ratios) <= 1.25
    for end in ("input", "output"):
        worse = replace(found, **{f"{end}_peak_ratio": 1.3})
        assert not worse.faithful and f"peak at the worst {end} is 1.3" in worse.warnings[-1]


@pytest.mark.slow
def test_random_plants_of_mixed_scale_get_the_margins_of_an_lqg_design():
    robust = 0
    for seed in range(40):
        plant = mixed_scale_plant(seed)
        design = stabilize(plant, pole_radius=0.995)
        peak = worst_peak(plant, design.controller)
        assert peak <= 4 or "fragile" in design.certificate.warnings[0], seed
        robust += peak < 2.5 or peak <= 1.25 * best_lqg_peak(plant, 0.995)
    print(robust)
    assert robust >= 34
