"""The stream scheme gives a fixed-point controller's results, bit for bit."""

import math
import os
import random
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tenseal import sealapi

from encrypted_runtime import EncryptedController
from encrypted_runtime.stream import shape as shapes
from encrypted_runtime.stream.actuator import Actuator
from encrypted_runtime.stream.evaluator import Evaluator
from encrypted_runtime.stream.ring import cut, ring_for
from encrypted_runtime.stream.sensor import Sensor
from encrypted_runtime.stream.shape import DEGREE, PRODUCT_BYTES, Shape
from encrypted_runtime.stream.shares import deal
from encrypted_runtime.stream.words import PRIMES, Filter, derived_words, random_words, uniform
from tests.streams import FixedPoint
from tests.support import TILTED, examples, integer_mimo, lqg, random_plant, seeds


def begun(shape, G, A):
    server, shares, own = deal(shape, G, A)
    actuator = Actuator(own, [math.prod(shape.primes)] * shape.rows)
    sensors = [*map(Sensor, shares, [actuator.offer] * len(shares), actuator.invitations)]
    evaluator = Evaluator(server, [sensor.first_block for sensor in sensors])
    actuator.begin([sensor.answer for sensor in sensors], evaluator.first_products)
    return sensors, evaluator, actuator


def integers(dice, most, *sizes):
    values = [dice.randint(-most, most) for _ in range(math.prod(sizes))]
    return np.array(values, object).reshape(sizes)


@given(seeds, st.integers(1, 6), st.integers(1, 3), st.integers(1, 3))
def test_a_filter_is_the_sum_as_it_is_written(seed, taps, rows, channels):
    dice, t = random.Random(seed), PRIMES[0]
    G, A = (
        integers(dice, t, taps, rows, 2, channels) % t,
        integers(dice, t, taps - 1, rows, rows) % t,
    )
    law, ins, outs = Filter(t, rows, G.astype(np.uint64), A.astype(np.uint64)), [], []
    for _ in range(3 * taps):
        # A peer's word may be any 64 bits.
        ins.insert(0, [dice.choice([2**64 - 1, dice.getrandbits(64)]) for _ in range(channels)])
        added = integers(dice, t, rows, 2) % t
        total = added + sum(g @ np.array(x, object) for g, x in zip(G, ins, strict=False))
        outs.insert(0, (total + sum(a @ out for a, out in zip(A, outs, strict=False))) % t)
        assert law.step(ins[0], added.ravel().tolist()) == outs[0].ravel().tolist()


