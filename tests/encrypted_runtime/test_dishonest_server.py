import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given

import plants
import scenarios
from encrypted_runtime import (
    EncryptedController,
    RangeError,
    Remote,
    RunStoppedError,
    ToleranceError,
    simulate,
)
from encrypted_runtime.plant_side.actuator import Actuator
from encrypted_runtime.plant_side.monitor import Monitor
from encrypted_runtime.plant_side.past import Past
from encrypted_runtime.plant_side.stepper import under_fresh_keys
from plants import InputError
from synthesis import convert, pid
from tests.network import ServerProcess
from tests.support import TILTED, VARIANTS, assert_follows, examples, integer_mimo, lqg, seeds

LAG, PI = plants.state_space(0.8, 0.2, 1, dt=0.1), pid(1, 3, dt=0.1)


@pytest.fixture(scope="module", params=["pendulum", "motor", "tanks"])
def loop(request, pendulum, paper_design):
    """A function that runs the loop with a distrusted server."""
    motor, tanks = plants.built_in("dc-motor"), plants.built_in("quadruple-tank")
    plant, controller, own = {
        "pendulum": lambda: (
            pendulum,
            paper_design.controller,
            {"initial_state": TILTED, "tolerance": 0.02},
        ),
        "motor": lambda: (
            motor,
            convert(motor, pid(25, 50, 0.8, tf=0.05, dt=motor.dt)).controller,
            {"reference": 1, "tolerance": 1e-3},
        ),
        "tanks": lambda: (
            tanks,
            lqg(tanks),
            {"initial_state": [1, 1, 1, 1], "mode": "reencrypt", "tolerance": 1e-3},
        ),
    }[request.param]()

    def run(steps, **options):
        try:
            return simulate(plant, controller, steps=steps, distrust_server=True, **own | options)
        except RunStoppedError as error:
            return error.run

    run.dt = plant.dt
    return run


def test_no_attack_gets_an_input_past_the_tolerance(loop):
    attacks = [("bias", 10.0**power) for power in range(-12, 1)]
    attacks += [("scale", f) for f in (1.000001, 1.001, 0.5, 2, -1, 0)]
    attacks += [("replay", back * loop.dt) for back in (1, 30)]
    runs = [loop(120, attack={"kind": k, "size": s, "time": 10 * loop.dt}) for k, s in attacks]
    for run in runs:
        assert run.max_input_error <= run.plan.worst_case_error <= run.plan.tolerance
        assert run.attack.began_s == pytest.approx(10 * loop.dt)
    assert runs[0].stopped is None
    assert all(run.steps == 10 for run in [runs[12], *runs[-6:]])


def test_the_worst_case_nearly_reaches_the_stated_figure(loop, monkeypatch):
    """With the monitor's own estimate in hand, which no real server has."""
    steps, estimates, expect = 300, [], Monitor.expect
    honest = loop(steps)
    thresholds, rows = honest.plan._program.thresholds, honest.plan._program.layout.rows
    monkeypatch.setattr(
        Monitor, "expect", lambda s, signals: (expect(s, signals), estimates.append(s.estimate))
    )

    def run(errors):
        estimates.clear()

        def forged(*_):
            return estimates[-1] + (errors[len(estimates) - 1] * thresholds)[:, None]

        monkeypatch.setattr(Actuator, "decrypt", forged)
        # Under an attack, even one that changes nothing, a run goes on past its honest bound.
        return loop(steps, attack=lambda _, reply: reply)

    pulses = [run(0.5 * np.outer(np.eye(steps)[0], row)) for row in np.eye(rows)]
    responses = np.array([r.encrypted.u - r.plain.u for r in pulses])
    signs = np.sign(responses[:, ::-1, np.abs(responses).sum(axis=(0, 1)).argmax()].T)
    worst = run(0.99 * signs)
    assert worst.steps == steps
    assert 0.9 * worst.plan.worst_case_error < worst.max_input_error <= worst.plan.worst_case_error
    assert run(1.01 * signs).steps < 3


@pytest.mark.parametrize("steps", [1500, pytest.param(100_000, marks=pytest.mark.slow)])
def test_an_honest_run_is_not_stopped(loop, steps):
    run = loop(steps, sensor_noise=1e-5)
    assert (run.stopped, run.steps) == (None, steps)


@pytest.mark.parametrize(("scheme", "hidden"), VARIANTS)
@pytest.mark.parametrize(("kind", "size", "expected"), [("bias", 0.25, 1.25), ("scale", 1.1, 1.1)])
def test_an_attack_does_to_a_ciphertext_what_it_says(scheme, hidden, kind, size, expected):
    options = {"scheme": scheme, "hide_gains": hidden, "monitor": False, "reference": 1}
    attack = {"kind": kind, "size": size, "time": 15}
    run = simulate(LAG, PI, steps=151, attack=attack, **options)
    assert run.encrypted.u[-2:, 0] == pytest.approx([1, expected], abs=2e-3)
    assert run.max_input_error > run.input_error_bound
    assert "never caught" in run.warnings[-1]


