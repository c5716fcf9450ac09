"""PID gains, sampling rules, and the systems of python-control and SciPy."""

import subprocess
import sys

import control
import numpy as np
import pytest
from scipy import signal

import plants
import scenarios
import synthesis
from encrypted_runtime import EncryptedController, simulate
from plants import InfeasibleError, InputError
from synthesis.controllers.forms import as_loop
from tests.support import as_ss, feedback_part, mat, pole_radius

s = control.tf("s")
PID = 25 + 50 / s + 0.8 * s / (0.05 * s + 1)
MOTOR = plants.built_in("dc-motor")
POINTS = np.exp(1j * np.array([0.1, 1, 3]))
RULES = {"tustin": "tustin", "zoh": "zoh", "backward": "backward_diff", "forward": "euler"}


def continuous_forms():
    ss, (num, den) = control.ss(PID), (PID.num[0][0].tolist(), PID.den[0][0].tolist())
    A, B, C, D = (matrix.tolist() for matrix in (ss.A, ss.B, ss.C, ss.D))
    yield {"kp": 25, "ki": 50, "kd": 0.8, "tf": 0.05}
    yield {"pid": {"Kp": 25, "Ki": 50, "Kd": 0.8, "N": 20}}
    yield {"Kp": 25, "Ti": 0.5, "Td": 0.032, "N": 0.64, "Ts": 0}
    yield {"K_p": 25, "K_i": 50, "K_d": 0.8, "T_f": 0.05}
    yield {"num": num, "den": den, "continuous": True}
    yield {"z": list(map(str, PID.zeros())), "p": [0, -20], "k": 41, "continuous": True}
    yield {"A": A, "B": B, "C": C, "D": D, "continuous": True}
    yield {"F": A, "G": (-ss.B).tolist(), "P": B, "H": C, "J": -D[0][0], "Q": D, "continuous": True}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("form", list(continuous_forms()), ids=lambda form: next(iter(form)))
def test_every_form_and_rule_agrees_with_python_control(write, form, rule):
    c = synthesis.load_controller(write("c.json", form | {"sampling": rule}), dt=0.05)
    expected = control.c2d(control.ss(PID), 0.05, RULES[rule])(POINTS)
    assert feedback_part(c)(POINTS) == pytest.approx(-expected)
    assert control.ss(c.F, c.P, c.H, c.Q, c.dt)(POINTS) == pytest.approx(expected)


def test_a_pi_is_integer_already_and_a_pid_keeps_its_integrator():
    assert synthesis.convert(MOTOR, synthesis.pid(10, 20, dt=0.05)).method == "unchanged"
    assert synthesis.convert(MOTOR, synthesis.pid(10, dt=0.05)).controller.order == 0
    for pid in (synthesis.pid(25, 50, 0.8, tf=0.05, dt=0.05), PID):
        assert synthesis.convert(MOTOR, pid).controller.F[:, 0].sum() == 1


def test_an_unfiltered_derivative():
    with pytest.raises(InputError, match="needs a filter"):
        synthesis.pid(1, 1, 1, dt=0.1)
    c = synthesis.pid(2, 0, 1, dt=0.1, sampling="backward")
    assert -feedback_part(c)(POINTS) == pytest.approx(2 + (1 - 1 / POINTS) / 0.1)


def test_a_static_gain_survives_its_file(tmp_path):
    synthesis.save_controller(synthesis.pid(10, dt=0.05), tmp_path / "p.json")
    assert synthesis.load_controller(tmp_path / "p.json").J.tolist() == [[-10]]


def test_the_opposite_sign_is_pointed_out():
    with pytest.raises(InfeasibleError, match="opposite sign"):
        synthesis.convert(MOTOR, -PID)
    with pytest.raises(InfeasibleError, match="Retune"):
        synthesis.convert(MOTOR, 100 * PID)


def test_foreign_systems_go_straight_in():
    tf = control.tf(as_ss(MOTOR))
    by_scipy = signal.dlti(tf.num[0][0], tf.den[0][0], dt=0.05)
    for plant in (
        as_ss(MOTOR),
        tf,
        by_scipy,
        by_scipy.to_zpk(),
        MOTOR.to_scipy(),
        MOTOR.to_control(),
    ):
        assert pole_radius(MOTOR, synthesis.stabilize(plant, pole_radius=0.8).controller) < 0.8001
    expected = synthesis.certify(MOTOR, synthesis.pid(25, 50, 0.8, tf=0.05, dt=0.05))
    for pid in (PID, control.c2d(PID, 0.05, "tustin"), signal.lti(PID.num[0][0], PID.den[0][0])):
        assert synthesis.certify(tf, pid).peak_sensitivity == pytest.approx(
            expected.peak_sensitivity
        )
    run = simulate(tf, PID, steps=60, reference=1, mode="reencrypt")
    assert run.encrypted.y[-1] == pytest.approx(1, abs=0.02)
    ranges = {"output_range": 2, "input_range": 99, "reference_range": 1}
    stepwise = EncryptedController(tf, PID, mode="reencrypt", **ranges)
    assert stepwise.step(0, 1) == pytest.approx(run.plain.u[0], abs=stepwise.plan.error_bound)