@examples(4)
@given(
    seeds, st.integers(1, 2), st.integers(1, 7), st.integers(1, 2), st.sampled_from([(1,), (2, 1)])
)
def test_any_law_is_exact_across_block_boundaries(seed, primes, taps, rows, channels):
    """Whatever `A` is, and however far the integers outgrow the primes."""
    dice, shape = random.Random(seed), Shape(primes, taps, rows, channels)
    G, A = integers(dice, 2**70, taps, rows, sum(channels)), integers(dice, 9, taps - 1, rows, rows)
    (sensors, evaluator, actuator), T = begun(shape, G, A), math.prod(shape.primes)
    weights = np.hstack([*G, *A]).tolist()
    Y, v = [0] * (taps * sum(channels)), [0] * ((taps - 1) * rows)
    for _ in range(2 * shape.block_steps + taps + 1):
        signals = [[dice.getrandbits(40) - 2**39 for _ in range(n)] for n in channels]
        Y = [*(x for own in signals for x in own), *Y][: len(Y)]
        exact = [(sum(map(int.__mul__, row, Y + v)) + T // 2) % T - T // 2 for row in weights]
        assert actuator.accept(evaluator.step([*map(Sensor.seal, sensors, signals)])) == exact
        v = (exact + v)[: len(v)]


def assert_bit_for_bit(plant, controller, steps, state, reference=(), **options):
    with EncryptedController(plant, controller, scheme="stream", **options) as encrypted:
        fixed, x = FixedPoint(encrypted.plan), np.array(state, float)
        pushes, pair = np.random.default_rng(0), encrypted._live.stepper.actuator
        for step in range(steps):
            y = plant.C @ x
            u = encrypted.step(y, list(reference) or None)
            assert u.tolist() == fixed.step(*y.tolist(), *reference).tolist(), step
            assert pair._latest == fixed.v[0]
            x = plant.A @ x + plant.B @ (u + 1e-3 * pushes.uniform(-1, 1, len(u)))
        return encrypted.plan


@examples(4)
@given(seeds)
def test_a_random_controller_is_its_fixed_point_form(seed):
    plant, start = random_plant(seed), np.random.default_rng(seed).uniform(-0.01, 0.01, 3)
    ranges = {"output_range": 1e3, "input_range": 1e4, "reference_range": 1}
    assert_bit_for_bit(
        plant, lqg(plant), DEGREE + 20, start[: plant.order], [0.01], mode="reencrypt", **ranges
    )


def test_several_results_an_initial_state_and_two_primes_are_exact():
    plant, controller = integer_mimo(1)
    ranges = {"output_range": 1e3, "input_range": 1e3, "reference_range": 1, "tolerance": 1e-5}
    plan = assert_bit_for_bit(plant, controller, 200, [1, 0, 0], [0.1, 0.2, 0.3], **ranges)
    assert plan._program.parameters.plain_bits == 2 * 59


@pytest.mark.slow
def test_a_million_steps_of_the_papers_controller_are_exact(pendulum, paper_design):
    ranges = {"output_range": 50, "input_range": 500}
    assert_bit_for_bit(pendulum, paper_design.controller, 1_000_000, TILTED, **ranges)


def test_words_are_drawn_with_no_bias_and_derived_apart():
    # Under a prime of 5, taking 3 bits modulo 5 would make 0, 1 and 2 twice as likely.
    counts = Counter(uniform(5, [50_000], os.urandom).tolist())
    assert sorted(counts) == [0, 1, 2, 3, 4]
    assert max(counts.values()) < 1.1 * min(counts.values())
    assert random_words(PRIMES[1], 10_000).max() < PRIMES[1]
    key, t = bytes(32), PRIMES[0]
    uses = [(key, "w1", t, 0), (key, "w2", t, 0), (key, "w1", t, 1), (key, "w1", PRIMES[1], 0)]
    words = [derived_words(*use, 100).tolist() for use in [*uses, (b"1" * 32, "w1", t, 0)]]
    assert len({word for own in words for word in own}) == 500
    assert derived_words(*uses[0], 100).tolist() == words[0]


def test_the_ring_is_within_the_128_bit_table():
    assert sum(shapes.PRIME_BITS) <= 214
    for prime in PRIMES:
        assert pow(2, prime - 1, prime) == pow(3, prime - 1, prime) == 1
        qualifiers = ring_for(prime).context.key_context_data().qualifiers()
        assert qualifiers.sec_level == sealapi.SEC_LEVEL_TYPE.TC128


@pytest.mark.slow
def test_the_largest_shape_leaves_room_for_noise():
    shape, dice = Shape(1, 513, 1, (96,)), random.Random(0)
    _, evaluator, actuator = begun(
        shape, integers(dice, 9, 513, 1, 96), integers(dice, 1, 512, 1, 1)
    )
    for product in cut(evaluator.first_products, PRODUCT_BYTES):
        ciphertext = ring_for(PRIMES[0]).product(product)
        assert actuator._decryptors[0].invariant_noise_budget(ciphertext) >= 8


@pytest.mark.parametrize(
    "shape", [Shape(1, 1, 1, (1,)), Shape(2, 9, 64 // 2, (8,)), Shape(1, 513, 1, (96,))]
)
def test_a_block_arrives_in_time_and_in_even_pieces(shape):
    up, down = shape.up(0), shape.down()
    assert 0 < up.first < up.end < down.first < down.end < shape.block_steps
    for way in (up, down):
        whole = os.urandom(way.total)
        pieces = [way.piece(whole, at) for at in range(shape.block_steps) if way.length(at)]
        assert b"".join(pieces)[: way.total] == whole
        assert {len(piece) for piece in pieces} == {way.size}
        assert way.size < 3 * way.total / shape.block_steps
