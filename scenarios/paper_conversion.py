"""Section IV of the paper: ``python -m scenarios.paper_conversion [FOLDER]``."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import solve_discrete_are

import encrypted_runtime
import plants
import scenarios
import synthesis
from scenarios.report.files import save_figure

_PAIRS = [-0.2412 + 0.8757j, -0.1373 + 0.9794j]
INITIAL_POLES = [-0.7493, -0.1861, *_PAIRS, *(pole.conjugate() for pole in _PAIRS)]
PLANT_STATE = [0, 0, 0.01, -0.1]


def predesigned(plant: plants.Plant) -> synthesis.Controller:
    """The paper's observer, state feedback and integrator."""
    A, B, C, integral_gain = plant.A, plant.B, plant.C, -0.02
    X = solve_discrete_are(A, B, 10 * np.eye(4), 1)
    Y = solve_discrete_are(A.T, C.T, np.eye(4), 1)
    K, L = -B.T @ X @ A / (1 + B.T @ X @ B), A @ Y @ C.T / (1 + C @ Y @ C.T)
    return synthesis.Controller(
        F=np.block([[A + B @ K - L @ C, B * integral_gain], [-C, 1]]),
        G=np.append(L, 0),
        P=[0, 0, 0, 0, 1],
        H=np.append(K, integral_gain),
        dt=plant.dt,
        name="observer and integrator",
    )


def main(folder: str = "out/paper-conversion") -> None:
    plant = plants.cart_pendulum()
    design = synthesis.convert(
        plant,
        predesigned(plant),
        method="paper",
        initial_poles=INITIAL_POLES,
        plant_state=PLANT_STATE,
    )
    assert design.trace is not None
    print(f"Dc' = {design.trace.gamma} after {len(design.trace.u)} iterations")
    run = encrypted_runtime.simulate(
        plant,
        design.controller,
        steps=400,
        tolerance=1e-5,
        initial_state=PLANT_STATE,
        reference=2,
        record_states=True,
    )
    scenarios.save_run(run, folder)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    loops = {"original": run.original, "converted": run.plain, "encrypted": run.encrypted}
    for axes, state in zip(figure.subplots(1, 2), (0, 2), strict=True):
        for (label, loop), width in zip(loops.items(), (6, 3, 1), strict=True):
            assert loop is not None and loop.x is not None
            axes.plot(
                run.t, loop.x[:, state], label=label, linewidth=width, color=f"{(width - 1) / 6}"
            )
        axes.set(xlabel="time (s)", ylabel="angle (rad)" if state else "cart position (m)")
    figure.axes[0].legend()
    save_figure(figure, Path(folder, "cart-and-angle.png"))
    print(f"error {run.max_input_error:.2g}, bound {run.input_error_bound:.2g}; see {folder}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
