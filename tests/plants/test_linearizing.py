"""Slopes and points of rest, against those worked out by hand."""

import math

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from plants import InputError, NonlinearPlant
from synthesis import certify, pid
from tests.support import examples


def continuous(rates, output=None, dt=1.0, **point):
    return NonlinearPlant(rates, output=output, continuous=True, dt=dt, operating_point=point)


def system(rates, states, output=lambda x: x[-1:]):
    return control.nlsys(
        lambda t, x, u, _: rates(x, u), lambda t, x, u, _: output(x), states=states, inputs=1
    )


def input_slope(plant, pole):
    """The continuous B of a first-order plant, from the sampled one."""
    return plant.linearization.B.item() * pole / math.expm1(pole * plant.dt)


def tanks(x, u, root=np.sqrt):
    flow = 0.5 * root(x[0] - x[1])
    return [u[0] - flow, flow - 0.4 * root(x[1])]


def ball(x, u):
    return [x[1], 9.81 - 1e-3 * u[0] ** 2 / x[0] ** 2]


def heater(x, u):
    return (21 - x + 0.8 * np.clip(u, 0, 100)) / 100


def test_a_tiny_flow_gets_its_true_slope_and_no_false_certificate():
    plant = continuous(lambda x, u: (20 + 30 * 4e-6 / u - x) / 50, x=50, u=4e-6)
    assert input_slope(plant, -1 / 50) == pytest.approx(-30 / 4e-6 / 50, rel=1e-8)
    certificate = certify(plant.linearization, pid(1e-7, 2e-9, dt=1))
    assert certificate.pole_radius == pytest.approx(1.015, abs=1e-3)


SHAPES = [
    (np.sin, 1),
    (np.tanh, 1),
    (lambda v: np.exp(v) - 1, 1),
    (lambda v: 9.81 - 9.81 / (1 + v) ** 2 - 3 * v, 16.62),
    (lambda v: math.sqrt(4 + v) - 2 + v**3, 0.25),
    (lambda v: v * abs(v) + math.log(1 + v), 1),
    (lambda v: v**2 + (300 + v) - 300, 1),
    (lambda v: v + 1e-5 * (math.exp(v) - 1), 1.00001),
    (lambda v: np.sin(v + np.pi) - np.sin(np.pi) + 2 * v, 1),
    (lambda v: np.clip(v, -0.1, 0.2), 1),
    (lambda v: v + (v > 0.01) * (3 + v), 1),
    (lambda v: v - np.clip(v, -0.5, 0.5), 0),
    (lambda v: 1 - np.cos(v), 0),
    (lambda v: v * np.tanh(v), 0),
    (lambda v: v**3, 0),
]
DECADES = st.floats(-12, 12).map(lambda power: 10**power)


@given(st.sampled_from(SHAPES), DECADES, DECADES, st.sampled_from([0, 0.37, -5, 1e3]))
def test_a_slope_is_the_same_in_any_units(shape, x_unit, u_unit, offset):
    function, slope = shape

    def following(x, u):
        return [0.5 * x[0] + x_unit * function((u[0] - offset * u_unit) / u_unit)]

    plant = NonlinearPlant(following, dt=1, operating_point={"x": 0, "u": offset * u_unit})
    assert plant.linearization.A.item() == pytest.approx(0.5, rel=1e-9)
    assert plant.linearization.B.item() * u_unit / x_unit == pytest.approx(slope, 1e-6, 1e-7)
    assert "kink" not in plant.describe() and "jump" not in plant.describe()


@examples(5)
@given(DECADES, DECADES, st.booleans())
def test_a_point_of_rest_is_the_same_in_any_units(x_unit, u_unit, levitated):
    rates, seen, x, u = (
        (ball, 0, [0.012, 0], 0.012 * math.sqrt(9810)) if levitated else (tanks, 1, [6.56, 4], 0.8)
    )
    plant = continuous(
        lambda x, u: x_unit * np.array(rates(x / x_unit, u / u_unit)),
        lambda x: x[seen],
        dt=0.01,
        y=x[seen] * x_unit,
    )
    assert plant.operating_point["x"] / x_unit == pytest.approx(x, rel=1e-7)
    assert plant.operating_point["u"] / u_unit == pytest.approx(u, rel=1e-7)


@pytest.mark.parametrize(
    ("point", "side"),
    [
        ({"x": 21, "u": 0}, "above 0"),
        ({"x": 101, "u": 100}, "below 100"),
        ({"y": 21}, "above 0"),
        ({"y": 101}, "below 100"),
    ],
)
def test_at_a_limit_the_slope_is_the_inner_one_and_a_note_says_so(point, side):
    plant = continuous(heater, **point)
    assert input_slope(plant, -0.01) == pytest.approx(0.008)
    assert f"a kink in u1: the model has the slope {side}" in plant.describe()


@pytest.mark.parametrize(
    ("rates", "slope", "note"),
    [
        (lambda x, u: [u[0] + math.sqrt(u[0]) ** 3 - x[0]], 1, "defined only for u1 above 0"),
        (lambda x, u: [u[0] + float(-u[0]) ** 1.5 - x[0]], 1, "defined only for u1 below 0"),
        (lambda x, u: u - x - 0.3 * np.sign(x), 1, "a jump in x1"),
        (lambda x, u: np.maximum(u - 5, 0) - x, 0, "u1 has no effect"),
    ],
)
def test_what_the_model_leaves_out_is_noted(rates, slope, note):
    plant = continuous(rates, x=0, u=0)
    assert plant.linearization.A.item() == pytest.approx(math.exp(-1))
    assert input_slope(plant, -1) == pytest.approx(slope)
    assert note in plant.describe()


