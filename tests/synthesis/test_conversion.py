"""A conversion changes nothing that an engineer would notice, or says so."""

import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import control
import numpy as np
import pytest
from hypothesis import given

import plants
import scenarios
from plants import InfeasibleError
from synthesis import Controller, certify, convert, error_transfer_function, match_transient, pid
from tests.network import COMMAND, ENVIRONMENT
from tests.support import (
    as_ss,
    assert_runs_encrypted,
    assert_sound,
    examples,
    feedback_part,
    lqg,
    peak,
    plain_loop,
    pole_radius,
    random_fraction,
    seeds,
    sensitivity,
)

MOTOR, TANKS = plants.built_in("dc-motor"), plants.built_in("quadruple-tank")


def norms(plant, controller):
    """Peak, noise and load by python-control. Each product has an exact stable realisation."""
    P, K = as_ss(plant), feedback_part(controller)
    noise, load = control.feedback(K, P, sign=1), control.feedback(P, K, sign=1)
    return np.array([peak(sensitivity(plant, controller)), *map(h2_norm, (noise, load))])


def h2_norm(system):
    gramian = control.dlyap(system.A, system.B @ system.B.T, method="scipy")
    return np.sqrt(np.trace(system.C @ gramian @ system.C.T + system.D @ system.D.T))


def assert_same_loop(plant, design, state=None):
    reference = np.arange(1, 1 + design.controller.references)
    before, after = (
        np.hstack(plain_loop(plant, c, 150, state, reference))
        for c in (design.baseline, design.controller)
    )
    assert after == pytest.approx(before, abs=1e-7 * np.abs(before).max())


def check_random_loop(seed):
    random = np.random.default_rng(seed)
    n, (m, p) = random.integers(2, 5), [(2, 2), (1, 2), (2, 1), (2, 3), (3, 2)][seed % 5]
    A, B, C = (random.normal(size=s) for s in ((n, n), (n, m), (p, n)))
    plant = plants.state_space(
        A - 0.8 * np.eye(n), B, C, (seed % 7 == 0) * C @ B / 9, dt=0.3, continuous=True
    )
    original, state = (
        replace(lqg(plant), initial_state=random.normal(size=n)),
        random.normal(size=n),
    )
    try:
        design = convert(plant, original, plant_state=state, max_order=120)
    except InfeasibleError as error:
        assert 'mode = "reencrypt"' in str(error)
        return False
    found = design.certificate
    assert_sound(plant, design, max(0.9, pole_radius(plant, original)) ** 0.5 + 1e-9)
    assert_same_loop(plant, design, state)
    ratios = norms(plant, design.controller) / norms(plant, original)
    assert [found.peak_ratio, found.noise_ratio, found.load_ratio] == pytest.approx(ratios, 2e-3)
    assert found.faithful == all(ratios <= [1.1, 1.25, 1.25])
    assert found.faithful or "not faithful" in found.warnings[-1]
    return found.faithful


@examples(10)
@given(seeds)
def test_random_multivariable_loops(seed):
    check_random_loop(seed)


@pytest.mark.slow
def test_most_random_multivariable_loops_convert_faithfully():
    faithful = sum(map(check_random_loop, range(60)))
    print(faithful)
    assert faithful >= 50


def test_a_pid_keeps_its_noise_and_its_delay_margin():
    original = pid(25, 50, 0.8, tf=0.05, dt=0.05)
    design = convert(MOTOR, original)
    found = design.certificate
    assert all(norms(MOTOR, design.controller) / norms(MOTOR, original) <= [1.1, 1.25, 1.25])
    assert found.generic and found.faithful and not found.warnings
    assert found.delay_margin_s >= 0.75 * found.baseline.delay_margin_s
    shorter = convert(MOTOR, original, max_order=found.order - 1).certificate
    assert not (shorter.faithful and shorter.keeps_delay_margin) and shorter.warnings


@pytest.mark.parametrize(
    ("original", "count"),
    [
        (pid([3, 2.7], [0.1, 0.07], 1, tf=3, dt=2), 2),
        (pid([3, 2.7], [0.1, 0], 1, tf=3, dt=2), 1),
        (
            error_transfer_function(
                [[[3, 0.1], [0]], [[1, 0.05], [2, 0]]], [4, 1, 0], dt=2, continuous=True
            ),
            1,
        ),
    ],
    ids=["both inputs", "one input", "a mix of inputs"],
)
def test_integrators_are_kept_in_their_own_directions(original, count):
    design = convert(TANKS, original)
    assert design.certificate.faithful and design.certificate.generic
    assert np.trace(design.controller.F) == count
    assert_same_loop(TANKS, design)
    before, after = (
        plain_loop(TANKS, c, 3000, load=1.0)[0][-1, 0] for c in (original, design.controller)
    )
    assert after == pytest.approx(before, abs=1e-8)
    state = [1, -1, 2, 0]
    matched = match_transient(TANKS, design.controller, state)
    assert_same_loop(TANKS, replace(design, controller=matched), state)
    assert_runs_encrypted(TANKS, design.controller, reference=1)


def test_an_unstable_original_on_a_plant_that_needs_none():
    original = error_transfer_function([20, -14], [1, -1.02], dt=0.05)
    design = convert(MOTOR, original, generic=True)
    assert design.certificate.generic and design.certificate.faithful
    assert_same_loop(MOTOR, design)


