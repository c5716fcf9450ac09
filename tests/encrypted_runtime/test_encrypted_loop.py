from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

import plants
import synthesis
from encrypted_runtime import RunStoppedError, ToleranceError, simulate
from encrypted_runtime.simulation import execution
from plants import InfeasibleError
from synthesis import Controller
from tests.support import (
    TILTED,
    VARIANTS,
    assert_follows,
    examples,
    integer_mimo,
    plain_loop,
    random_plant,
    seeds,
)


@pytest.mark.parametrize(("scheme", "hidden"), VARIANTS)
def test_the_papers_unstable_controller(pendulum, paper_design, scheme, hidden):
    steps = 150 if (scheme, hidden) == ("bfv", True) else 1500
    options = {"scheme": scheme, "hide_gains": hidden, "tolerance": 0.02}
    run = assert_follows(pendulum, paper_design.controller, steps, TILTED, **options)
    assert run.input_error_bound < 200 * run.max_input_error
    assert any("gains" in item for item in (run.plan.hidden if hidden else run.plan.visible))


def test_a_converted_controller_is_compared_with_its_original(
    pendulum, predesigned, paper_converted
):
    state = [0, 0, 0.01, -0.1]
    controller = synthesis.match_transient(pendulum, paper_converted.controller, state)
    run = assert_follows(pendulum, controller, 300, state, 2.0, tolerance=1e-5)
    assert run.original.y == pytest.approx(plain_loop(pendulum, predesigned, 300, state, 2.0)[0])
    assert run.encrypted.u == pytest.approx(run.original.u, abs=2e-5)


@pytest.mark.parametrize(("scheme", "hidden"), VARIANTS)
def test_several_inputs_outputs_and_references(scheme, hidden):
    plant, controller = integer_mimo(1)
    assert_follows(plant, controller, 60, [1, 0, -1], [1, 0, -2], scheme=scheme, hide_gains=hidden)


@pytest.mark.parametrize("hidden", [True, False])
@pytest.mark.parametrize(
    "controller",
    [
        Controller(F=[], G=[], H=[], J=[[-0.2], [0.1]], dt=1),
        Controller(F=[[0, 1], [0, 0]], G=[0, -0.1], H=[[1, 0], [2, 0]], J=[-0.2, 0.1], dt=1),
        Controller(F=[[0, 0], [0, 1]], G=[0, -0.1], H=np.eye(2), dt=1, initial_state=[1, 0]),
    ],
    ids=["static", "H of rank one", "an output with no gains"],
)
def test_degenerate_controllers(controller, hidden):
    plant = plants.state_space(0.5, [[1, 0.5]], 1, dt=1)
    assert_follows(plant, controller, 30, [1], hide_gains=hidden)


@pytest.mark.parametrize("J", [0, -0.3])
def test_a_plant_with_feedthrough(J):
    plant = plants.transfer_function([0.5, 0.2], [1, -0.7], dt=1)
    controller = Controller(F=1, G=-0.3, P=0.3, H=1, J=J, dt=1)
    assert_follows(plant, controller, 100, [1], 0.5)


@examples(12)
@given(seeds)
def test_the_bound_holds_on_random_loops(seed):
    plant, random = random_plant(seed, proper=seed % 3 == 0), np.random.default_rng(seed)
    controller = synthesis.stabilize(plant, method="paper").controller
    controller = replace(controller, initial_state=random.normal(size=controller.order))
    scheme, hidden = VARIANTS[seed % 4]
    state = random.normal(size=plant.order)
    assert_follows(plant, controller, 60, state, random.normal(), scheme=scheme, hide_gains=hidden)


def test_a_loop_at_rest(pendulum, paper_design):
    assert_follows(pendulum, paper_design.controller, 50, tolerance=1e-3)


def test_parameters_follow_the_tolerance(pendulum, paper_design):
    def plan(tolerance):
        options = {"steps": 100, "initial_state": TILTED, "tolerance": tolerance}
        return simulate(pendulum, paper_design.controller, **options).plan

    assert (plan(0.02).ring_degree, plan(1e-6).ring_degree) == (2048, 4096)
    with pytest.raises(ToleranceError, match=r"1e-13 is out of reach.*best bound is \d"):
        plan(1e-13)


def test_only_stabilising_integer_controllers_run(pendulum, predesigned):
    with pytest.raises(InfeasibleError, match="integer F"):
        simulate(pendulum, predesigned, steps=1)
    with pytest.raises(InfeasibleError, match="does not stabilise"):
        simulate(pendulum, Controller(F=0, G=1, H=1, dt=0.05), steps=1)


@pytest.mark.parametrize("scheme", ["ckks", "bfv"])
def test_a_result_that_would_wrap_stops_the_run(pendulum, paper_design, monkeypatch, scheme):
    class Knocked(execution.Loop):
        count = 0

        def step(self):
            self.count += 1
            if self.count == 100:
                # Well inside the range of y, but a thousand times the range of u.
                self._state = self.state + np.array([[0.05], [0], [0], [0]])
            return super().step()

    monkeypatch.setattr(execution, "Loop", Knocked)
    options = {"steps": 200, "initial_state": TILTED, "scheme": scheme, "hide_gains": False}
    with pytest.raises(RunStoppedError, match=r"step 100.*u1 would be.*planned range") as stop:
        simulate(pendulum, paper_design.controller, **options)
    run = stop.value.run
    assert run.steps == 100
    assert run.max_input_error <= run.input_error_bound
