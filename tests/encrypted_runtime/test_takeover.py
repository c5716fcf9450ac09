"""A controller takes a running plant over, from an operator or from another controller."""

from contextlib import nullcontext

import numpy as np
import pytest

import cipherloop
from cipherloop import Controller, EncryptedController, InputError, RangeError, pid, provision
from tests.network import ServerProcess

HEATER = cipherloop.transfer_function([0.6], [144, 1], dt=2, continuous=True, delay_s=4)
ABOUT = {"operating_point": {"u": 40, "y": 50}, "tolerance": 1e-3}
RANGES = {"output_range": 50, "input_range": 60, "reference_range": 30} | ABOUT
LIMITS = {"input_min": 0, "input_max": 100}
TANKS = cipherloop.state_space(np.diag([0.9, 0.8]), [[0.1, 0.02], [0, 0.2]], np.eye(2), dt=1)


def tuned(kp=4, **more):
    return pid(kp, 0.02, 8, tf=3, c=0, dt=2, **more)


@pytest.mark.parametrize("limits", [{}, LIMITS])
@pytest.mark.parametrize("anti_windup", [{}, {"tt": 50}])
@pytest.mark.parametrize(
    "options",
    [
        {"mode": "reencrypt"},
        {"mode": "reencrypt", "monitor": False, "scheme": "bfv", "hide_gains": False},
        {"monitor": False},
        {"hide_state_matrix": True},
    ],
    ids=["reencrypt", "bfv", "recursive", "hidden F"],
)
def test_the_first_applied_input_starts_it_at_rest(converted, limits, anti_windup, options):
    own = tuned(**anti_windup) if "mode" in options else converted[bool(anti_windup)]
    controller = EncryptedController(
        HEATER, own, **RANGES | {"tolerance": 0.05}, **limits, **options
    )
    for start in (50, 62.5):
        inputs = [
            controller.step(55, 55, applied=start),
            *(controller.step(55, 55) for _ in range(12)),
        ]
        assert np.ravel(inputs) == pytest.approx(start, abs=0.05)
        controller.reset()


@pytest.fixture(scope="module")
def converted():
    return [cipherloop.convert(HEATER, tuned(**more)).controller for more in ({}, {"tt": 50})]


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_away_from_the_set_point_only_the_integrator_moves(mode):
    controller = EncryptedController(HEATER, pid(4, 0.2, dt=2), mode=mode, **RANGES, **LIMITS)
    inputs = [controller.step(45, 55, applied=20), controller.step(45, 55), controller.step(45, 55)]
    assert np.ravel(inputs) == pytest.approx([24, 28, 32], abs=3e-3)


def test_with_no_integrator_it_gives_its_law_with_no_kick():
    controller = EncryptedController(HEATER, pid(4, 0, 8, dt=2, sampling="backward"), **RANGES)
    assert controller.step(52, 55, applied=70) == pytest.approx(40 + 4 * 3, abs=1e-3)


def test_a_start_outside_the_ranges_is_refused_and_can_be_made_again():
    controller = EncryptedController(HEATER, pid(4, 0.2, dt=2), **RANGES)
    with pytest.raises(RangeError, match=r"the input u1 is 1e\+09"):
        controller.step(50, 50, applied=1e9)
    with pytest.raises(RangeError, match="y1"):
        controller.step(500, 50, applied=10)
    assert controller.step(50, 50) == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{"mode": "reencrypt"}, {"mode": "recursive"}, {"monitor": True}]
)
def test_several_inputs_from_a_provision(tmp_path, options):
    # Two integrators, and a delayed term whose state the actuator reads too.
    F, G = np.diag([1, 1, 0]), np.array([[-0.1, 0], [0, -0.1], [-0.3, 0.1]])
    H, J = np.array([[1, 0.2, 1], [0, 1, 0.5]]), -np.eye(2)
    mixing = Controller(F=F, G=G, P=-0.5 * G * [[2], [2], [1]], H=H, J=J, Q=-J, dt=1)
    ranges = {"output_range": 5, "input_range": 10, "reference_range": 5, "tolerance": 1e-3}
    warned = pytest.warns(UserWarning, match="holds it in the clear")
    with warned if options.get("mode") == "recursive" else nullcontext():
        provision(TANKS, mixing, tmp_path, **ranges, **options)
    with ServerProcess(tmp_path) as server:
        for deadline_s in (None, 1):
            with EncryptedController.from_provisioned(
                tmp_path, server.address, deadline_s=deadline_s
            ) as c:
                inputs = [
                    c.step([1, 2], [1, 2], [3, -1]),
                    *(c.step([1, 2], [1, 2]) for _ in range(5)),
                ]
                assert np.array(inputs) == pytest.approx(np.tile([3, -1], (6, 1)), abs=5e-3)
                assert c.age == 0
                with pytest.raises(InputError, match="only at its first step"):
                    c.step([1, 2], [1, 2], [3, -1])


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_the_same_gains_go_on_exactly_while_an_unstable_plant_moves(pendulum, paper_design, mode):
    options = {"output_range": 2, "input_range": 2000, "tolerance": 0.02, "mode": mode}
    old, new = (EncryptedController(pendulum, paper_design.controller, **options) for _ in range(2))
    x = np.array([0, 0, 0.01, 0])
    for _ in range(3 * new.plan._program.layout.taps):
        x = pendulum.A @ x + pendulum.B @ old.step(pendulum.C @ x)
    new.take_over(old)
    assert new.step(pendulum.C @ x) == pytest.approx(old.step(pendulum.C @ x), abs=0.02)


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_a_successor_goes_on_in_the_middle_of_a_transient(mode):
    old = EncryptedController(HEATER, pid(4, 0.05, dt=2), **RANGES, **LIMITS)
    elsewhere = RANGES | {"operating_point": {"u": 30, "y": 45}}
    new = EncryptedController(HEATER, pid(8, 0.1, dt=2), mode=mode, **elsewhere)
    with pytest.raises(InputError, match="has made no step"):
        new.take_over(old)
    for y in np.arange(40, 51.1, 0.5):
        u = old.step(y, 55).item()
    new.take_over(old)
    # The new gains act on the change alone: kp times the change, and the trapezoid of the error.
    assert new.step(51.5, 55) == pytest.approx(u - 8 * 0.5 + 0.1 * (4 + 3.5), abs=0.1)
    other = EncryptedController(TANKS, pid([1, 1], [0.1, 0.1], dt=1), output_range=9, input_range=9)
    with pytest.raises(InputError, match="for the same plant"):
        other.take_over(old)