def test_a_resonator_stays_and_a_ringing_pole_goes():
    resonant = control.tf([10], [1], 0.05) + control.tf([-0.3, 0.9], [1, -1, 1], 0.05) * control.tf(
        [1], [1, -0.3], 0.05
    )
    resonant = next(c for c in (resonant, 20 - resonant) if certify(MOTOR, c).stable)
    assert list(convert(MOTOR, resonant).controller.F[:3, 0]) == [1, -1, 0]
    ringing = convert(MOTOR, pid(25, 50, 0.3, tf=0.005, dt=0.05)).certificate
    assert ringing.generic and ringing.faithful and ringing.keeps_delay_margin


@pytest.mark.slow
def test_the_pendulum_has_no_generic_controller(pendulum, predesigned):
    with pytest.raises(InfeasibleError, match="needs an unstable pole of its own"):
        convert(pendulum, predesigned, generic=True)


def test_the_clock_plays_no_part(monkeypatch):
    monkeypatch.delattr("time.monotonic")
    first, second = (convert(TANKS, lqg(TANKS)).controller for _ in range(2))
    assert np.array_equal(first.G, second.G)


def test_a_scenario_with_no_mode_re_encrypts_what_has_no_conversion(write):
    write("p.json", {"num": [1, -0.25], "den": [1, -0.5, 0], "dt": 0.1})
    write("c.json", {"num": [0.1], "den": [1, -0.25], "dt": 0.1})
    text = (
        '[plant]\nfile = "p.json"\n[controller]\nfile = "c.json"\nmax_order = 2\n[run]\nsteps = 5\n'
    )
    run = scenarios.load_scenario(write("s.toml", text)).run()
    assert run.plan.mode == "reencrypt"
    assert "runs unchanged in re-encrypting mode" in run.summary()["warnings"][0]
    with pytest.raises(InfeasibleError, match="common factor"):
        scenarios.load_scenario(write("s.toml", text + '[encryption]\nmode = "recursive"')).run()


def test_the_summary_says_what_a_generic_controller_shows():
    encryption = scenarios.load_scenario("dc-motor").run(steps=5).summary()["encryption"]
    assert encryption["generic"]
    assert "that F is generic: delays and 1 integrator(s)" in encryption["visible"]


def test_a_proof_that_would_take_minutes_is_refused():
    random = np.random.default_rng(0)
    A = random.normal(size=(256, 256)) * 10.0 ** random.integers(-200, -2, (256, 256))
    plant = plants.state_space(A, np.ones(256), np.ones(256), dt=1)
    with pytest.raises(InfeasibleError, match="would take minutes"):
        convert(plant, Controller(F=0.5, G=1e-4, H=1, dt=1))


def test_pendulum_conversion_beats_the_paper(pendulum, predesigned):
    design = convert(pendulum, predesigned, max_order=9)
    assert_sound(pendulum, design, 0.991)
    assert design.controller.order <= 9
    assert peak(sensitivity(pendulum, design.controller)) <= 202
    assert design.certificate.baseline.peak_sensitivity == pytest.approx(202, abs=1)
    assert abs(plain_loop(pendulum, design.controller, 2000, load=0.1)[0][-1, 0]) < 1e-8
    assert not design.controller.J.any()
    assert_runs_encrypted(pendulum, design.controller, reference=1)


@examples(5)
@given(seeds)
def test_conversions_certify_whatever_the_plants_gain(seed):
    num, den = random_fraction(seed, most_order=4, proper=seed % 4 == 0)
    usual = lqg(plants.transfer_function(num, den, dt=0.1))
    for gain in (1, 1e-6, 1e6):
        plant = plants.transfer_function(gain * num, den, dt=0.1)
        original = replace(usual, G=usual.G / gain, P=usual.P / gain)
        design = convert(plant, original)
        assert_sound(plant, design, max(0.9, pole_radius(plant, original)) ** 0.5 + 1e-6)
        before, after = (
            plain_loop(plant, c, 60, None, 1)[0] for c in (original, design.controller)
        )
        assert after == pytest.approx(before, abs=1e-6 * np.abs(before).max())
    assert_runs_encrypted(plant, design.controller, reference=1)


def test_an_integrator_hidden_by_rounding_is_kept():
    plant = plants.built_in("dc-motor")
    original = error_transfer_function([30, -45, 16.5], [1, -1.3, 0.3], dt=plant.dt)
    assert sum(map(Fraction, original.F[:, 0])) != 1
    converted = convert(plant, original).controller
    assert converted.F[:, 0].sum() == 1


def test_a_conversion_removes_an_algebraic_loop():
    plant = plants.transfer_function([0.5, 0.2], [1, -0.7], dt=1)
    original = error_transfer_function([0.6, -0.2], [1, -0.4], dt=1)
    assert_sound(plant, convert(plant, original), 0.95)


def test_an_integer_controller_comes_back_unchanged(pendulum, paper_design):
    design = convert(pendulum, paper_design.controller)
    assert design.controller is paper_design.controller
    assert design.method == "unchanged"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_dense_plant_of_order_200_converts_within_4_gb(tmp_path):
    import resource

    random = np.random.default_rng(0)
    A, B, C = random.normal(size=(200, 200)), random.normal(size=200), random.normal(size=200)
    plant = plants.state_space(0.8 * A / np.abs(np.linalg.eigvals(A)).max(), B / 50, C, dt=0.1)
    plants.save_plant(plant, tmp_path / "p.json")
    (tmp_path / "c.json").write_text('{"num": [0.05], "den": [1, -0.5], "dt": 0.1}')
    done = subprocess.run(
        [*COMMAND, "convert", "p.json", "c.json", "-o", "o.json"],
        cwd=tmp_path,
        env=ENVIRONMENT,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30)),
    )
    assert done.returncode == 0
    assert (tmp_path / "o.json").exists()
