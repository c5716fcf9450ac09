from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

import plants
from cipherloop.benchmark import Case, measure, tables
from encrypted_runtime import EncryptedController, RangeError, simulate
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.loop.conditions import Conditions
from encrypted_runtime.options import Scene
from encrypted_runtime.planning import parameter_choice
from plants import InputError
from synthesis import Controller, error_transfer_function
from tests.support import (
    TILTED,
    VARIANTS,
    assert_follows,
    examples,
    integer_mimo,
    lqg,
    plain_loop,
    seeds,
)

TANKS = plants.built_in("quadruple-tank")


@pytest.mark.parametrize(("scheme", "hidden"), VARIANTS)
def test_reencrypting_runs_a_real_multivariable_controller(scheme, hidden):
    controller = replace(lqg(TANKS), initial_state=[1, 0.5, -1, 2], J=-0.1 * np.eye(2))
    options = {"scheme": scheme, "hide_gains": hidden, "mode": "reencrypt", "tolerance": 1e-3}
    run = assert_follows(TANKS, controller, 80, [1, 1, 1, 1], [0.5, -1], **options)
    assert ("state matrix F" in run.plan.hidden) == hidden
    assert not run.plan._program.recurrence.feedback.any()


def test_reencrypting_runs_an_unstable_controller(pendulum, predesigned):
    assert_follows(pendulum, predesigned, 600, TILTED, 1.0, mode="reencrypt")


@examples(10)
@given(seeds)
def test_unobservable_controller_states(seed):
    random, base = np.random.default_rng(seed), lqg(TANKS)
    F = np.block([[base.F, np.zeros((4, 2))], [random.normal(size=(2, 4)), np.diag([0.5, -0.9])]])
    G, H = np.vstack([base.G, random.normal(size=(2, 2))]), np.hstack([base.H, np.zeros((2, 2))])
    # In other coordinates the two states are unobservable only up to rounding.
    T = np.linalg.qr(random.normal(size=(6, 6)))[0] if seed % 2 else np.eye(6)
    controller = Controller(
        F=T @ F @ T.T, G=T @ G, H=H @ T.T, dt=TANKS.dt, initial_state=random.normal(size=6)
    )
    assert_follows(TANKS, controller, 60, [1, 0, 0, 1], mode="reencrypt")


def test_reencrypting_a_static_gain_and_a_plant_with_feedthrough():
    plant = plants.transfer_function([0.5, 0.2], [1, -0.7], dt=1)
    for den in ([1], [1, -0.4]):
        controller = error_transfer_function([0.3, 0.1][: len(den)], den, dt=1)
        assert_follows(plant, controller, 40, [1], 0.5, mode="reencrypt")


def assert_fleet_follows(plant, controller, loops, state, spread, steps=40, **options):
    """Each loop against its own independent plaintext loop, through the fleet's envelope."""
    fleet = {"steps": steps, "initial_state": state, "loops": loops, "initial_spread": spread}
    run = simulate(plant, controller, **fleet, **options)
    starts = Conditions.of(plant, controller.references, Scene(**fleet)).initial_states
    # By linearity, from the responses to a zero and to each unit state.
    zero, *units = (
        plain_loop(plant, controller, steps, x)[1] for x in np.eye(plant.order + 1, plant.order, -1)
    )
    inputs = zero[..., None] + np.stack([u - zero for u in units], axis=-1) @ starts
    low, high = run.envelope
    assert 0 < run.max_input_error <= run.input_error_bound
    assert low.u == pytest.approx(inputs.min(axis=-1), abs=run.input_error_bound)
    assert high.u == pytest.approx(inputs.max(axis=-1), abs=run.input_error_bound)
    assert run.encrypted.u == pytest.approx(inputs[..., 0], abs=run.input_error_bound)
    assert (high.u - low.u).max() > 10 * run.input_error_bound
    return run


@pytest.mark.parametrize(
    ("loops", "options"),
    [
        (3, {}),
        (300, {}),
        (2048, {}),
        (5001, {"hide_gains": False}),
        (70, {"scheme": "bfv", "hide_gains": False}),
        (70, {"mode": "reencrypt"}),
    ],
)
def test_fleets_of_pendulums(pendulum, paper_design, loops, options):
    spread, options = [0, 0, 0.02, 0], options | {"tolerance": 0.02}
    run = assert_fleet_follows(pendulum, paper_design.controller, loops, TILTED, spread, **options)
    assert (run.plan._program.layout.batches > 1) == (loops > 4096)


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
@pytest.mark.parametrize("loops", [5, 1100])
def test_multivariable_fleets(mode, loops):
    plant, controller = integer_mimo(1)
    assert_fleet_follows(plant, controller, loops, [1, 0, -1], 1.0, steps=20, mode=mode)


