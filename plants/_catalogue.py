"""Built-in plants, made from their physical parameters."""

import numpy as np

from plants._arrays import as_number, as_positive
from plants._linear import Plant, state_space


def cart_pendulum(
    *,
    cart_mass_kg: float = 0.5,
    pole_mass_kg: float = 0.2,
    friction_n_s_m: float = 0.1,
    length_m: float = 0.2,
    inertia_kg_m2: float = 0.006,
    gravity_m_s2: float = 9.8,
    dt: float = 0.05,
) -> Plant:
    """An inverted pendulum on a cart, linearised upright. The defaults are the paper's.

    The state is (cart position, its rate, angle from upright, its rate), the input is the force on
    the cart, and only the cart's position is measured. `length_m` runs from the pivot to the
    pendulum's centre of mass, about which `inertia_kg_m2` is taken.
    """
    M, m = as_positive("cart_mass_kg", cart_mass_kg), as_positive("pole_mass_kg", pole_mass_kg)
    length, b = as_positive("length_m", length_m), as_number("friction_n_s_m", friction_n_s_m)
    pivot_inertia = as_positive("inertia_kg_m2", inertia_kg_m2) + m * length**2
    weight_torque = m * as_number("gravity_m_s2", gravity_m_s2) * length
    mass = np.array([[M + m, -m * length], [-m * length, pivot_inertia]])
    # Columns: the four states, then the force.
    cart, pole = np.linalg.solve(mass, [[0, -b, 0, 0, 1], [0, 0, weight_torque, 0, 0]])
    rates = np.array([[0, 1, 0, 0, 0], cart, [0, 0, 0, 1, 0], pole])
    return state_space(
        rates[:, :4],
        rates[:, 4:],
        [1, 0, 0, 0],
        dt=dt,
        continuous=True,
        name="cart-pendulum",
        source="Lee, Lee and Kim, arXiv:2505.00481, section III-D",
    )
