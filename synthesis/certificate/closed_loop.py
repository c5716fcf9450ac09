"""A plant and a controller, joined in exact arithmetic."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from flint import acb, fmpq_mat, fmpq_poly

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from plants import Plant
from synthesis.controllers.controller import Controller, require_compatible

Source: TypeAlias = Literal["noise", "load", "reference"]
Signal: TypeAlias = Literal["measurement", "input"]
Response: TypeAlias = Callable[[Array], Array]


class ClosedLoop:
    """The loop's state is the plant's followed by the controller's.

    ``noise`` adds to the measurement and ``load`` to the plant's input; the two signals are taken
    after those additions, so noise to measurement is the sensitivity.
    """

    def __init__(self, plant: Plant, controller: Controller) -> None:
        require_compatible(plant, controller)
        A, B, C, D = (exact.matrix(getattr(plant, key)) for key in "ABCD")
        F, G, P, H, J, Q = (exact.matrix(getattr(controller, key)) for key in "FGPHJQ")
        n, k, m, p = plant.order, controller.order, plant.inputs, plant.outputs
        solve = (exact.identity(m) - J * D).inv()

        def close(x: fmpq_mat, z: fmpq_mat, u: fmpq_mat, y: fmpq_mat) -> dict[str, fmpq_mat]:
            """What a quantity that adds these terms to x+, z+, u and y becomes in the loop."""
            u = solve * (u + J * y)
            y = y + D * u
            return {"state": exact.block([[x + B * u], [z + G * y]]), "input": u, "measurement": y}

        plant_part = close(A, fmpq_mat(k, n), fmpq_mat(m, n), C)
        controller_part = close(fmpq_mat(n, k), F, H, fmpq_mat(p, k))
        self.from_state = {
            key: exact.block([[plant_part[key], controller_part[key]]]) for key in plant_part
        }
        r = controller.references
        self.from_source = {
            "noise": close(fmpq_mat(n, p), fmpq_mat(k, p), fmpq_mat(m, p), exact.identity(p)),
            "load": close(fmpq_mat(n, m), fmpq_mat(k, m), exact.identity(m), fmpq_mat(p, m)),
            "reference": close(fmpq_mat(n, r), P, Q, fmpq_mat(p, r)),
        }
        self.A = self.from_state["state"]

    @cached_property
    def polynomial(self) -> fmpq_poly:
        return self.A.charpoly()

    @cached_property
    def _pole_balls(self) -> list[acb]:
        return exact.root_balls(self.polynomial)

    @cached_property
    def poles(self) -> Array:
        return np.array([complex(ball) for ball in self._pole_balls])

    @cached_property
    def pole_radius(self) -> float:
        """A proved upper bound, tight to the last digit."""
        return exact.radius_bound(self._pole_balls)

    @cached_property
    def angles(self) -> Array:
        """Frequencies in radians a step that resolve every closed-loop pole."""
        return resolving_angles(self.poles)

    def response(self, source: Source, signal: Signal) -> Response:
        """A function from angles to the frequency response, shaped (angle, signal, source)."""
        entry = self.from_source[source]
        rows = exact.numerators(
            self.A, entry["state"], self.from_state[signal], entry[signal], self.polynomial
        )
        polynomials = [self.polynomial, *(numerator for row in rows for numerator in row)]

        def at(angles: Array) -> Array:
            denominator, *values = exact.on_circle(polynomials, angles)
            return (np.array(values) / denominator).T.reshape(len(angles), len(rows), -1)

        return at

    def peak(self, response: Response) -> float:
        """The largest singular value over frequency: on the grid, then zoomed in on its maximum."""
        angles, largest = self.angles, 0.0
        for _ in range(4):
            gains = np.linalg.norm(response(angles), 2, axis=(1, 2))
            best = int(gains.argmax())
            largest = max(largest, float(gains[best]))
            angles = np.linspace(
                angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)], 17
            )
        return largest


def resolving_angles(
    poles: Array,
    radius: float = 1.0,
    step: float = 0.125,
    finest: float = 1e-9,
    widest: float = 0.02,
) -> Array:
    """Angles from 0 to pi, spaced by `step` times the distance from the circle to the next pole."""
    points = np.asarray(poles, dtype=complex) / radius
    widest = min(4 / (len(poles) + 16), widest / step)
    angles, finest = [0.0], max(finest, 1e-9)
    while angles[-1] < np.pi:
        distance = np.abs(points - np.exp(1j * angles[-1])).min(initial=1.0)
        angles.append(angles[-1] + step * min(max(distance, finest), widest))
    return np.array([*angles[:-1], np.pi])
