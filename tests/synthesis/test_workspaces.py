"""Workspaces: nothing joins a model by accident, and nothing is dropped in silence."""

import re

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plants import InputError, load_plant
from synthesis import load_controller
from tests.support import as_ss, feedback_part, mat

s, POINTS = control.tf("s"), np.exp(1j * np.array([0.1, 1, 3]))
A, B, K = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.005], [0.1]]), np.array([[3, 2.35]])
PLANT = {"A": A, "B": B, "C": np.eye(2)}
PI, OWN = {"Kp": 700, "Ki": 35}, {"F": 0.5, "G": -2, "H": 3}
LAG = {"num": [6], "den": [1, -0.5]}


def on_error(system):
    values = control.c2d(system, 0.1, "tustin")(POINTS)
    return -values, values


# The responses to y and to r.
BY_PI, BY_PID = on_error(700 + 35 / s), on_error(700 + 35 / s + 70 * s / (s / 20 + 1))
BY_OWN, BY_K = (-6 / (POINTS - 0.5), 0), (-3, 0)
BY_LAG = (-6 / (POINTS - 0.5), 6 / (POINTS - 0.5))


@pytest.fixture(scope="module", params=[".mat", ".npz"])
def saved(request, tmp_path_factory):
    def save(variables):
        path = tmp_path_factory.getbasetemp() / f"workspace{request.param}"
        if request.param == ".npz" and not any(isinstance(v, dict) for v in variables.values()):
            np.savez(path, Ts=0.1, **variables)
        else:
            path.write_bytes(mat(variables | {"Ts": 0.1}))
        return path

    return save


def assert_responds(c, expected):
    to_r = control.ss(c.F, c.P, c.H, c.Q, c.dt)
    assert feedback_part(c)(POINTS) == pytest.approx(expected[0])
    assert to_r(POINTS) == pytest.approx(expected[1])


def said(model, outcome):
    """The words of the notes that tell of this outcome."""
    notes = [note.split("(")[0] for note in model.notes if outcome in note]
    return set(re.findall(r"\w+", " ".join(notes)))


@pytest.mark.parametrize(
    ("variables", "expected", "left_out", "taken"),
    [
        (PI | {"m": 1200, "b": 60}, BY_PI, "b", ""),
        (PI | {"m": 1, "c": 0, "tt": [0, 1], "initial_state": 4}, BY_PI, "c tt initial_state", ""),
        (PI | {"m": 1, "N": [1, 2], "Tf": 10}, BY_PI, "", ""),
        (PI | {"K": 0.01, "J": 0.01, "L": 0.5, "b": 0.1}, BY_PI, "K J L b", ""),
        (PI | {"Ti": 20, "m": 1}, BY_PI, "Ti", ""),
        (PI | {"f": 50, "g": 9.8, "h": 1, "z": 0.7, "p": 2, "k": 9}, BY_PI, "f g h k", ""),
        (PI | PLANT | {"D": 0, "delay": 3}, BY_PI, "A B C delay", ""),
        (PI | LAG, BY_PI, "num den", ""),
        (PI | {"Kd": 70, "N": 20, "n": 4, "m": 1}, BY_PID, "", "N"),
        ({"Kp": 700, "Ti": 20, "Td": 0.1, "N": 2, "m": 1}, BY_PID, "", "Ti Td N"),
        ({"K": 3, "Q": 10, "R": 1}, BY_K, "Q", "K"),
        ({"K": 3, "J": 0.01, "k": 40}, BY_K, "J", "K"),
        ({"K": 3, "A": 1, "B": 1, "C": 1, "p": 0.5, "z": 0.7}, BY_K, "A B C", "K"),
        ({"K": 3, "plant": PLANT}, BY_K, "", "K"),
        (OWN | {"K": 3, "L": 0.8}, BY_OWN, "K L", ""),
        (OWN | PLANT | {"P": 7, "Q": 1, "J": 0}, (BY_OWN[0], 1 + 21 / (POINTS - 0.5)), "A", "P Q"),
        (OWN | {"P": 7, "Q": 1, "R": 1, "j": 2}, BY_OWN, "P Q j", ""),
        (LAG | {"gain": 4}, BY_LAG, "gain", "num den"),
        ({"controller": OWN, "L": 0.8, "J": 2}, BY_OWN, "L J", ""),
        ({"controller": PI, "Kd": 5, "N": 20}, BY_PI, "Kd N", ""),
        ({"params": PI | {"m": 1200, "b": 60}}, BY_PI, "b", ""),
        (PLANT | {"tuned": PI, "delay": 2}, BY_PI, "A delay", ""),
        ({"sys": PLANT, "C": LAG}, BY_LAG, "", ""),
    ],
)
def test_a_controller_among_other_variables(saved, variables, expected, left_out, taken):
    c = load_controller(saved(variables))
    assert_responds(c, expected)
    assert not c.L.any() and not c.initial_state.any()
    assert said(c, "left out") >= set(left_out.split())
    assert said(c, "is taken") >= set(taken.split())


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (OWN | {"J": 0.01, "m": 1}, "J may be the controller's direct term"),
        (PI | {"delay": 2, "tau": 9}, "delay may be the controller's dead time"),
        (PI | {"Td": 2, "tau": 9}, "Td may be the derivative time"),
        (PI | {"Kd": 1, "Tf": 10, "N": 1000, "m": 1}, "may be the derivative's filter"),
        ({"Kp": 2, "Kc": 5, "Ti": 9}, "beside Kc, Kp may be the plant's gain"),
        ({"K": 3, "Ki": 2}, "several forms"),
        (LAG | {"K": 3}, "several forms"),
        ({"K": 3, "z": 0.7, "p": 0.5, "wn": 2}, "several forms"),
        ({"m": 1, "k": 40}, "only k could be"),
        ({"m": 1, "J": 0.01}, "only J could be"),
        (PLANT | {"lead": LAG}, "lead and the loose variables each hold"),
    ],
)
def test_a_doubt_about_the_loop_is_refused(saved, variables, cause):
    with pytest.raises(InputError, match=f"{cause}.*controller\\.$"):
        load_controller(saved(variables))


