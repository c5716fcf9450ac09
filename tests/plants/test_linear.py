import control
import numpy as np
import pytest
from hypothesis import given

import plants
from plants import InputError
from tests.support import as_ss, random_fraction, seeds


def test_pendulum_has_the_papers_polynomials(pendulum):
    tf = control.ss2tf(as_ss(pendulum))
    assert tf.den[0][0] == pytest.approx([1, -4.0757, 6.1423, -4.0581, 0.9915], abs=5e-5)
    assert tf.num[0][0][-4:] == pytest.approx([0.0021, -0.0023, -0.0023, 0.0021], abs=5e-5)


@given(seeds)
def test_transfer_functions_agree_with_python_control(seed):
    num, den = random_fraction(seed, most_order=5, proper=seed % 2)
    points = np.exp(1j * np.array([0.2, 1.1, 2.9]))
    discrete = plants.transfer_function(3 * num, 3 * den, dt=0.1)
    assert as_ss(discrete)(points) == pytest.approx(control.tf(num, den, 0.1)(points))
    sampled = plants.transfer_function(num, den, dt=0.1, continuous=True)
    expected = control.c2d(control.ss(control.tf(num, den)), 0.1, "zoh")
    assert as_ss(sampled)(points) == pytest.approx(expected(points))


def test_a_plant_cannot_be_changed(pendulum):
    source = np.array([[0.5]])
    plant = plants.state_space(source, 1, 1, dt=1)
    source[0, 0] = 2
    assert plant.A[0, 0] == 0.5
    with pytest.raises(ValueError, match="read-only"):
        plant.A[0, 0] = 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 0, 0], [0, 1, 0]]}, "A is 2 x 3"),
        ({"B": [[1], [2], [3]]}, r"B is 3 x 1. Give it 2 row"),
        ({"D": [[1, 2]]}, "D is 1 x 2"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A \(row 1, column 2\) holds NaN"),
        ({"C": np.array([np.inf, 0])}, r"C \(entry 1\) holds inf"),
        ({"B": [1j, 0]}, "real number"),
        ({"dt": 0}, "above zero"),
        ({"dt": True}, "not specified"),
        ({"A": [[1e4, 0], [0, 1]], "continuous": True}, "within one period"),
    ],
)
def test_bad_matrices_are_named(change, message):
    good = {"A": np.eye(2), "B": [0, 1], "C": [1, 0], "dt": 0.1}
    with pytest.raises(InputError, match=message):
        plants.state_space(**good | change)
