"""The search against the paper's method, on the catalogue: ``python -m scenarios.compare_methods``.

Designs get the pole radius that the search chooses. Conversions start from a textbook LQG design
for that radius. Each cell gives the order, then the peak sensitivity.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

import plants
import synthesis
from plants.catalogue.models import MODELS
from synthesis.controllers.regulator import regulator
from synthesis.search.lqg import Lqg, Scaled
from synthesis.stabilization import default_radii


def cell(job: Callable[[], synthesis.Design]) -> str:
    try:
        certificate = job().certificate
    except plants.InfeasibleError:
        return "none"
    return f"{certificate.order}; {certificate.peak_sensitivity:.3g}"


def main() -> None:
    print("| Plant | Radius | LQG | Design: search | paper | Conversion: search | paper |")
    print("|---" * 7 + "|")
    for name in MODELS:
        plant = plants.built_in(name)
        radius = default_radii(plant, integral=False)[0]
        scaled = Scaled.of(plant, False, radius)
        (A, B, C, _), weight = scaled.augmented, np.eye(plant.order)
        K, L = regulator(A, B, weight, radius), regulator(A.T, C.T, weight, radius)
        assert K is not None and L is not None
        lqg = Lqg(scaled, K, L.T).controller()
        lqg = replace(lqg, P=-lqg.G)
        usual = synthesis.certify(plant, lqg)
        cells = [
            cell(partial(job, method=method, pole_radius=radius))
            for job in (partial(synthesis.stabilize, plant), partial(synthesis.convert, plant, lqg))
            for method in ("search", "paper")
        ]
        row = [name, f"{radius:.4g}", f"{usual.order}; {usual.peak_sensitivity:.3g}", *cells]
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
