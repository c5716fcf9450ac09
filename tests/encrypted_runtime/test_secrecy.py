"""What reaches the evaluator."""

import gc
import types
from dataclasses import replace

import numpy as np
import pytest
from tenseal import sealapi

from encrypted_runtime import simulate
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.server.evaluator import Evaluator
from tests.support import TILTED

KEYED = (SecretKey, sealapi.SecretKey, sealapi.Encryptor, sealapi.Decryptor, sealapi.KeyGenerator)


def reachable(*roots):
    seen, stack = {}, list(roots)
    while stack:
        item = stack.pop()
        if id(item) not in seen and not isinstance(item, type | types.ModuleType):
            seen[id(item)] = item
            function = isinstance(item, types.FunctionType)
            stack += (item.__closure__ or ()) if function else gc.get_referents(item)
    return list(seen.values())


@pytest.fixture
def observe(monkeypatch, pendulum):
    """Run a controller; return its evaluator, the setup, and each step's inputs and replies."""

    def run(controller, **options):
        seen, start, step = [], Evaluator.__init__, Evaluator.step

        def spy_start(self, setup, *rest):
            seen.extend([self, setup])
            start(self, setup, *rest)

        def spy_step(self, inputs):
            seen.append((inputs, step(self, inputs)))
            return seen[-1][1]

        with monkeypatch.context() as patch:
            patch.setattr(Evaluator, "__init__", spy_start)
            patch.setattr(Evaluator, "step", spy_step)
            simulate(
                pendulum, controller, steps=20, initial_state=TILTED, tolerance=0.02, **options
            )
        return seen

    return run


@pytest.mark.parametrize("scheme", ["ckks", "bfv"])
def test_no_key_is_in_the_evaluator_or_its_messages(observe, paper_design, scheme):
    evaluator, setup, *steps = observe(paper_design.controller, scheme=scheme)
    everything = reachable(evaluator, setup, steps)
    assert not [item for item in everything if isinstance(item, KEYED)]
    assert sum(isinstance(item, sealapi.Ciphertext) for item in everything) > 40
    assert {type(item) for step in steps for side in step for item in side} == {sealapi.Ciphertext}
    assert not setup.visible_gains
    assert set(setup.feedback.flat) == {1, 13, 4, -10, 0}


def test_the_search_for_keys_finds_one_where_there_is_one(observe, paper_design):
    key = SecretKey(open_scheme(observe(paper_design.controller)[1].parameters))
    assert any(isinstance(item, sealapi.Decryptor) for item in reachable([lambda: key]))


def test_no_randomness_is_used_twice(observe, paper_design):
    runs = [observe(paper_design.controller)[2:] for _ in range(2)]
    masks = [inputs[0][2048] for steps in runs for inputs, _ in steps]
    assert len(set(masks)) == 40


def test_zero_gains_look_like_any_others(observe, paper_design):
    controller = paper_design.controller
    first = observe(replace(controller, P=np.zeros(8)), reference=1e-3)[1]
    second = observe(replace(controller, P=np.ones(8), Q=1), reference=1e-3)[1]
    assert first.layout == second.layout
    assert len(first.hidden_gains) == len(second.hidden_gains)
    assert len(first.transient) == len(second.transient)
