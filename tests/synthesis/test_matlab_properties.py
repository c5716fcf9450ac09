"""What MATLAB's jsonencode and its pid objects write: null, Inf, and a rule for one term."""

import control
import numpy as np
import pytest

from plants import InputError, load_plant
from synthesis import load_controller
from tests.support import feedback_part, mat

s, POINTS = control.tf("s"), np.exp(1j * np.array([0.1, 1, 3]))
PID = {"Kp": 3, "Ki": 0.075, "Kd": 2, "Tf": 4, "Ts": 2}
OWN = {"F": 1, "G": 1, "H": 1, "Ts": 2}
SS = {"A": 0.5, "B": 1, "C": 1, "Ts": 2}


@pytest.mark.parametrize(
    ("load", "keys", "more"),
    [
        (load_controller, PID, ["b", "c", "Td"]),
        (load_controller, OWN, [*"PJQL", "initial_state"]),
        (load_controller, {"K": 1, "Q": 1, "Ts": 2}, []),
        (load_plant, SS, ["D", "E", "InputDelay"]),
        (load_plant, {"zeros": [0.1], "poles": [0.5], "gain": 1, "Ts": 2}, []),
    ],
)
def test_null_and_nan_are_refused_by_name(write, load, keys, more):
    for key in (*keys, *more):
        with pytest.raises(InputError, match=f"json: {key} is null"):
            load(write("m.json", keys | {key: None}))
        name = "dt" if key == "Ts" else key
        with pytest.raises(InputError, match=f"(?i)mat: .*{name}.* NaN"):
            load(write("m.mat", mat(keys | {key: np.nan})))


def test_an_infinite_time_leaves_its_term_out(write):
    keys = {"Kp": 3, "Td": 0, "Ts": 2}
    c = load_controller(write("c.json", keys | dict.fromkeys(["Ti", "N", "tt"])))
    assert (c.order, c.J.item()) == (0, -3)
    assert "ti is null, read as Inf: no integral" in c.describe()
    infinite = keys | dict.fromkeys(["Ti", "N", "tt"], np.inf)
    assert load_controller(write("c.mat", mat(infinite))).order == 0
    two = load_controller(write("c.json", {"Kp": [3, 2], "Ti": [None, 8], "Ts": 2}))
    response = -feedback_part(two)(POINTS)
    assert response[0, 0] == pytest.approx(3)
    assert response[1, 1] == pytest.approx(control.c2d(2 + 0.25 / s, 2, "tustin")(POINTS))


@pytest.mark.parametrize(
    ("rules", "integral", "derivative"),
    [
        ({"IFormula": "Trapezoidal"}, "tustin", "euler"),
        ({"DFormula": "BackwardEuler"}, "euler", "backward_diff"),
        ({"IFormula": "BackwardEuler", "sampling": "tustin"}, "backward_diff", "tustin"),
        ({"DFormula": "Trapezoidal", "sampling": "backward"}, "backward_diff", "tustin"),
        ({"IFormula": "", "DFormula": []}, "tustin", "tustin"),
    ],
)
def test_a_formula_is_for_its_own_term(write, rules, integral, derivative):
    terms = control.c2d(0.075 / s, 2, integral), control.c2d(2 * s / (4 * s + 1), 2, derivative)
    c = load_controller(write("c.json", PID | rules))
    assert -feedback_part(c)(POINTS) == pytest.approx(3 + terms[0](POINTS) + terms[1](POINTS))


def test_a_weight_is_called_by_its_own_name(write):
    with pytest.raises(InputError, match="json: b holds ''"):
        load_controller(write("c.json", PID | {"b": ""}))


def test_a_formula_that_is_no_rule_is_refused(write):
    with pytest.raises(InputError, match="unknown IFormula 2"):
        load_controller(write("c.json", PID | {"IFormula": 2}))
