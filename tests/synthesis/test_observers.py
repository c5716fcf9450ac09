"""Controllers that read the input that was applied."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import plants
from plants import InputError
from synthesis import certify, convert, load_controller
from synthesis.controllers.forms import as_loop
from tests.support import feedback_part, limited_loop, pole_radius, seeds

A, B, C = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.005], [0.1]]), np.array([[1, 0]])
K, L = np.array([[3, 2.35]]), np.array([[0.8], [1.2]])
CART = plants.state_space(A, B, C, dt=0.1, input_names=["force"], output_names=["position"])
MATRICES = {"A": A - L @ C, "B": np.hstack([B, L]), "C": -K, "D": np.zeros((1, 2))}
# By the separation principle.
RADIUS = np.abs([*np.linalg.eigvals(A - B @ K), *np.linalg.eigvals(A - L @ C)]).max()


def observer(inputs, outputs="u", direct=0):
    return control.ss(
        *list(MATRICES.values())[:3], [[direct, 0]], 0.1, inputs=inputs, outputs=outputs
    )


@pytest.mark.parametrize(
    ("inputs", "output"),
    [
        (["u", "y"], "u"),
        (["u[0]", "y[0]"], "y[0]"),
        (["u1", "y1"], "out"),
        (["drive", "y"], "drive"),
        (["force", "position"], "out"),
        (["u_sat", "meas"], "u"),
    ],
)
def test_the_applied_input_is_known_by_its_label(write, inputs, output):
    keys = {key: matrix.tolist() for key, matrix in MATRICES.items()}
    path = write("c.json", keys | {"input_names": inputs, "output_names": output, "dt": 0.1})
    for c in (as_loop(CART, observer(inputs, output))[1], load_controller(path, plant=CART)):
        assert np.array_equal(c.L, B) and not c.P.any()
        assert f"{inputs[0]} taken as the applied input" in c.describe()
        assert pole_radius(CART, c) == pytest.approx(RADIUS)


def test_the_observers_own_loop_is_certified():
    assert certify(CART, observer(["u", "y"])).pole_radius == pytest.approx(RADIUS)


def test_the_command_line_knows_the_plants_names(write, cli):
    plants.save_plant(CART, "cart.json")
    keys = {key: matrix.tolist() for key, matrix in MATRICES.items()}
    path = write("c.json", keys | {"input_names": ["force", "position"], "dt": 0.1})
    assert "force taken as the applied input" in cli("check", "cart.json", path).out


@given(seeds, st.sampled_from(["u[{}]", "u{}", "valve {}", "own {}"]), st.booleans())
def test_an_observer_is_the_textbook_loop_under_saturation(seed, stem, direct):
    random = np.random.default_rng(seed)
    n, m, p = random.integers(1, 4, 3)
    A, B, C, K, L, N = (
        0.3 * random.normal(size=shape)
        for shape in ((n, n), (n, m), (p, n), (m, n), (n, p), (m, p))
    )
    plant = plants.state_space(A, B, C, dt=1, input_names=[f"valve {i}" for i in range(m)])
    share = direct * random.uniform(-0.5, 0.5, m)
    labels = np.array(
        [*(stem.format(i) for i in range(m)), *(f"{x}[{i}]" for x in "yr" for i in range(p))]
    )
    columns, rows = random.permutation(m + 2 * p), random.permutation(m)
    into, through = np.hstack([B, L, 0 * L]), np.hstack([np.diag(share), 0 * N, N])
    system = control.ss(
        *(A - L @ C, into[:, columns], -K[rows], through[rows][:, columns], 1),
        inputs=labels[columns].tolist(),
        outputs=[f"own {i}" for i in rows],
    )
    x, estimate, r = np.ones(n), np.zeros(n), np.arange(1, p + 1)
    for applied in limited_loop(*as_loop(plant, system), 12, r, -0.2, 0.3, state=x)[1]:
        assert applied == pytest.approx(np.clip(N @ r - K @ estimate + share * applied, -0.2, 0.3))
        estimate = A @ estimate + B @ applied + L @ C @ (x - estimate)
        x = A @ x + B @ applied


def test_a_continuous_observer_is_sampled_with_its_input_open():
    A, B, L = np.array([[0, 1], [0, -1]]), np.array([[0], [1]]), np.array([[8], [12]])
    system = control.ss(A - L @ C, np.hstack([B, L]), -K, 0, inputs=["u", "y"], outputs="u")
    c, points = as_loop(CART, system)[1], np.exp(1j * np.array([0.1, 1, 3]))
    closed = control.c2d(control.ss(A - B @ K - L @ C, L, -K, 0), 0.1, "tustin")
    assert feedback_part(c)(points) == pytest.approx(closed(points))
    held = np.linalg.eigvals(c.F - c.L @ c.H)
    assert np.sort(held) == pytest.approx(np.sort(control.c2d(system, 0.1, "tustin").poles()))


def test_a_conversion_keeps_the_observers_anti_windup():
    system = observer(["u", "y"])
    original, converted = as_loop(CART, system)[1], convert(CART, system, plant_state=[1, 0])
    own, new = (
        limited_loop(CART, c, 40, 0, -0.5, 0.5, state=[1, 0])[1]
        for c in (original, converted.controller)
    )
    assert own.min() == -0.5 and new == pytest.approx(own, abs=1e-6)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (observer(["tau", "y"]), "'tau' may be a reference or the applied input"),
        (control.tf(observer(["u_prev", "y"])), "'u_prev' may be a reference"),
        (observer(["u", "angle"]), "labelled u, angle, which does not tell"),
        (observer(["u", "y"], direct=1), "has no solution"),
    ],
)
def test_labels_that_leave_the_loop_open_to_doubt_are_refused(system, message):
    with pytest.raises(InputError, match=message):
        certify(CART, system)


@pytest.mark.parametrize("label", ["w", "theta_des", "position goal"])
def test_other_names_of_a_reference_are_said(label):
    c = as_loop(CART, observer([label, "y"]))[1]
    assert np.array_equal(c.P, B) and f"{label} taken as a reference" in c.describe()