@pytest.mark.parametrize("wrap", [dict, lambda keys: {"controller": keys | {"m": 1}, "R": 1}])
def test_a_controllers_own_keys_keep_their_meaning(saved, wrap):
    weighted = load_controller(saved(wrap(PI | {"b": 0.5, "comment": "tuned on the road"})))
    assert_responds(weighted, (BY_PI[0], on_error(350 + 35 / s)[1]))
    assert_responds(load_controller(saved(wrap({"K": 3, "Q": 10}))), (-3, 10))
    c = load_controller(saved(wrap(OWN | {"L": 0.8, "initial_state": 2})))
    assert (c.L.item(), c.initial_state.item()) == (0.8, 2)
    assert "workspace" not in c.describe()


@pytest.mark.parametrize(
    ("strays", "direct", "left_out", "taken"),
    [
        ({"d": 0.3}, 0, "d", ""),
        ({"E": 2e11, "m": 1}, 0, "E", ""),
        ({"e": np.ones(4), "gain": 3}, 0, "e gain", ""),
        ({"z": 0.7, "p": [0.5, 0.6], "k": 40}, 0, "", ""),
        ({"D": 0.3, "d": 9, "m": 1}, 0.3, "", "D"),
    ],
)
def test_a_plant_among_other_variables(saved, strays, direct, left_out, taken):
    plant = load_plant(saved(PLANT | {"C": [1, 0]} | strays))
    assert as_ss(plant)(POINTS) == pytest.approx(control.ss(A, B, [1, 0], direct, 0.1)(POINTS))
    assert said(plant, "left out") >= set(left_out.split())
    assert said(plant, "is taken") >= set(taken.split())


def test_one_workspace_as_both_plant_and_controller(saved, cli):
    path = saved(PLANT | {"K": K, "Q": np.eye(2), "R": 1})
    outcome = cli("check", path, path)
    assert outcome.status == 0 and "static, u = -K y" in outcome.out
    assert f"{np.abs(np.linalg.eigvals(A - B @ K)).max():.3f}"[:4] in outcome.out
    outcome = cli("check", saved(PLANT | {"K_lqr": K}), path)
    assert outcome.status == 2 and "holds no controller beside them" in outcome.err


NAMES = [*"abcdefghjklnpqzBCDEJKLNPQR", "Tf", "Td", "Ti", "tt", "gain", "delay", "initial_state"]


@given(
    st.sampled_from([PI, PI | {"Kd": 70, "Tf": 0.05}, OWN, {"K": 3}, LAG]),
    st.dictionaries(st.sampled_from(NAMES), st.sampled_from([1.0, 2.0, [2.0, 3.0]]), max_size=5),
)
def test_strays_never_change_a_controller_in_silence(saved, keys, strays):
    clean = load_controller(saved(keys))
    try:
        c = load_controller(saved(strays | keys | {"m": 1200}))
    except InputError:
        return
    parts = (*"FGPHJQL", "initial_state")
    if not all(np.array_equal(getattr(c, key), getattr(clean, key)) for key in parts):
        assert said(c, "is taken") & set(strays)