def test_a_transfer_matrix_with_a_shared_unstable_pole():
    matrix = control.tf([[[1], [2]], [[1], [1, 3]]], [[[1, -1], [1, -1]], [[1, -1], [1, 1, -2]]])
    plant = plants.from_system(matrix, dt=0.1)
    dc = np.array([[-1, -2], [-1, -1.5]])
    assert as_ss(plant)(1).real == pytest.approx(dc)
    assert plant.order == 3
    assert synthesis.stabilize(plant).certificate.holds


def test_results_convert_back():
    controller = synthesis.convert(MOTOR, PID).controller
    system = controller.to_control()
    plant = control.ss(MOTOR.to_control(), inputs="u[0]", outputs="y[0]")
    closed = control.interconnect([plant, system], inputs="r[0]", outputs="y[0]")
    expected = control.feedback(as_ss(MOTOR) * control.c2d(PID, 0.05, "tustin"))
    assert closed(POINTS) == pytest.approx(expected(POINTS))
    assert synthesis.certify(MOTOR, system).holds
    assert np.array_equal(controller.to_scipy().B, np.hstack([controller.G, controller.P]))


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (control.tf([1], [1, -0.5], True), r"not specified \(dt=True\)"),
        (signal.dlti([1], [1, -0.5]), r"not specified \(dt=True\)"),
        (control.tf([1], [1, 1]), "continuous.*from_system"),
        (signal.lti([1], [1, 1]), "continuous.*from_system"),
        ("plant.json", "call load_plant"),
    ],
)
def test_a_plant_with_no_period(plant, message):
    with pytest.raises(InputError, match=message):
        synthesis.stabilize(plant)


def test_optional_libraries_stay_unloaded():
    load = "import sys; from cipherloop import *"
    code = f"{load}; sys.exit(bool({{'control', 'distributed'}} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_matlabs_pid_properties(write):
    gains = {"Kp": 1, "Ki": 2, "Ts": 0.1}
    forward = synthesis.load_controller(write("c.json", gains | {"IFormula": "ForwardEuler"}))
    assert forward.Q.item() == 1
    assert synthesis.certify(MOTOR, control.tf(3, 1)).order == 0


def paths(c):
    """The responses to y and to r."""
    return feedback_part(c)(POINTS), control.ss(c.F, c.P, c.H, c.Q, c.dt)(POINTS)


def tustin(system):
    return control.c2d(system, 0.05, "tustin")(POINTS)


@pytest.mark.parametrize(
    ("keys", "Q"),
    [
        ({"K": [[0.1, 0.2]]}, [[0, 0]]),
        ({"K": [0.1, 0.2], "Q": 3}, [[3]]),
        ({"J": [[-0.1, -0.2]]}, [[0, 0]]),
        ({"D": [[0.1, 0.2]]}, [[0.1, 0.2]]),
        ({"A": [], "B": [], "C": [], "D": [[0.1, 0.2]]}, [[0.1, 0.2]]),
    ],
)
def test_static_controllers(write, keys, Q):
    for path in (write("c.json", keys), write("c.mat", mat(keys))):
        c = synthesis.load_controller(path, dt=0.05)
        assert (c.order, c.J.tolist(), c.Q.tolist()) == (0, [[-0.1, -0.2]], Q)
    both_states = plants.state_space(MOTOR.A, MOTOR.B, np.eye(2), dt=0.05)
    run = simulate(both_states, c, steps=10, initial_state=[1, 0])
    assert run.encrypted.u[0] == pytest.approx(-0.1, abs=run.input_error_bound)
    with pytest.raises(InputError, match="make C the identity"):
        synthesis.certify(MOTOR, c)


def test_integral_action_alone_and_set_point_weights(write):
    only = synthesis.load_controller(write("c.json", {"ki": 10}), dt=0.05)
    assert paths(only)[1] == pytest.approx(tustin(10 / s))
    gains = {"kp": 25, "ki": 50, "kd": 0.8, "tf": 0.05, "b": 0.5, "c": 0}
    for path in (write("c.json", gains), write("c.mat", mat({"C": gains, "b": 9}))):
        to_y, to_r = paths(synthesis.load_controller(path, dt=0.05))
        assert (-to_y, to_r) == (pytest.approx(tustin(PID)), pytest.approx(tustin(12.5 + 50 / s)))


