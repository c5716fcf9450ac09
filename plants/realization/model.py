"""A linear model as it was given, before any realisation or sampling."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cipherloop_core.arrays import Array

Matrices: TypeAlias = tuple[Array, Array, Array, Array]

EPSILON = 2.0**-52


@dataclass(frozen=True, eq=False)
class Entry:
    """``gain prod(x - zeros) / prod(x - poles)``, where x is s or z.

    Complex roots come in exactly conjugate pairs. `fraction` is the numerator and the denominator,
    if that is how the entry was given.
    """

    zeros: Array
    poles: Array
    gain: float
    fraction: tuple[Array, Array] | None = None

    def __call__(self, points: Array) -> Array:
        # Factor by factor, so that neither product overflows by itself.
        factors = 1 / (points[:, None] - self.poles)
        factors[:, : len(self.zeros)] *= points[:, None] - self.zeros
        return np.asarray(self.gain * factors.prod(axis=1))


ZERO = Entry(np.zeros(0, complex), np.zeros(0, complex), 0.0)

# A row for each output, with an entry for each input.
Entries: TypeAlias = list[list[Entry]]
Model: TypeAlias = Matrices | Entries


def shape_of(model: Model) -> tuple[int, int]:
    """The numbers of outputs and inputs."""
    if isinstance(model, tuple):
        return len(model[3]), model[3].shape[1]
    return len(model), len(model[0])


def values(entries: Entries, points: Array) -> Array:
    """The transfer matrix at each point: (point, output, input)."""
    return np.array([[entry(points) for entry in row] for row in entries]).transpose(2, 0, 1)


def roots_of(entries: Entries, kind: str) -> Array:
    """The "poles" or the "zeros" of all entries, end to end."""
    return np.concatenate([getattr(entry, kind) for row in entries for entry in row])


@dataclass(frozen=True)
class Plane:
    """The s or the z plane, with the period that the model is sampled at."""

    continuous: bool
    period_s: float

    @property
    def origin(self) -> float:
        """Where an integrator's pole lies."""
        return 0.0 if self.continuous else 1.0

    @property
    def unit(self) -> float:
        """The distance from the origin that stands for one radian a sample."""
        return 1 / self.period_s if self.continuous else 1.0

    def rate(self, roots: Array) -> Array:
        """Distance from the origin, in about radians a sample."""
        return np.asarray(np.abs(roots - self.origin) / self.unit)

    def decay(self, roots: Array) -> Array:
        """Distance from the edge of stability in the same unit; negative beyond it."""
        return np.asarray(-roots.real / self.unit if self.continuous else 1 - np.abs(roots))

    def points(self, angles: Array) -> Array:
        """Where the response is read for these radians a sample."""
        return np.asarray(1j * angles * self.unit if self.continuous else np.exp(1j * angles))

    def name(self, root: complex) -> str:
        text = f"{root.real + 0.0:.6g}" + (f"+/-{abs(root.imag):.6g}j" if root.imag else "")
        return f"{'s' if self.continuous else 'z'} = {text}"
