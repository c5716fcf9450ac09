"""Independent references, and random models."""

import io

import control
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from scipy.io import savemat

import plants
from encrypted_runtime import simulate
from synthesis import Controller

seeds = st.integers(0, 2**32 - 1)
TILTED = [0, 0, 0.1, -0.1]
USUAL_EXAMPLES = 20


def examples(count):
    """A property's own number of examples, which each profile scales like the usual one."""
    return settings(max_examples=-(-count * settings().max_examples // USUAL_EXAMPLES))


def as_ss(plant):
    return control.ss(plant.A, plant.B, plant.C, plant.D, plant.dt)


def feedback_part(c):
    return control.ss(c.F, c.G, c.H, c.J, c.dt)


def sensitivity(plant, controller):
    """The output sensitivity by python-control, with every closed-loop state in it."""
    identity = control.ss([], [], [], np.eye(plant.outputs), plant.dt)
    return control.feedback(identity, as_ss(plant) * feedback_part(controller), sign=1)


def pole_radius(plant, controller):
    return np.abs(sensitivity(plant, controller).poles()).max()


def peak(system):
    angles = np.concatenate([np.geomspace(1e-5, 0.1, 500), np.linspace(0.1, np.pi, 3000)])
    values = system(np.exp(1j * angles), squeeze=False).transpose(2, 0, 1)
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def plain_loop(plant, c, steps, state=None, reference=0.0, load=0.0):
    """The two state equations, stepped as they are written. Returns y and u."""
    x = np.zeros(plant.order) if state is None else np.array(state, float)
    z, r, ys, us = c.initial_state, np.broadcast_to(reference, c.references), [], []
    for _ in range(steps):
        u = np.linalg.solve(
            np.eye(plant.inputs) - c.J @ plant.D, c.H @ z + c.J @ plant.C @ x + c.Q @ r
        )
        y = plant.C @ x + plant.D @ u
        x, z = plant.A @ x + plant.B @ (u + load), c.F @ z + c.G @ y + c.P @ r
        ys.append(y)
        us.append(u)
    return np.array(ys), np.array(us)


def limited_loop(plant, c, steps, reference, low, high, slew=np.inf, state=None):
    """The same for a plant with no feedthrough, behind an actuator. Returns y and the applied u."""
    x = np.zeros(plant.order) if state is None else np.array(state, float)
    z, r, u, ys, us = c.initial_state, np.broadcast_to(reference, c.references), 0, [], []
    for _ in range(steps):
        y = plant.C @ x
        wanted = c.H @ z + c.J @ y + c.Q @ r
        u = np.clip(np.clip(wanted, u - slew, u + slew), low, high)
        x, z = plant.A @ x + plant.B @ u, c.F @ z + c.G @ y + c.P @ r + c.L @ (u - wanted)
        ys.append(y)
        us.append(u)
    return np.array(ys), np.array(us)


def random_fraction(seed, most_order=3, proper=False):
    """A plant's (num, den), with poles and zeros well apart: real or complex, stable or not."""
    random = np.random.default_rng(seed)

    def roots(count):
        pairs = random.integers(0, count // 2 + 1)
        upper = random.uniform(0.3, 1.3, pairs) * np.exp(1j * random.uniform(0.3, 2.8, pairs))
        return np.concatenate([upper, upper.conj(), random.uniform(-1.3, 1.3, count - 2 * pairs)])

    order = random.integers(1, most_order + 1)
    while True:
        poles, zeros = roots(order), roots(order if proper else random.integers(0, order))
        if np.abs(poles[:, None] - zeros).min(initial=1) > 0.4:
            return np.atleast_1d(np.poly(zeros).real), np.poly(poles).real


def random_plant(seed, **shape):
    return plants.transfer_function(*random_fraction(seed, **shape), dt=0.1)


def lqg(plant):
    """An observer-based controller by python-control, which acts on the error."""
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    K = control.dlqr(A, B, np.eye(plant.order), np.eye(plant.inputs))[0]
    L = control.dlqr(A.T, C.T, np.eye(plant.order), np.eye(plant.outputs))[0].T
    return Controller(F=A - B @ K - L @ (C - D @ K), G=L, P=-L, H=-K, dt=plant.dt)


VARIANTS = [("ckks", True), ("ckks", False), ("bfv", True), ("bfv", False)]


def assert_follows(plant, controller, steps, state=None, reference=0.0, **options):
    """The encrypted loop stays within its bound of a plaintext loop written independently."""
    run = simulate(
        plant, controller, steps=steps, initial_state=state, reference=reference, **options
    )
    y, u = plain_loop(plant, controller, steps, state, reference)
    assert 0 < np.abs(run.encrypted.u - u).max() <= run.input_error_bound <= run.plan.tolerance
    assert run.plain.y == pytest.approx(y, abs=1e-7 * np.abs(y).max())
    assert run.max_input_error == np.abs(run.encrypted.u - run.plain.u).max()
    return run


def integer_mimo(seed):
    """A dense, unstable integer F with real gains, and a plant that it happens to stabilise."""
    random = np.random.default_rng(seed)
    F = np.array([[1, 1, 0], [1, 0, -1], [0, 1, 1]])
    G, H = random.normal(size=(3, 2)), random.normal(size=(2, 3))
    K = control.dlqr(F, G, np.eye(3), np.eye(2))[0]
    L = control.dlqr(F.T, H.T, np.eye(3), np.eye(2))[0].T
    plant = plants.state_space(F - G @ K - L @ H, L, -K, dt=0.1)
    extra = {"P": random.normal(size=(3, 3)), "Q": random.normal(size=(2, 3)), "J": 1e-3 * H @ G}
    return plant, Controller(F=F, G=G, H=H, dt=0.1, initial_state=[1, -2, 0.5], **extra)


def mat(variables, **options):
    with io.BytesIO() as file:
        savemat(file, variables, **options)
        return file.getvalue()


def assert_sound(plant, design, radius):
    controller = design.controller
    assert controller.F.dtype.kind == "i"
    assert design.certificate.holds
    assert design.certificate.pole_radius <= radius
    assert pole_radius(plant, controller) <= radius + 1e-3
    assert not (plant.D.any() and controller.J.any())


def assert_runs_encrypted(plant, controller, **start):
    run = simulate(plant, controller, steps=60, **start)
    assert 0 < run.max_input_error <= run.input_error_bound <= 1.001e-3 * np.abs(run.plain.u).max()
