"""Built-in plants, made from their physical parameters."""

import inspect
from collections.abc import Callable, Iterable

import numpy as np

from cipherloop_core.arrays import as_number, as_positive
from cipherloop_core.formats.schema import as_choice
from plants.building import state_space
from plants.catalogue.pendulum import cart_pendulum, two_sensor_pendulum
from plants.linear import Plant


def dc_motor(
    *,
    inertia_kg_m2: float = 0.01,
    friction_n_m_s: float = 0.1,
    motor_constant_n_m_a: float = 0.01,
    resistance_ohm: float = 1.0,
    inductance_h: float = 0.5,
    dt: float = 0.05,
) -> Plant:
    """A DC motor from voltage to speed. The state is (speed in rad/s, current in A)."""
    J, L = as_positive("inertia_kg_m2", inertia_kg_m2), as_positive("inductance_h", inductance_h)
    b, R = as_number("friction_n_m_s", friction_n_m_s), as_number("resistance_ohm", resistance_ohm)
    K = as_positive("motor_constant_n_m_a", motor_constant_n_m_a)
    A = [[-b / J, K / J], [-K / L, -R / L]]
    source = "Control Tutorials for MATLAB and Simulink, DC motor speed"
    return state_space(
        A,
        [0, 1 / L],
        [1, 0],
        dt=dt,
        continuous=True,
        name="dc-motor",
        source=source,
        input_names="voltage",
        input_units="V",
        output_names="speed",
        output_units="rad/s",
    )


def quadruple_tank(*, valve_1: float = 0.7, valve_2: float = 0.6, dt: float = 2.0) -> Plant:
    """Johansson's four tanks, linearised at his minimum-phase levels.

    The state is the four levels in cm, the inputs are the two pump voltages and the outputs are the
    lower tanks' sensors in volts, all as deviations. Each valve gives the share of its pump's flow
    that goes to the lower tank; shares that sum to less than 1 make the plant non-minimum-phase.
    """
    area, outlet = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    level, pumps = np.array([12.4, 12.7, 1.8, 1.4]), np.array([3.33, 3.35])
    drain = outlet * np.sqrt(981 / (2 * level))
    first, second = as_number("valve_1", valve_1), as_number("valve_2", valve_2)
    shares = np.array([[first, 0], [0, second], [0, 1 - second], [1 - first, 0]])
    return state_space(
        (np.eye(4, k=2) - np.eye(4)) * drain / area[:, None],
        shares * pumps / area[:, None],
        0.5 * np.eye(2, 4),
        dt=dt,
        continuous=True,
        name="quadruple-tank",
        source="K. H. Johansson, IEEE Trans. Control Systems Technology 8(3), 2000",
        input_names=["pump 1", "pump 2"],
        input_units=["V", "V"],
        output_names=["level 1", "level 2"],
        output_units=["V", "V"],
    )


def two_mass_drive(
    *,
    motor_kg_m2: float = 1.0,
    load_kg_m2: float = 2.0,
    stiffness_n_m: float = 50.0,
    damping_n_m_s: float = 0.1,
    dt: float = 0.05,
) -> Plant:
    """A motor that turns a load through a lightly damped shaft, from torque to the load's angle.

    The state is (motor angle, load angle, and their rates).
    """
    inertia = [[as_positive("motor_kg_m2", motor_kg_m2)], [as_positive("load_kg_m2", load_kg_m2)]]
    twist = np.array([[-1, 1], [1, -1]]) / inertia
    k, c = as_positive("stiffness_n_m", stiffness_n_m), as_number("damping_n_m_s", damping_n_m_s)
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [k * twist, c * twist]])
    B = [0, 0, 1 / inertia[0][0], 0]
    return state_space(
        A,
        B,
        [0, 1, 0, 0],
        dt=dt,
        continuous=True,
        name="two-mass-drive",
        input_names="torque",
        input_units="N m",
        output_names="load angle",
        output_units="rad",
    )


def levitated_ball(*, gap_m: float = 0.02, coil_lag_s: float = 0.01, dt: float = 0.005) -> Plant:
    """A ball under an electromagnet, from the relative change of the coil's command to its height.

    The state is (height in m, its rate, relative change of the current).
    """
    gravity, gap, lag = 9.81, as_positive("gap_m", gap_m), as_positive("coil_lag_s", coil_lag_s)
    A = np.array([[0, 1, 0], [2 * gravity / gap, 0, 2 * gravity], [0, 0, -1 / lag]])
    return state_space(
        A,
        [0, 0, 1 / lag],
        [1, 0, 0],
        dt=dt,
        continuous=True,
        name="levitated-ball",
        input_names="relative coil command",
        output_names="height",
        output_units="m",
    )


def heater(
    *, gain_k_percent: float = 0.7, lag_s: float = 150.0, dead_time_s: float = 15.0, dt: float = 2.0
) -> Plant:
    """A heated block with a sensor some way off, from the heater's power to the temperature.

    The state is the temperature at the block, then the powers in transit; all are deviations.
    """
    lag = as_positive("lag_s", lag_s)
    return state_space(
        -1 / lag,
        as_number("gain_k_percent", gain_k_percent) / lag,
        1,
        dt=dt,
        continuous=True,
        delay_s=as_number("dead_time_s", dead_time_s),
        name="heater",
        input_names="power",
        input_units="%",
        output_names="temperature",
        output_units="°C",
    )


MODELS: dict[str, Callable[..., Plant]] = {
    "cart-pendulum": cart_pendulum,
    "cart-pendulum-two-sensors": two_sensor_pendulum,
    "dc-motor": dc_motor,
    "heater": heater,
    "levitated-ball": levitated_ball,
    "quadruple-tank": quadruple_tank,
    "two-mass-drive": two_mass_drive,
}


def built_in(model: str, /, **parameters: float) -> Plant:
    """A plant of the catalogue by name, such as "dc-motor". An unknown name lists them all."""
    names = parameter_names(model, parameters)
    build = MODELS[as_choice("model", model, MODELS)]
    return build(**dict(zip(names, parameters.values(), strict=True)))


def parameter_names(model: str, keys: Iterable[str]) -> list[str]:
    """The model's parameters that `keys` name, in any letter case."""
    known = inspect.signature(MODELS[as_choice("model", model, MODELS)]).parameters
    return [as_choice("parameter", key, known) for key in keys]
