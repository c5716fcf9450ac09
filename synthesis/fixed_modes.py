"""The modes of a plant that no controller can move."""

import numpy as np

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.display import radius_text
from cipherloop_core.errors import InfeasibleError
from plants import Plant
from plants.units import natural_units
from synthesis.controllers.fractions import describe_roots, plant_fraction


def fixed_modes(plant: Plant) -> Array:
    """The poles that the inputs cannot reach or the outputs cannot see."""
    A = exact.matrix(plant.A)
    if plant.D.shape == (1, 1):
        return exact.roots(A.charpoly() // plant_fraction(plant)[0])
    # A mode is fixed exactly when no static output feedback moves it, and a random one moves all
    # that can be moved.
    B, C = exact.matrix(plant.B), exact.matrix(plant.C)
    gain = np.random.default_rng(0).integers(1, 2**20, (plant.inputs, plant.outputs))
    moved = A + B * exact.matrix(gain) * C
    modes = exact.roots(A.charpoly().gcd(moved.charpoly()))
    return modes if np.any(np.abs(modes) >= 1) else np.append(modes, _nearly_fixed(plant))


def require_stabilizable(plant: Plant, pole_radius: float | None, integral: bool) -> None:
    modes = fixed_modes(plant)
    unstable = modes[np.abs(modes) >= 1 - 1e-12]
    if unstable.size:
        raise InfeasibleError(
            f"the plant cannot be stabilised: its unstable pole(s) at {describe_roots(unstable)} "
            "cannot be reached from the input or seen at the output (an unstable pole-zero "
            "cancellation). Check the model, or add an actuator or a sensor."
        )
    if pole_radius is not None and np.any(np.abs(modes) > pole_radius):
        raise InfeasibleError(
            f"no controller reaches pole radius {pole_radius}: the plant's pole(s) at "
            f"{describe_roots(modes[np.abs(modes) > pole_radius])} cannot be moved. Raise "
            f"--pole-radius above {radius_text(np.abs(modes).max())}, or remove those states."
        )
    if integral and _holds_no_constant(plant):
        raise InfeasibleError(
            "an integrator cannot be stabilised on this plant: it has a zero at z = 1, so no "
            "constant input holds its output away from zero. Drop --integral."
        )


def _holds_no_constant(plant: Plant) -> bool:
    p = natural_units(plant).applied(plant)
    system = np.block([[p.A - np.eye(p.order), p.B], [p.C, p.D]])
    return bool(np.linalg.matrix_rank(system, rtol=1e-14) < min(system.shape))


def _nearly_fixed(plant: Plant) -> Array:
    """Unstable modes that only the rounding of the model connects to its inputs or outputs."""
    scaled = natural_units(plant).applied(plant)
    A, B, C = scaled.A, scaled.B, scaled.C
    B, C = B / (np.linalg.norm(B, axis=0) + 1e-300), C.T / (np.linalg.norm(C, axis=1) + 1e-300)
    poles, found = np.linalg.eigvals(A), []
    for pole in poles[np.abs(poles) >= 1 - 1e-12]:
        shifted = pole * np.eye(len(A)) - A
        tests = (np.hstack([shifted, B]), np.hstack([shifted.T, C]))
        found += [pole] * any(np.linalg.matrix_rank(test, rtol=1e-14) < len(A) for test in tests)
    return np.array(found, complex)
