"""Random loops of the kinds that have misled the search, and figures by python-control."""

import itertools

import control
import numpy as np

import cipherloop
from tests.support import as_ss, feedback_part

ANGLES = np.concatenate([np.geomspace(1e-5, 0.1, 400, endpoint=False), np.linspace(0.1, 3.14, 400)])


def response(system):
    z = np.exp(1j * ANGLES)[:, None, None]
    return system.C @ np.linalg.solve(z * np.eye(system.nstates) - system.A, system.B) + system.D


def peaks_at_each_signal(plant, controller):
    """The peak sensitivity with the loop cut at one input, and at one output."""
    P, K = response(as_ss(plant)), response(feedback_part(controller))
    ends = (np.linalg.inv(np.eye(len(L[0])) - L) for L in (K @ P, P @ K))
    return [np.abs(np.diagonal(S, axis1=1, axis2=2)).max(axis=0) for S in ends]


def worst_peak(plant, controller):
    return np.concatenate(peaks_at_each_signal(plant, controller)).max()


def mixed_scale_plant(seed):
    """Two inputs, and sparse entries over two decades. Half of the plants measure every state."""
    random = np.random.default_rng([seed, 18])

    def entries(rows, columns):
        values = random.normal(size=(rows, columns)) * 10 ** random.uniform(-1, 1, (rows, columns))
        return values * (random.random((rows, columns)) < 0.6)

    while True:
        order = random.integers(3, 6)
        A, B = entries(order, order), entries(order, 2)
        C = np.eye(order) if seed % 2 else entries(random.integers(2, 4), order)
        minimal = all(
            np.linalg.matrix_rank(matrix, rtol=1e-6) == order
            for matrix in (control.ctrb(A, B), control.obsv(A, C))
        )
        if minimal and np.linalg.matrix_rank(B) == 2 and C.any(axis=1).all():
            return cipherloop.state_space(A, B, C, dt=0.02, continuous=True)


def best_lqg_peak(plant, radius):
    """The least `worst_peak` of 25 textbook designs with their poles within `radius`."""
    A, B, C = plant.A, plant.B, plant.C

    def gains(A, B):
        weights = (weight * np.eye(len(A)) for weight in (1e-4, 1e-2, 1, 1e2, 1e4))
        return [control.dlqr(A / radius, B / radius, Q, np.eye(B.shape[1]))[0] for Q in weights]

    return min(
        worst_peak(plant, cipherloop.Controller(F=A - B @ K - L.T @ C, G=L.T, H=-K, dt=plant.dt))
        for K, L in itertools.product(gains(A, B), gains(A.T, C.T))
    )


def loop_with_poles_near_the_circle(seed):
    """A stable loop whose plant or controller repeats poles, at or near 1 and -1."""
    random = np.random.default_rng([seed, 1])
    m, p = [(1, 1), (2, 2), (1, 1), (2, 2), (1, 2), (2, 1)][seed % 6]

    def system(poles, inputs, outputs):
        """Equal poles stand side by side or in a chain, in plain or in rotated states."""
        n = len(poles)
        A = np.diag(poles) + np.diag(0.1 * (np.diff(poles) == 0) * random.integers(2), 1)
        T = np.linalg.qr(random.normal(size=(n, n)))[0] if random.integers(2) else np.eye(n)
        B, C = random.normal(size=(n, inputs)), random.normal(size=(outputs, n))
        strengths = np.where(np.abs(poles) > 0.9, 0.03, 0.3)
        strengths *= np.where(poles < -0.9, 10.0 ** random.integers(-9, 0), 1)
        return T @ A @ T.T, T @ (B * strengths[:, None]), C @ T.T

    def near(place, count):
        leak = random.choice([0, 1e-12, 1e-9, 1e-7, 1e-6, 1e-5, 1e-3, -1e-6])
        return [place * (1 - leak)] * count

    while True:
        usual = [random.uniform(0.2, 0.85)] * random.integers(1, 3) + [random.uniform(-0.5, 0.8)]
        own = near(random.choice([1, 1, -1]), random.integers(1, 3)) * (random.random() < 0.3)
        plant = cipherloop.state_space(*system(np.array(own + usual), m, p), dt=0.1)
        poles = near(1, random.integers(3)) + near(-1, random.choice([0, 0, 1, 2]))
        F, G, H = system(np.array(poles + [0.5] * random.integers(1, 3)), p, m)
        J = random.normal(size=(m, p)) * random.integers(2)
        controller = cipherloop.Controller(F=F, G=G, P=-G, H=H, J=J, Q=-J, dt=0.1)
        A, B, C = plant.A, plant.B, plant.C
        closed = np.block([[A + B @ J @ C, B @ H], [G @ C, F]])
        if poles and np.abs(np.linalg.eigvals(closed)).max() < 1 - 5e-7:
            return plant, controller
