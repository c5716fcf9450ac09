"""The paper's inverted pendulum on a cart."""

from dataclasses import dataclass, fields

import numpy as np

from cipherloop_core.arrays import Array, as_number, as_positive
from cipherloop_core.formats.schema import as_choice
from plants.building import state_space
from plants.linear import Plant
from plants.nonlinear import NonlinearPlant


@dataclass(frozen=True)
class _Rig:
    cart_mass_kg: float = 0.5
    pole_mass_kg: float = 0.2
    friction_n_s_m: float = 0.1
    length_m: float = 0.2
    inertia_kg_m2: float = 0.006
    gravity_m_s2: float = 9.8
    dt: float = 0.05

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            (as_number if name in ("friction_n_s_m", "gravity_m_s2") else as_positive)(name, value)

    def accelerations(
        self, force: Array, sine: Array, cosine: Array | float
    ) -> tuple[Array, Array]:
        """Of the cart and of the pendulum, under a net horizontal `force`."""
        arm = self.pole_mass_kg * self.length_m
        mass, inertia = (
            self.cart_mass_kg + self.pole_mass_kg,
            self.inertia_kg_m2 + arm * self.length_m,
        )
        coupling, torque = arm * cosine, arm * self.gravity_m_s2 * sine
        determinant = mass * inertia - coupling**2
        cart = (inertia * force + coupling * torque) / determinant
        return cart, (coupling * force + mass * torque) / determinant

    def rates(self, x: Array, u: Array) -> Array:
        _, speed, angle, spin = x
        sine = np.sin(angle)
        force = (
            u[0] - self.friction_n_s_m * speed - self.pole_mass_kg * self.length_m * spin**2 * sine
        )
        cart, pole = self.accelerations(force, sine, np.cos(angle))
        return np.array([speed, cart, spin, pole])

    def linearized(self, sensors: int = 1) -> Plant:
        _, speed, angle, spin, u = np.eye(5)
        cart, pole = self.accelerations(u - self.friction_n_s_m * speed, angle, 1.0)
        rates = np.array([speed, cart, spin, pole])
        return state_space(
            rates[:, :4],
            rates[:, 4:],
            [[1, 0, 0, 0], [0, 0, 1, 0]][:sensors],
            dt=self.dt,
            continuous=True,
            name="cart-pendulum",
            source="Lee, Lee and Kim, arXiv:2505.00481, section III-D",
            input_names="force",
            input_units="N",
            output_names=["cart position", "angle"][:sensors],
            output_units=["m", "rad"][:sensors],
        )


def cart_pendulum(
    *,
    cart_mass_kg: float = _Rig.cart_mass_kg,
    pole_mass_kg: float = _Rig.pole_mass_kg,
    friction_n_s_m: float = _Rig.friction_n_s_m,
    length_m: float = _Rig.length_m,
    inertia_kg_m2: float = _Rig.inertia_kg_m2,
    gravity_m_s2: float = _Rig.gravity_m_s2,
    dt: float = _Rig.dt,
) -> Plant:
    """An inverted pendulum on a cart, linearised upright. The defaults are the paper's.

    The state is (cart position, its rate, angle from upright, its rate), the input is the force on
    the cart, and only the cart's position is measured. `length_m` runs from the pivot to the
    pendulum's centre of mass, about which `inertia_kg_m2` is taken.
    """
    rig = _Rig(
        cart_mass_kg, pole_mass_kg, friction_n_s_m, length_m, inertia_kg_m2, gravity_m_s2, dt
    )
    return rig.linearized()


def two_sensor_pendulum(*, length_m: float = _Rig.length_m, dt: float = 0.02) -> Plant:
    """The same rig with its angle measured too, which makes it far easier to hold."""
    return _Rig(length_m=length_m, dt=dt).linearized(sensors=2)


def nonlinear_cart_pendulum(**parameters: float) -> NonlinearPlant:
    """The cart-pendulum with its sines and cosines. It takes the arguments of `cart_pendulum`."""
    known = [field.name for field in fields(_Rig)]
    rig = _Rig(**{as_choice("parameter", key, known): v for key, v in parameters.items()})
    return NonlinearPlant(rig.rates, rig.linearized(), continuous=True, vectorized=True)