def test_ones_own_attack():
    kept = []

    def frozen(time_s, reply):
        kept.append(reply)
        return kept[min(len(kept) - 1, 3)].times(-1).plus(0.5) if time_s > 0.45 else reply

    run = simulate(LAG, PI, steps=8, reference=1, monitor=False, attack=frozen)
    assert run.encrypted.u[5:, 0] == pytest.approx([0.5 - run.plain.u[3, 0]] * 3, abs=2e-3)
    assert (run.attack.kind, run.attack.began_s, run.attack.caught_s) == ("function", 0.5, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attack": {"kind": "noise", "size": 1}}, "bias"),
        ({"attack": {"kind": "bias"}}, "'size' is missing"),
        ({"attack": {"kind": "replay", "size": -1}}, "size"),
        ({"attack": {"kind": "bias", "size": 1, "time": -1}}, "from 0 on"),
        ({"attack": lambda reply: reply}, "Take both"),
        ({"attack": "bias"}, "table"),
        ({"attack": lambda t, reply: 3}, "Return a Reply"),
        ({"attack": lambda t, reply: reply.times(0.5)}, "whole number"),
        ({"monitor": False, "distrust_server": True}, "needs the monitor"),
    ],
)
def test_bad_attacks(options, message):
    with pytest.raises(InputError, match=message):
        simulate(LAG, PI, steps=3, reference=1, **options)


def test_the_built_in_attack_meets_each_set_up(cli):
    compared = dict(scenarios.load_scenario("dc-motor-attack").run().details.compared)
    distrusted, monitored, unmonitored = (
        compared[k] for k in ("distrusted", "monitored", "unmonitored")
    )
    assert max(distrusted.attack.caught_s, monitored.attack.caught_s) < unmonitored.attack.caught_s
    assert (
        distrusted.max_input_error
        < 3e-5
        < monitored.max_input_error
        < 1
        < unmonitored.max_input_error
    )
    assert compared["stream"].attack.caught_s == compared["stream"].attack.began_s
    outcome = cli("run", "dc-motor-attack", "--out", "o")
    assert (outcome.status, outcome.out.count("caught at")) == (0, 5)
    assert json.loads(Path("o/summary.json").read_text())["attack"]["began_s"] == 4
    assert "was caught, and the input left the tolerance" in Path("o/report.html").read_text()


@pytest.mark.parametrize(("scheme", "hidden"), VARIANTS)
def test_with_no_monitor_a_restart_is_survived(keys, monkeypatch, scheme, hidden):
    monkeypatch.setattr(Monitor, "__init__", lambda *_: pytest.fail("the law was evaluated"))
    plant, controller = integer_mimo(1)
    options = {"monitor": False, "scheme": scheme, "hide_gains": hidden, "rekey_every": 31}
    with ServerProcess(keys) as own:

        def restart(step, steps):
            own.kill()
            own.start()

        remote = Remote(own.address, keys, 60)
        run = assert_follows(
            plant, controller, 50, [1, 0, -1], [1, 0, 2], remote=remote, progress=restart, **options
        )
    assert (run.rebuilds, run.key_changes, run.plan.worst_case_error) == (2, 1, None)


@examples(6)
@given(seeds)
@example(seed=1423746)
def test_with_no_monitor_the_corners_of_the_ranges_never_wrap(pendulum, paper_design, seed):
    random, (scheme, hidden) = np.random.default_rng(seed), VARIANTS[seed % 4]
    plant, c = integer_mimo(seed) if seed % 3 else (pendulum, paper_design.controller)
    y, u = 10 ** random.uniform(-2, 0), 10 ** random.uniform(1, 2)
    options = {
        "scheme": scheme,
        "hide_gains": hidden,
        "mode": random.choice(["recursive", "reencrypt"]),
    }
    build = partial(EncryptedController, plant, c, output_range=y, input_range=u, monitor=False)
    try:
        encrypted = build(tolerance=y / 100, **options)
    except ToleranceError as error:
        # BFV has fewer bits. The best bound that it offers instead must then be within reach.
        best = float(re.search(r"for BFV: the best bound is (\S+)\. ", str(error))[1])
        encrypted = build(tolerance=1.01 * best, **options)
    program, rest = encrypted.plan._program, encrypted._live.terminals.rest
    layout = program.layout
    for _ in range(10):
        # Any state that the range checks admit, with every signal at a corner.
        shape = (max(layout.taps - 1, 1), len(program.ranges), 1)
        corners = random.choice([-1.0, 1.0], shape) * program.ranges[:, None]
        signals, results = map(tuple, np.split(corners, [layout.channels], axis=1))
        past = Past(1000, signals, results)
        stepper = under_fresh_keys(program, rest, None, past)
        replies = stepper.session.step(
            1000, partial(stepper.sensor.encrypt, signals[-1]), None, None
        )
        expected = past.next_results(program.recurrence, signals[-1])
        decrypted = stepper.actuator.decrypt(replies)
        assert decrypted == pytest.approx(expected, abs=1e-3 * program.ranges[-1])
    encrypted.reset()
    z = c.initial_state
    for signs in random.choice([-1.0, 1.0], (30, plant.outputs)):
        try:
            given_u = encrypted.step(y * signs)
        except RangeError:
            break
        assert given_u == pytest.approx(c.H @ z + c.J @ (y * signs), abs=0.02 * u)
        z = c.F @ z + c.G @ (y * signs)


@pytest.mark.parametrize("distrust", [False, True])
def test_the_stated_figure_covers_a_saturating_loop(distrust):
    motor = plants.built_in("dc-motor")
    options = {
        "steps": 300,
        "reference": 1,
        "input_saturation": 8,
        "tolerance": 0.01,
        "distrust_server": distrust,
    }
    plan = simulate(motor, pid(5, 10, dt=motor.dt), **options).plan
    step = 0.4 * plan._program.thresholds[0] / motor.dt
    run = simulate(motor, pid(5, 10, dt=motor.dt), attack=lambda t, r: r.plus(step * t), **options)
    assert run.input_error_bound / 2 < run.max_input_error <= run.summary()["worst_case_error"]