@pytest.mark.parametrize(
    ("root", "rough"),
    [
        (np.sqrt, {}),
        (math.sqrt, {}),
        (lambda v: float(v) ** 0.5, {}),
        (np.sqrt, {"x": [7, 3]}),
        (math.sqrt, {"x": [3, 4]}),
        (np.sqrt, {"x": [7, 3], "u": 1}),
    ],
)
def test_two_tanks_rest_at_the_level_asked_for(root, rough):
    rates = system(lambda x, u: tanks(x, u, root), 2)
    plant = NonlinearPlant(rates, dt=1, operating_point={"y": 4} | rough)
    assert "linearised at x = [6.56, 4], u = 0.8, y = 4" in plant.describe()
    between, out = 0.25 / 1.6, 0.2 / 2
    A = [[-between, between], [between, -between - out]]
    np.testing.assert_allclose(plant.linearization.A, expm(np.array(A)), rtol=1e-6)


@pytest.mark.parametrize("extras", [{}, {"return_outputs": True}, {"return_result": True}])
def test_python_controls_operating_point_is_taken(extras):
    rates = system(tanks, 2)
    found = control.find_operating_point(rates, [7, 4], [1], [4], iy=[0], **extras)
    for point in (found, tuple(found)):
        plant = NonlinearPlant(rates, dt=1, operating_point=point)
        assert plant.operating_point["x"] == pytest.approx([6.56, 4])


def test_of_two_roots_the_positive_is_taken_unless_a_guess_says_otherwise():
    rates, current = system(ball, 2, lambda x: x[:1]), 0.012 * math.sqrt(9810)
    for point, sign in (({"y": 0.012}, 1), ({"y": 0.012, "x": [0.01, 0], "u": -1}, -1)):
        plant = NonlinearPlant(rates, dt=0.001, operating_point=point)
        assert f"x = [0.012, 0], u = {sign * current:.6g}" in plant.describe()
        assert np.sign(plant.linearization.B[1, 0]) == -sign
    assert continuous(lambda x, u: u - x, y=-3).operating_point["u"] == pytest.approx(-3)


@pytest.mark.parametrize("current", [0.012 * math.sqrt(9810), 1.18855])
def test_equations_in_deviations_rest_near_zero(current):
    plant = continuous(
        lambda x, u: ball(np.add(x, [0.012, 0]), u + current), lambda x: x[0], 0.001, y=0
    )
    assert plant.operating_point["u"] + current == pytest.approx(0.012 * math.sqrt(9810))


@pytest.mark.parametrize("point", [{"x": 0, "u": 0}, {"x": 10, "u": 2}])
def test_a_next_state_that_is_clipped_has_the_inner_slopes(point):
    linear = NonlinearPlant(
        lambda x, u: np.clip(0.98 * x + 0.1 * u, 0, 10), dt=1, operating_point=point
    ).linearization
    assert (linear.A.item(), linear.B.item()) == pytest.approx((0.98, 0.1))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_substeps_follow_the_fastest_mode_in_any_units(unit):
    plant = continuous(lambda x, u: u - 49.9 * unit * np.tanh(x / unit), x=0, u=0)
    assert plant.substeps == 100


@pytest.mark.parametrize(
    ("rates", "point", "message"),
    [
        (lambda x, u: u - np.sqrt(x), {"x": 0, "u": 0}, "slope in x1 is infinite"),
        (lambda x, u: u - np.sqrt(np.abs(x)), {"x": 0, "u": 0}, "slope in x1 is infinite"),
        (lambda x, u: u - np.sqrt(x), {"x": -1, "u": 0}, "returned NaN at x = -1, u = 0"),
        (lambda x, u: [float(x[0]) ** 0.5], {"x": -1, "u": 0}, "complex"),
        (lambda x, u: None, {"x": 1, "u": 1}, "returned None"),
        (lambda x, u: [x[0], u], {"x": [1, 1], "u": 1}, "not a list of numbers"),
        (lambda x, u: {}["gain"], {"x": 1, "u": 1}, r"raised KeyError \('gain'\)"),
        (lambda x, u: {}["gain"], {"y": 1}, "raised KeyError"),
        (lambda x, u: [0, 0], {"x": 1, "u": 1}, "Return 1 value"),
        (lambda x, u: u - x, {"x": 4e-6, "u": 1e-6}, "not at rest"),
        (lambda x, u: 20 - x + 1e7 * u, {"x": 50, "u": 0}, "not at rest"),
        (heater, {"y": 200}, "no point of rest was found with y = 200"),
        (heater, (None, None), "search fails"),
        (heater, 3, "operating_point is 3"),
        (heater, None, "needs its operating point"),
    ],
)
def test_what_cannot_be_linearised_is_refused_with_its_cause(rates, point, message):
    with pytest.raises(InputError, match=message):
        NonlinearPlant(rates, continuous=True, dt=1, operating_point=point)
