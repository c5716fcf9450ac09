import numpy as np
import pytest
from flint import fmpq
from hypothesis import example, given

import plants
import synthesis
from cipherloop_core import exact
from plants import InfeasibleError, InputError
from synthesis.paper.iteration import Iteration, mapping, monic, point
from tests.support import lqg, plain_loop, pole_radius, random_fraction, random_plant, seeds


def by_paper(plant, **options):
    return synthesis.stabilize(plant, method="paper", **options)


def assert_identity(trace, fixed, Np):
    left = np.polyadd(np.convolve(trace.alpha, fixed), np.convolve(trace.beta, Np))
    assert np.abs(np.polysub(left, trace.gamma)).max() < 1e-9 * np.abs(trace.beta).max() + 1e-9
    assert len(trace.u) <= trace.iteration_bound
    assert np.all(np.abs(trace.u).sum(axis=1) < 1)


def assert_solves_problem_1(design, plant, num, den):
    trace = design.trace
    assert_identity(trace, den, num)
    assert trace.alpha[0] == trace.gamma[0] == 1
    assert np.array_equal(trace.alpha, np.round(trace.alpha))
    assert len(trace.beta) < len(trace.alpha)
    assert pole_radius(plant, design.controller) < 1


def test_stabilisation_example(paper_design):
    trace = paper_design.trace
    assert trace.alpha.tolist() == [1, -1, -13, -4, 10, 0, 0, 0, 0]
    printed = [-6404.6, 17154, -14891, 3894.9, 272.28, -6.0466, -23.6399, 4.7839]
    assert -trace.beta == pytest.approx(printed, abs=1e-4 * 17154)
    assert len(trace.u) == 1
    assert paper_design.certificate.pole_radius == pytest.approx(0.9701, abs=1e-4)
    assert paper_design.controller.F.dtype.kind == "i"


def test_conversion_example(paper_converted, predesigned):
    assert np.poly(predesigned.F) == pytest.approx(
        [1, -2.8826, 0.1067, 0.4848, 3.8324, -2.5413], abs=1e-4
    )
    assert paper_converted.trace.gamma.tolist() == [1, -1, -4, -2, 4] + [0] * 23
    assert len(paper_converted.trace.u) == 4
    assert paper_converted.certificate.reference_change < 1e-6


def test_the_matched_state_reproduces_the_transient(pendulum, predesigned, paper_converted):
    state = [0, 0, 0.01, -0.1]
    wanted = plain_loop(pendulum, predesigned, 200, state, 2.0)[0]
    matched = synthesis.match_transient(pendulum, paper_converted.controller, state)
    assert plain_loop(pendulum, matched, 200, state, 2.0)[0] == pytest.approx(wanted, abs=1e-7)
    unmatched = plain_loop(pendulum, paper_converted.controller, 200, state, 2.0)[0]
    assert np.abs(unmatched - wanted).max() > 1e-3


@given(seeds)
def test_bezout_map(seed):
    Np, p = random_fraction(seed, most_order=4)
    q = np.random.default_rng(seed).normal(size=2 * len(p) - 1)
    r, s = synthesis.bezout_map(p, q, Np)
    assert len(s) < len(p)
    assert np.polyadd(np.convolve(p, r), np.convolve(s, Np)) == pytest.approx(q, abs=1e-9)


def test_delta_is_proposition_1s_update():
    Np, a, r = (exact.polynomial(c) for c in ([2, 1, -3], [1, 0.5, -1, 2], [1, 0.25, 0, -0.5]))
    moved = exact.column(point(a)) + Iteration(Np, 3).delta(point(a)) * exact.column(point(r))
    assert monic(moved.entries()) == mapping(exact.Z**3, a * r, Np)[0]


@given(seeds)
def test_algorithm_1_on_random_plants(seed):
    num, den = random_fraction(seed, proper=seed % 3 == 0)
    plant = plants.transfer_function(num, den, dt=0.1)
    assert_solves_problem_1(by_paper(plant), plant, num, den)


@given(seeds)
@example(111)
@example(437172)
def test_algorithm_2_on_random_plants(seed):
    num, den = random_fraction(seed, proper=seed % 3 == 0)
    plant = plants.transfer_function(num, den, dt=0.1)
    original = lqg(plant)
    design = synthesis.convert(plant, original, method="paper")
    trace = design.trace
    assert_identity(trace, np.poly(original.F), num)
    assert np.abs(np.roots(trace.alpha)).max(initial=0) < 1
    assert np.array_equal(trace.gamma, np.round(trace.gamma))
    assert len(np.trim_zeros(trace.beta, "f")) < len(trace.gamma) - plant.order
    before, after = (
        plain_loop(plant, c, 60, reference=1)[0] for c in (original, design.controller)
    )
    assert after == pytest.approx(before, abs=1e-6 * np.abs(before).max())


@pytest.mark.parametrize(
    ("num", "den"),
    [
        ([1, -0.5, 0], [1, -1.2, 0.1, 0.3]),
        ([1, 0, 0], [1, -2, 0.75]),
        ([2, 1, -0.5], [1, -2.5, 1.25]),
        ([1, -1, 0.25], [1, -1.5, 0.2, 0.4]),
        ([1, 0, 2, 0, 1], [1, -1.25, 0, 0, 0, 0.125]),
    ],
    ids=["zero at 0", "all zeros at 0", "feedthrough", "repeated zero", "repeated complex zeros"],
)
def test_special_numerators(num, den):
    plant = plants.transfer_function(num, den, dt=1)
    assert_solves_problem_1(by_paper(plant), plant, num, den)
    assert synthesis.convert(plant, lqg(plant), method="paper").certificate.holds


def test_remark_1_gives_a_biproper_controller():
    plant = random_plant(3)
    controller = by_paper(plant, biproper=True).controller
    assert controller.J[0, 0] != 0
    assert pole_radius(plant, controller) < 1


def test_proposition_2_when_no_near_point_is_on_the_right_side():
    # x0 is positive at the zeros 0.40 and 0.44 and negative at 0.42, between them.
    zeros = [0.40, 0.42, 0.44]
    iteration = Iteration(exact.from_roots(zeros), 3)
    x0 = point(exact.from_roots([0.41, 0.43, -0.2]))
    (target,) = iteration.targets(x0)
    assert all(entry.q == 1 for entry in target)
    assert max(abs(a - b) for a, b in zip(target, x0, strict=True)) > fmpq(3, 2)
    assert np.sign(np.polyval([1, *map(int, target)], zeros)).tolist() == [1, -1, 1]


def test_fir_only_where_the_origin_is_a_valid_target(pendulum):
    plant = plants.transfer_function([1, 0.5], [1, -1.3, 0.2], dt=1)
    controller = by_paper(plant, fir=True).controller
    assert not controller.F[:, 0].any()
    assert pole_radius(plant, controller) < 1
    with pytest.raises(InfeasibleError, match="--fir"):
        by_paper(pendulum, fir=True)


def test_pole_radius_and_integrator(pendulum):
    controller = by_paper(pendulum, pole_radius=0.95, integral=True).controller
    assert pole_radius(pendulum, controller) <= 0.95
    assert controller.F[:, 0].sum() == 1


@pytest.mark.parametrize(
    ("poles", "message"),
    [([0.1] * 7, "needs 8"), ([1.2] + [0] * 7, "1.2 are not stable"), ([0.1j] * 8, "conjugate")],
)
def test_bad_initial_poles(pendulum, poles, message):
    with pytest.raises(InputError, match=message):
        by_paper(pendulum, initial_poles=poles)