def test_decentralised_loops(write):
    c = synthesis.load_controller(write("c.toml", "kp = [3, 2]\nti = [30, 40]"), dt=0.05)
    to_r = paths(c)[1]
    assert to_r[0, 0] == pytest.approx(tustin(3 + 0.1 / s))
    assert to_r[1, 1] == pytest.approx(tustin(2 + 0.05 / s))
    assert not to_r[0, 1].any() and not to_r[1, 0].any() and c.is_integer
    with pytest.raises(InputError, match="kp has 2 entries"):
        synthesis.pid([1, 2], [1, 2, 3], dt=1)


@pytest.mark.parametrize("kd", [0, 0.8])
def test_each_term_by_its_own_rule(write, kd):
    keys = {"Kp": 25, "Ki": 50, "Kd": kd, "Tf": 0.05, "Ts": 0.05}
    rules = {"IFormula": "BackwardEuler", "DFormula": "trapezoidal"}
    c = synthesis.load_controller(write("c.mat", mat(keys | rules)))
    derivative = kd * tustin(s / (0.05 * s + 1))
    assert paths(c)[1] == pytest.approx(25 + 2.5 * POINTS / (POINTS - 1) + derivative)
    assert "integral by backward Euler" in c.describe() and "MATLAB" not in c.describe()
    silent = synthesis.load_controller(write("c.mat", mat(keys))).describe()
    assert "by Tustin's rule" in silent and 'add sampling = "forward"' in silent


@pytest.mark.parametrize(
    "keys",
    [
        {"num": [30, -27], "den": [1, -1]},
        {"A": 1, "B": 1, "C": 3, "D": 30},
        {"F": 1, "G": -1, "P": 1, "H": 3, "J": -30, "Q": 30},
        {"Kp": 30, "Ki": 60, "IFormula": "ForwardEuler"},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_a_controllers_delay_is_honoured(write, keys):
    late = synthesis.load_controller(
        write("c.mat", mat({"C": keys | {"InputDelay": 10, "Ts": 0.05}}))
    )
    expected = (30 + 3 / (POINTS - 1)) * POINTS**-10
    assert (-paths(late)[0], paths(late)[1]) == (pytest.approx(expected), pytest.approx(expected))
    assert not synthesis.certify(MOTOR, late).stable
    assert "delay 0.5 s" in late.describe()
    workspace = {"controller": keys, "plant": {"num": 1, "den": [1, 0]}, "delay": 10, "Ts": 0.05}
    assert synthesis.load_controller(write("c.mat", mat(workspace))).order == 1


def test_a_controllers_common_integrator_is_cancelled():
    clumsy = 25 + 50 / s + 1 / s / (0.05 * s + 1)
    design = synthesis.convert(MOTOR, clumsy)
    assert design.baseline.order == 2
    assert "s = 0 cancelled" in design.baseline.describe()
    assert paths(design.baseline)[1] == pytest.approx(tustin(clumsy))


def test_labels_say_which_input_is_which():
    tanks, gains = plants.built_in("quadruple-tank"), np.array([[1, 2, 3, 4], [5, 6, 7, 8]])

    def taken(inputs, outputs=2):
        system = control.ss([], [], [], gains[:, : len(inputs)], inputs=inputs, outputs=outputs)
        c = as_loop(tanks, system)[1]
        return [*c.J[0], *c.Q[0]]

    assert taken(["r[0]", "r[1]", "y[0]", "y[1]"]) == [3, 4, 1, 2]
    assert taken(["y2", "ref1", "y1", "ref2"]) == [3, 1, 2, 4]
    assert taken(["level 2", "level 2 wanted", "level 1", "level 1 wanted"]) == [3, 1, 4, 2]
    assert taken(["e[1]", "e[0]"], ["pump 2", "pump 1"]) == [-6, -5, 6, 5]
    assert taken(["e[0]", "e[1]", "y[0]", "y[1]"]) == [2, 2, 1, 2]
    with pytest.raises(InputError, match="labelled y, r, d, which does not tell"):
        taken(["y", "r", "d"])


def test_any_letter_case(write):
    lag = {"num": [1], "den": [1, 1], "continuous": True, "sampling": "TUSTIN"}
    c = synthesis.load_controller(write("c.json", lag), dt=0.05)
    assert paths(c)[1] == pytest.approx(tustin(1 / (s + 1)))
    plan = simulate(MOTOR, c, steps=2, reference=1, scheme="CKKS", mode="ReEncrypt").plan
    assert (plan.scheme, plan.mode) == ("ckks", "reencrypt")
    text = '[plant]\nmodel = "DC-Motor"\n[encryption]\nscheme = "BFV"\n[run]\nsteps = 2'
    assert scenarios.load_scenario(write("s.toml", text)).run().plan.scheme == "bfv"
