"""Repeated poles, and poles at or near 1 and -1, give short conversions and no traceback."""

from contextlib import suppress

import numpy as np
import pytest
from scipy.linalg import block_diag

import cipherloop
from cipherloop import Controller, InfeasibleError, convert, stabilize
from synthesis.imitation import shortest
from synthesis.imitation.invariant import leading
from tests.support import assert_sound, limited_loop, plain_loop
from tests.synthesis.random_loops import loop_with_poles_near_the_circle

TWO = np.eye(2)
LAGS = cipherloop.state_space(np.diag([0.9, 0.8]), np.diag([0.1, 0.2]), TWO, dt=0.1)


def leaky_pis(leak, ringing=0.0):
    """With `ringing`, one more mode at -0.99999, which the error drives that strongly."""
    F, G, H = (1 - leak) * TWO, -0.1 * TWO, TWO
    if ringing:
        F, G, H = block_diag(F, -0.99999), [*G, [ringing] * 2], np.column_stack([H, [1e-3, 2e-3]])
    return Controller(F=F, G=G, P=-np.array(G), H=H, Q=TWO, J=-TWO, L=np.eye(len(F), 2), dt=0.1)


def assert_same_under_limits(design):
    before, after = (
        np.hstack(limited_loop(LAGS, c, 300, [1, -2], -2.5, 1.5))
        for c in (design.baseline, design.controller)
    )
    assert after == pytest.approx(before, abs=2e-6)


@pytest.mark.parametrize("ringing", [0, 1e-9])
@pytest.mark.parametrize("leak", [1e-7, 1e-6, 1e-3, -1e-5])
def test_leaky_integrators_become_exact_ones(leak, ringing):
    design = convert(LAGS, leaky_pis(leak, ringing))
    assert design.controller.order <= 6 and np.trace(design.controller.F) == 2
    assert design.certificate.generic and not design.certificate.warnings
    assert_same_under_limits(design)


def test_a_mode_near_minus_one_that_shows_is_kept_on_one_input():
    design = convert(LAGS, leaky_pis(1e-6, 1e-3), max_order=6)
    assert design.certificate.holds and design.certificate.faithful
    assert np.sum(np.isclose(np.linalg.eigvals(design.controller.F), -1)) == 1
    assert_same_under_limits(design)


def test_an_exact_integrator_beside_a_leaky_one_keeps_its_output():
    plant = cipherloop.state_space(np.diag([0.9, 0.8, 0.7]), np.eye(3) / 8, np.eye(3), dt=0.1)
    G = -0.1 * np.eye(3)
    original = Controller(F=np.diag([1, 1 - 1e-6, 0.2]), G=G, P=-G, H=np.eye(3), dt=0.1)
    converted = convert(plant, original).controller
    assert np.trace(converted.F) == 2 and converted.order <= 24
    assert abs(plain_loop(plant, converted, 1500, load=1.0)[0][-1, 0]) < 1e-9


@pytest.mark.parametrize("chained", [0, 0.1])
def test_equal_poles_are_told_apart_by_their_count(chained):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    F = turn @ block_diag([[0.999999, chained], [0, 0.999999]], 0.5, -0.3) @ turn.T
    T, U, scale, count = leading(F, np.array([0.999999, 0.999999]))
    assert count == 2 and np.diag(T)[:2] == pytest.approx(0.999999)
    part = scale[:, None] * U[:, :2]
    assert F @ part == pytest.approx(part @ T[:2, :2])


def test_two_equal_slow_poles_in_mixed_states_convert():
    mixing = np.random.default_rng(1).normal(size=(3, 3))
    F = mixing @ np.diag([0.999999, 0.999999, 0.4]) @ np.linalg.inv(mixing)
    G = mixing @ [[-0.05, 0], [0, -0.05], [-0.2, 0.1]]
    H = [[1, 0.2, 1], [0, 1, -0.5]] @ np.linalg.inv(mixing)
    design = convert(LAGS, Controller(F=F, G=G, P=-G, H=H, dt=0.1))
    assert design.certificate.faithful and np.trace(design.controller.F) == 2
    assert design.controller.order <= 16


def test_one_candidates_failure_does_not_end_the_search(monkeypatch):
    imitation = shortest.imitation

    def failing_at_first(frame, *rest):
        if frame.degree == 1:
            raise ValueError("array must not contain infs or NaNs")
        return imitation(frame, *rest)

    monkeypatch.setattr(shortest, "imitation", failing_at_first)
    assert convert(LAGS, leaky_pis(1e-6)).controller.order == 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200))
def test_random_loops_give_a_certified_controller_or_a_refusal(seed):
    plant, original = loop_with_poles_near_the_circle(seed)
    # Long searches take most of the time, and a shorter one meets the same poles.
    most = None if seed % 10 == 0 else 12
    with suppress(InfeasibleError):
        assert convert(plant, original, max_order=most).certificate.holds
    with suppress(InfeasibleError):
        assert_sound(plant, stabilize(plant, max_order=most and 4, integral=seed % 4 == 0), 1)
