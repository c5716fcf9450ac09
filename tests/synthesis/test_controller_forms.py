"""PID gains, sampling rules, and the systems of python-control and SciPy."""

import subprocess
import sys

import control
import numpy as np
import pytest
from scipy import signal

import plants
import synthesis
from encrypted_runtime import EncryptedController, simulate
from plants import InfeasibleError, InputError
from tests.support import as_ss, feedback_part, pole_radius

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
    with pytest.raises(InputError, match="set-point weights"):
        synthesis.load_controller(write("c.json", gains | {"b": 0, "c": 0}))
    assert synthesis.certify(MOTOR, control.tf(3, 1)).order == 0
