"""A loop that only its sampling rule makes unstable."""

import pickle
from dataclasses import replace

import control
import numpy as np
import pytest

import plants
from cipherloop_core.display import radius_text
from encrypted_runtime import simulate
from plants import InfeasibleError
from synthesis import convert, error_transfer_function, load_controller, pid
from tests.support import as_ss

s = control.tf("s")
LAG = plants.transfer_function([0.6], [144, 1], dt=5, continuous=True)
GAINS, PID = {"kp": 4, "ti": 100, "td": 3, "N": 10}, 4 + 0.04 / s + 12 * s / (0.3 * s + 1)
NUM, DEN = PID.num[0][0].tolist(), PID.den[0][0].tolist()


def diagnosis(controller):
    with pytest.raises(InfeasibleError) as refusal:
        convert(LAG, controller)
    return str(refusal.value)


def assert_blames_forward_euler(controller, delay=0):
    late = control.c2d(PID, 5, "tustin") * control.tf(1, [1] + [0] * delay, 5)
    radius = np.abs(control.feedback(as_ss(LAG) * late).poles()).max()
    assert (
        "sampled by forward Euler, and under Tustin's rule the same gains are stable, with a "
        f"radius of {radius_text(radius)}."
    ) in diagnosis(controller)


@pytest.mark.parametrize(
    "keys",
    [
        GAINS,
        GAINS | {"delay": 2},
        {"num": NUM, "den": DEN, "continuous": True},
        {"F": [[0, 0], [0, -1 / 0.3]], "G": [-1, -1], "H": [0.04, -40 / 0.3], "J": -44}
        | {"continuous": True},
    ],
)
def test_the_rule_of_a_file_is_named(write, keys):
    c = load_controller(write("c.json", keys | {"sampling": "forward"}), dt=5)
    assert_blames_forward_euler(pickle.loads(pickle.dumps(c)), keys.get("delay", 0))


def test_a_formula_is_named_as_what_to_replace(write):
    c = load_controller(write("c.json", GAINS | {"IFormula": "Trapezoidal"}), dt=5)
    assert_blames_forward_euler(c)
    assert diagnosis(c).endswith('sampling = "tustin" in place of IFormula.')


def test_the_rule_is_named_from_python():
    c = pid(4, 0.04, 12, tf=0.3, dt=5, sampling="forward")
    assert_blames_forward_euler(c)
    assert_blames_forward_euler(
        error_transfer_function(NUM, DEN, dt=5, continuous=True, sampling="forward")
    )
    with pytest.raises(InfeasibleError, match="under Tustin's rule"):
        simulate(LAG, c, steps=5, reference=1, mode="reencrypt")


def test_no_rule_is_blamed_for_bad_gains():
    assert "Retune" in diagnosis(pid(400, 4, 1200, tf=0.3, dt=5, sampling="forward"))
    assert "Retune" in diagnosis(pid(400, 4, 1200, dt=5, sampling="backward"))
    c = pid(4, 0.04, 12, tf=0.3, dt=5, sampling="forward")
    assert "Retune" in diagnosis(replace(c, G=100 * c.G, J=100 * c.J))