@examples(12)
@given(seeds)
def test_every_layout_stays_inside_its_bound(seed):
    """The planner prefers a few layouts; here it is offered one at random."""
    random, every = np.random.default_rng(seed), parameter_choice._choices

    def one(form, options, loops):
        choices = [c for c in every(form, options, loops) if c[0].prime_bits == (46, 46, 17)]
        return [choices[random.integers(len(choices))]] if len(form.gains) < 10 else []

    controller = replace(lqg(TANKS), initial_state=[1, 0, -1, 0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parameter_choice, "_choices", one)
        options = {"mode": "reencrypt", "hide_gains": bool(seed % 2), "steps": 15}
        assert_fleet_follows(
            TANKS, controller, int(random.choice([2, 40, 700])), None, 1.0, **options
        )


@given(seeds)
def test_a_layout_computes_the_convolution(seed):
    random = np.random.default_rng(seed)
    channels, taps, rows, loops = map(int, random.integers(1, [4, 5, 4, 30]))
    layout = Layout(128, channels, taps, rows, loops, taps, bool(seed % 2))
    gains, history = (
        random.integers(-9, 9, s) for s in ((taps, rows, channels), (taps, channels, loops))
    )
    windows = np.zeros((layout.batches, 256))
    for age, signals in enumerate(history):
        for window, packed in zip(windows, layout.pack_inputs(signals), strict=True):
            window[age * channels :][: len(packed)] += packed
    parts = [
        (product[:128] - product[128:256])[layout.result_positions]
        for window in windows
        for product in (np.convolve(window, polynomial) for polynomial in layout.pack_gains(gains))
    ]
    assert np.array_equal(layout.unpack_results(parts), np.einsum("trc,tcl->rl", gains, history))


def test_the_offsets_are_seeded(pendulum):
    def starts(seed):
        fleet = {"loops": 50, "initial_spread": [0, 0, 0.02, 0], "seed": seed}
        return Conditions.of(
            pendulum, 1, Scene(steps=1, initial_state=TILTED, **fleet)
        ).initial_states

    assert np.array_equal(starts(1), starts(1))
    assert not np.array_equal(starts(1), starts(2))
    assert 0.015 < np.abs(starts(1)[2] - 0.1).max() <= 0.02
    assert not starts(1)[:2].any()


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_stepping_in_ones_own_loop(mode):
    plant, controller = integer_mimo(1)
    y, u = plain_loop(plant, controller, 50, [1, 0, -1], [1, 0, 2])
    ranges = {"output_range": 2 * np.abs(y).max(), "input_range": 2 * np.abs(u).max()}
    encrypted = EncryptedController(
        plant, controller, reference_range=[1, 0, 2], tolerance=1e-3, mode=mode, **ranges
    )
    x, inputs = np.array([1.0, 0, -1]), []
    for step in range(50):
        if step == 20:
            for glitch in ([1e9, 0], [np.nan, 0]):
                with pytest.raises(RangeError, match="measurement y1"):
                    encrypted.step(glitch, [1, 0, 2])
        inputs.append(encrypted.step(plant.C @ x, [1, 0, 2]))
        x = plant.A @ x + plant.B @ inputs[-1]
    assert 0 < np.abs(inputs - u).max() <= encrypted.plan.error_bound <= 1e-3
    with pytest.raises(InputError, match="reference_range"):
        encrypted.step([0, 0], [0, 1, 0])
    with pytest.raises(InputError, match="2 number"):
        encrypted.step([0, 0, 0])


def test_stepping_a_fleet(pendulum, paper_design):
    encrypted = EncryptedController(
        pendulum, paper_design.controller, output_range=1, input_range=20, loops=3
    )
    encrypted.step([1e-3, 0, -2e-3])
    expected = paper_design.controller.G[0, 0] * np.array([[1e-3], [0], [-2e-3]])
    assert encrypted.step(np.zeros((3, 1))) == pytest.approx(
        expected, abs=encrypted.plan.error_bound
    )


@pytest.mark.slow
def test_every_benchmark_case_runs():
    for cases in tables().values():
        for case in cases:
            run, _ = case.run(12)
            assert run.max_input_error <= run.input_error_bound
            assert (run.plan._program.layout.depth == 1) >= (not case.goal.packed)
            assert run.controller.order == (case.order or 8)
    assert measure(Case("one"), 0.01, 1).ring_degree == 2048


@pytest.mark.parametrize("scheme", ["ckks", "bfv"])
@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_a_signal_that_stays_at_zero_costs_nothing(scheme, mode):
    one = np.eye(2)
    plant = plants.state_space(0.9 * one, 0.1 * one, one, dt=0.1)
    controller = Controller(F=one, G=-0.1 * one, P=0.1 * one, H=one, J=-one, Q=one, dt=0.1)
    options = {"tolerance": 1e-2, "scheme": scheme, "mode": mode}
    idle, busy = (assert_follows(plant, controller, 30, None, [1, r], **options) for r in (0, 1))
    assert idle.plan.modulus_bits <= busy.plan.modulus_bits
