"""Loops at the edge of what the planner and the evaluator take."""

import numpy as np
import pytest
from hypothesis import given

import plants
from encrypted_runtime import EncryptedController, LinkError, Remote, simulate
from encrypted_runtime.planning.responses import respond
from plants import InputError
from synthesis import Controller, error_transfer_function, pid
from tests.support import assert_follows, examples, seeds

LAG = plants.state_space(0.8, 0.2, 1, dt=0.1)


def never(*_):
    pytest.fail("the rehearsal began")


@pytest.mark.parametrize("scheme", ["ckks", "bfv"])
def test_states_that_cancel_exactly(scheme):
    plant = plants.state_space(0.5 * np.eye(2), np.eye(2), np.eye(2), dt=0.1)
    controller = Controller(F=[[1, -1], [1, -1]], G=[[-0.1, 0], [-0.1, 0]], H=np.eye(2), dt=0.1)
    assert_follows(plant, controller, 30, [1, 1], hide_gains=False, scheme=scheme)


def test_limits_are_checked_before_the_rehearsal(keys):
    common = {"sensor_noise": 0.1, "planning_progress": never}
    with pytest.raises(InputError, match="GiB"):
        simulate(LAG, pid(1, 1, dt=0.1), steps=10**8, loops=2, **common)
    long = error_transfer_function([0.1], np.eye(1, 41)[0], dt=0.1)
    with pytest.raises(LinkError, match="cannot run remotely"):
        simulate(
            LAG, long, steps=9, loops=60_000, remote=Remote("tcp://127.0.0.1:9", keys), **common
        )


@examples(6)
@given(seeds)
def test_a_slow_tail_is_bounded_closely(seed):
    random = np.random.default_rng(seed)
    pair = (1 - 10 ** random.uniform(-4.5, -3.5)) * np.exp(1j * random.uniform(0, 3))
    poles = np.array([pair, pair.conjugate(), 1 - 10 ** random.uniform(-4.5, -3), 0.5])
    denominator = np.poly(poles).real
    system = np.zeros((5, 5))
    system[:4, :4] = np.eye(4, k=1) - np.outer(denominator[1:], [1, 0, 0, 0])
    system[3, 4] = system[4, 0] = 1
    residues = 1 / np.polyval(np.polyder(denominator), poles)
    exact = np.abs(residues @ poles[:, None] ** np.arange(600_000)).sum()
    assert exact <= respond(system, 4, None).norms.item() <= 1.3 * exact


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_a_pole_a_millionth_from_the_circle(mode):
    slow = pid(1, 2e-5, dt=0.1)
    ranges = {"output_range": 2, "input_range": 5, "reference_range": 1}
    controller = EncryptedController(LAG, slow, mode=mode, **ranges)
    assert controller.step(0, 1) == pytest.approx(slow.Q[0], abs=controller.plan.error_bound)
    assert controller.plan.error_bound <= 5e-3
