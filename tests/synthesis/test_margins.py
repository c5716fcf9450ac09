"""Each margin against loops that are closed independently, just inside it and just outside."""

import math
from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import given
from scipy.linalg import expm

import cipherloop
from cipherloop import Controller, certify
from synthesis.certificate.figures import certificate_rows
from synthesis.certificate.scaling import least_gain
from tests.support import examples, feedback_part, lqg, peak, random_plant, seeds, sensitivity


def radius(A, B, C, D, c):
    """Of the loop, for matrices that may be complex."""
    u = np.linalg.solve(np.eye(len(c.J)) - c.J @ D, np.hstack([c.J @ C, c.H]))
    y = np.hstack([C, np.zeros((len(C), c.order))]) + D @ u
    free = np.block([[A, np.zeros((len(A), c.order))], [np.zeros((c.order, len(A))), c.F]])
    return np.abs(np.linalg.eigvals(free + np.vstack([B @ u, c.G @ y]))).max()


def with_factor(plant, c, j, factor):
    factors = np.where(np.arange(plant.inputs) == j, factor, 1)
    return radius(plant.A, plant.B * factors, plant.C, plant.D * factors, c)


def with_delay(system, c, j, samples):
    """The continuous plant under a hold, with input j late."""
    (n, m), whole = system.B.shape, math.floor(samples)
    generator = np.block([[system.A, system.B], [np.zeros((m, n + m))]]) * c.dt
    full, recent = expm(generator)[:n], expm(generator * (1 + whole - samples))[:n, n + j]
    # Columns: the state, the inputs, then input j of one sample ago, of two, and so on.
    rows = np.zeros((n + whole + 1 + len(system.C), n + m + whole + 1))
    rows[:n, : n + m], rows[n + whole + 1 :, : n + m] = full, np.hstack([system.C, system.D])
    rows[:, n + j], line = 0, [n + j, *range(n + m, n + m + whole + 1)]
    rows[range(n, n + whole + 1), line[:-1]] = 1
    rows[:n, line[-2]], rows[:n, line[-1]] = recent, full[:, n + j] - recent
    rows[n + whole + 1 :, line[-1 if samples > whole else -2]] = system.D[:, j]
    states, inputs = np.delete(rows, np.s_[n : n + m], axis=1), rows[:, n : n + m]
    order = n + whole + 1
    return radius(states[:order], inputs[:order], states[order:], inputs[order:], c)


def random_loop(seed):
    """A continuous plant under an LQG controller, which may have poles at 1 and at -1."""
    random = np.random.default_rng(seed)
    n, m, dt = random.integers(2, 5), random.integers(1, 3), 10 ** random.uniform(-1.5, 0)
    A, B, C, D = (random.normal(size=s) for s in ((n, n), (n, m), (m, n), (m, m)))
    system = control.ss(A - random.uniform(0, 1.5) * np.eye(n), B, C, 0.3 * D * (seed % 5 == 0))
    den = [[1], [1, -1], [1, 1], [1, 0, -1]][seed % 4]
    poles = control.append(*[control.ss(control.tf(np.eye(len(den))[0], den, dt))] * m)
    inner = lqg(cipherloop.from_system(control.c2d(system, dt) * poles))
    c = poles * feedback_part(inner)
    return system, Controller(F=c.A, G=c.B, H=c.C, J=c.D, dt=dt)


def assert_margins_hold(seed, given_continuous):
    system, c = random_loop(seed)
    plant = cipherloop.from_system(
        system if given_continuous else control.c2d(system, c.dt), dt=c.dt
    )
    found, inputs = certify(plant, c), range(plant.inputs)
    down, up = max(found.gain_margin_down, 1e-3), min(found.gain_margin_up, 1e3)
    phase, samples = math.radians(min(found.phase_margin_deg, 180)), found.delay_margin_s / c.dt
    for j in inputs:
        for share in np.linspace(0.05, 0.9999, 12):
            for factor in (down**share, up**share, np.exp(1j * phase * share)):
                assert with_factor(plant, c, j, factor) < 1
        delays = np.linspace(0, min(samples, 60), 25)
        for delay in {*delays, *np.floor(delays)}:
            assert with_delay(system, c, j, delay) < 1
    for limit in (down, up, np.exp(1j * phase)):
        if limit not in (1e-3, 1e3) and phase < 3.1:
            assert max(with_factor(plant, c, j, limit**1.001) for j in inputs) > 1
    return system, c, samples


@examples(40)
@given(seeds)
def test_loops_are_stable_just_inside_each_margin(seed):
    assert_margins_hold(seed, given_continuous=seed % 3 > 0)


@pytest.mark.slow
def test_many_loops_and_how_tight_the_delay_margin_is():
    tight = []
    for seed in range(400):
        system, c, samples = assert_margins_hold(seed, given_continuous=seed % 3 > 0)
        if 0 < samples < 60:
            beyond = samples * np.linspace(1, 1.1, 6)
            inputs = range(system.ninputs)
            tight.append(any(with_delay(system, c, j, d) > 1 for j in inputs for d in beyond))
    print(np.mean(tight), len(tight))
    assert np.mean(tight) > 0.7


def test_a_controllers_pole_at_minus_one_leaves_part_of_a_sample():
    motor, dt = control.ss([[-10, 1], [-0.02, -2]], [[0], [2]], [[1, 0]], 0), 0.01
    # Tustin's rule puts the pole of an unfiltered derivative there.
    c = cipherloop.error_transfer_function([12, 8], [1, 1], dt=dt)
    c = replace(c, H=-c.H)
    samples = certify(control.c2d(motor, dt), c).delay_margin_s / dt
    lost = next(d for d in np.linspace(0, 1, 1001) if with_delay(motor, c, 0, d) > 1)
    assert 0 < 0.9 * lost <= samples <= lost < 1


def test_the_table_has_enough_digits_and_no_dust():
    plant = cipherloop.state_space(0.5, 1, 1, dt=1)
    rows = dict(certificate_rows(certify(plant, cipherloop.pid(0.2, 1e-7, dt=1))))
    assert rows["pole radius"] == "0.999999858"
    assert rows["gain margin"] == "x0 to x7.5"


@given(seeds)
def test_noise_gain_and_delay_margin_agree_with_python_control(seed):
    plant = random_plant(seed)
    controller = lqg(plant)
    found = certify(plant, controller)
    noise = feedback_part(controller) * sensitivity(plant, controller)
    assert found.noise_gain == pytest.approx(peak(noise), 1e-3)
    angles = np.linspace(1e-6, np.pi, 100_001)
    values = control.tf(-plant.to_control() * feedback_part(controller))(np.exp(1j * angles))
    at = np.flatnonzero(np.diff(np.abs(values) > 1))
    classical = np.angle(-values[at]) % (2 * np.pi) / angles[at] * plant.dt
    assert found.delay_margin_s <= 1.01 * classical.min(initial=np.inf)


@given(seeds)
def test_the_least_gain_of_a_matrix_of_rank_one(seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(2, 2 + seed % 4)) * np.exp(1j * random.normal(size=(2, 1)))
    units = 10 ** random.uniform(-8, 8, len(a))
    matrix = np.outer(a * units, b / units)
    assert least_gain(matrix[None])[0] == pytest.approx(np.abs(a * b).sum(), rel=1e-4)
