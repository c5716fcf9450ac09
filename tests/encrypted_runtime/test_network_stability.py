"""The mean-square radius, against references that know nothing of how it is computed."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given

import cipherloop
from cipherloop import Controller, InputError, check_network, state_space
from tests.support import examples, integer_mimo, lqg, pole_radius, random_plant, seeds

LAG, PI = state_space(0.9, 0.1, 1, dt=0.01), cipherloop.pid(3, 60, dt=0.01)


def radius(plant, controller, **network):
    return check_network(plant, controller, network).mean_square_radius


def by_enumeration(plant, c, chances, zero):
    """A Markov jump system whose mode is the fate of each recent input, written out in full.

    `chances` are those of being 0, 1, 2 ... steps late, and last of being lost.
    """
    depth, m = len(chances) - 1, plant.inputs
    sizes = [plant.order, c.order, *[m] * depth]
    x, z, *earlier, held = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    fates = list(itertools.product(range(depth + 1), repeat=depth))
    size = sum(sizes) ** 2
    whole = np.zeros((len(fates), size, len(fates), size))
    for i, fate in enumerate(fates):
        # fate[a] belongs to the input of a steps ago, which has arrived if it is at most a late.
        age = next((a for a in range(depth) if fate[a] <= a), None)
        if age == 0:
            u = np.linalg.solve(np.eye(m) - c.J @ plant.D, c.H @ z + c.J @ plant.C @ x)
        elif zero and (age is None or fate[age] < age):
            u = 0 * held
        else:
            u = held if age is None else earlier[age - 1]
        y = plant.C @ x + plant.D @ u
        sent = [c.H @ z + c.J @ y, *earlier][: depth - 1]
        step = np.vstack([plant.A @ x + plant.B @ u, c.F @ z + c.G @ y, *sent, u])
        for new, chance in enumerate(chances):
            whole[fates.index((new, *fate[:-1])), :, i] = chance * np.kron(step, step)
    return math.sqrt(np.abs(np.linalg.eigvals(whole.reshape(len(fates) * size, -1))).max())


@examples(10)
@given(seeds)
def test_the_radius_is_that_of_the_jump_system(seed):
    random = np.random.default_rng(seed)
    plant = random_plant(seed, most_order=2, proper=seed % 3 == 0)
    controller, zero = lqg(plant), seed % 2 == 1
    if seed % 5 == 0:
        controller = Controller(J=0.3 * random.normal(size=(1, 1)), dt=0.1)
    delay, loss = random.uniform(0.04, 0.07), random.uniform(0, 0.3)
    in_time = (0.05 - (delay - 0.03)) / 0.06
    chances = [(1 - loss) * in_time, (1 - loss) * (1 - in_time), loss]
    network = {"delay_s": delay, "jitter_s": 0.03, "loss": loss}
    found = radius(plant, controller, **network, on_missing="zero" if zero else "hold")
    assert found == pytest.approx(by_enumeration(plant, controller, chances, zero), rel=1e-5)


def test_several_inputs():
    plant, controller = integer_mimo(1)
    expected = by_enumeration(plant, controller, [0.98, 0.02], zero=False)
    assert radius(plant, controller, loss=0.02) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("delay", "jitter", "loss", "on_missing"),
    [(0.02, 0.016, 0.05, "hold"), (0.045, 0.02, 0.1, "hold"), (0.01, 0.01, 0.2, "zero")],
)
def test_the_radius_is_the_rate_of_many_simulated_runs(delay, jitter, loss, on_missing):
    runs, steps, random = 20_000, 90, np.random.default_rng(0)
    # Each input's arrival in seconds, as a rig would see it.
    arrivals = (
        0.01 * np.arange(steps)[:, None] + delay + random.uniform(-jitter, jitter, (steps, runs))
    )
    arrivals[random.random((steps, runs)) < loss] = np.inf
    x, z, newest, power = random.normal(size=runs), random.normal(size=runs), np.full(runs, -1), []
    sent = np.zeros((steps + 1, runs))
    for k in range(steps):
        sent[k], z = PI.H.item() * z + PI.J.item() * x, z + PI.G.item() * x
        there = np.where(arrivals[: k + 1] <= 0.01 * k + 0.005, np.arange(k + 1)[:, None], -1)
        before, newest = newest, there.max(axis=0)
        u = sent[newest, np.arange(runs)] * ((newest > before) | (on_missing == "hold"))
        x = 0.9 * x + 0.1 * u
        power.append(np.mean(x**2))
    rate = math.exp(np.polyfit(np.arange(20, steps), np.log(power[20:]), 1)[0] / 2)
    found = radius(LAG, PI, delay_s=delay, jitter_s=jitter, loss=loss, on_missing=on_missing)
    assert found == pytest.approx(rate, abs=4e-3)


@pytest.mark.parametrize(("delay", "steps"), [(0.005, 0), (0.0051, 1), (0.015, 1), (0.04, 4)])
def test_a_constant_delay_is_exact(delay, steps):
    verdict = check_network(LAG, PI, {"delay_s": delay})
    later = state_space(0.9, 0.1, 1, dt=0.01, delay=steps)
    assert verdict.basis == "exact"
    assert verdict.mean_square_radius == pytest.approx(pole_radius(later, PI), abs=1e-12)


def test_a_constant_delay_on_several_inputs():
    plant, controller = integer_mimo(2)
    later = state_space(plant.A, plant.B, plant.C, dt=0.1, delay=2)
    assert radius(plant, controller, delay_s=0.2) == pytest.approx(pole_radius(later, controller))


def test_an_unstable_pole_and_zero_for_a_loss_give_the_textbook_limit():
    plant, deadbeat = state_space(2, 1, 1, dt=1), Controller(J=[[-2]], dt=1)
    verdict = check_network(plant, deadbeat, {"loss": 0.1, "on_missing": "zero"})
    assert verdict.mean_square_radius == pytest.approx(2 * math.sqrt(0.1))
    assert 0.147 < verdict.spare_loss <= 1 / 2**2 - 0.1


@pytest.mark.parametrize("network", [{"delay_s": 0.01}, {"delay_s": 0.01, "jitter_s": 0.008}])
def test_the_spare_delay_and_loss_are_where_stability_ends(network):
    verdict = check_network(LAG, PI, network | {"loss": 0.02})
    for key, spare in (("delay_s", verdict.spare_delay_s), ("loss", verdict.spare_loss)):
        start = (network | {"loss": 0.02})[key]
        inside, outside = (
            radius(LAG, PI, **network | {"loss": 0.02, key: start + share * spare})
            for share in (1, 1.03)
        )
        assert inside < 1 <= outside


def test_a_trace_is_judged_by_its_delays_and_by_their_order():
    assert check_network(LAG, PI, {"trace": [0.02, 0.021]}).basis == "exact"
    drawn = np.random.default_rng(0).uniform(0.004, 0.036, 4000)
    like = radius(LAG, PI, delay_s=0.02, jitter_s=0.016)
    assert radius(LAG, PI, trace=drawn) == pytest.approx(like, abs=3e-3)
    # The same delays are harmless when mixed, as quick inputs overtake slow ones.
    congested, gentle = np.repeat([0.004, 0.4], [210, 790]), cipherloop.pid(2, 20, dt=0.01)
    assert radius(LAG, gentle, trace=np.random.default_rng(0).permutation(congested)) < 1
    verdict = check_network(LAG, gentle, {"trace": congested})
    assert (verdict.stable, verdict.basis) == (False, "estimated")


def test_all_of_a_long_trace_counts():
    assert radius(LAG, PI, trace=np.repeat([0.001, 0.2], [100_000, 400_000])) > 1


@pytest.mark.slow
def test_a_wide_spread_of_delays_gets_an_answer():
    gentle = cipherloop.pid(0.2, 0.5, dt=0.01)
    assert check_network(LAG, gentle, {"delay_s": 0.5, "jitter_s": 0.4}).stable
    assert check_network(LAG, PI, {"trace": np.linspace(0.1, 1.9, 300)}).stable is False


def test_a_loop_that_is_too_large_gets_a_reason():
    many = state_space(0.9 * np.eye(8), 0.1 * np.eye(8), np.eye(8), dt=0.01)
    verdict = check_network(
        many, Controller(J=-0.1 * np.eye(8), dt=0.01), {"delay_s": 1, "jitter_s": 0.9}
    )
    assert (verdict.stable, verdict.mean_square_radius, verdict.spare_loss) == (None, None, None)
    assert "would take too long" in verdict.warnings[0]
    assert verdict.summary()["basis"] == "not available"


def test_a_delay_within_the_deadline_is_still_held_against_the_margin(pendulum, paper_design):
    verdict = check_network(pendulum, paper_design.controller, {"delay_s": 0.002})
    assert verdict.stable and "a real plant may fall" in verdict.warnings[0]
    assert not check_network(LAG, PI, {"delay_s": 0.002}).warnings


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ({"loss": 2}, "2% is 0.02"),
        ({"loss": 1}, "under 1"),
        ({"loss": "2%"}, "real number"),
        ({"delay_s": -1}, "zero or more"),
        ({"delay_s": math.nan}, "finite"),
        ({"delay_s": 0.01, "jitter_s": 0.02}, "above the delay"),
        ({"delay_s": 20}, "2,000 periods, above the limit of 200"),
        ({"delay_s": 1e50}, "above the limit"),
        ({"delay": 0.02}, "'delay_s', in seconds"),
        ({"trace": [0.01], "loss": 0.1}, "takes the place"),
        ({"trace": [20, 30]}, "delay_ms"),
        ({"trace": [None]}, "holds no delay"),
        ({"trace": "missing.csv"}, "missing.csv: cannot read"),
        ({"deadline_s": 0.02}, "up to one period"),
        ({"deadline_s": 0}, "above zero"),
        ({"on_missing": "last"}, "'hold' or 'zero'"),
        ({"bandwidth_mbps": 10}, "simulate"),
        (0.02, "Give a table"),
    ],
)
def test_bad_networks(network, words):
    with pytest.raises(InputError, match=words):
        check_network(LAG, PI, network)


def test_the_check_command(cli, write):
    plant = write("plant.toml", "A = 0.9\nB = 0.1\nC = 1\ndt = 0.01")
    controller = write("pi.toml", "kp = 3\nki = 60")
    good = cli("check", plant, controller, "--delay", 0.01, "--jitter", 0.008, "--loss", 0.02)
    expected = radius(LAG, PI, delay_s=0.01, jitter_s=0.008, loss=0.02)
    assert good.status == 0 and f"{expected:.5f}"[:6] in good.out and "more loss" in good.out
    bad = cli("check", plant, controller, "--trace", write("d.csv", "delay (ms)\n80\n80\n"))
    assert bad.status == 1 and "not stable on this network" in bad.err
    assert cli("check", plant, controller, "--loss", 2).status == 2
