"""Section III-D of the paper: ``python -m scenarios.paper_stabilization [FOLDER]``."""

import sys

import encrypted_runtime
import plants
import scenarios
import synthesis

_PAIRS = [0.6769 + 0.649j, 0.9168 + 0.199j, 0.965 + 0.1j]
INITIAL_POLES = [-0.2616, 0.3728, *_PAIRS, *(pole.conjugate() for pole in _PAIRS)]


def main(folder: str = "out/paper-stabilization") -> None:
    plant = plants.cart_pendulum()
    design = synthesis.stabilize(plant, method="paper", initial_poles=INITIAL_POLES)
    assert design.trace is not None
    for k, x in enumerate(design.trace.x):
        print(f"x_{k} = {x}")
    print(f"Dc = {design.trace.alpha}\npole radius {design.certificate.pole_radius:.5f}")

    run = encrypted_runtime.simulate(
        plant, design.controller, steps=300, tolerance=0.02, initial_state=[0, 0, 0.1, -0.1]
    )
    scenarios.save_run(run, folder)
    print(f"error {run.max_input_error:.2g}, bound {run.input_error_bound:.2g}; see {folder}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
