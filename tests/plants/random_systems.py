"""Random systems over eight decades of time and twelve of units, held exactly by mpmath."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import mpmath as mp
import numpy as np
from scipy.linalg import block_diag

mp.mp.dps = 150


def product(values):
    return mp.fprod(values) if len(values) else mp.mpf(1)


def expanded(roots):
    coefficients = np.array([mp.mpf(1)], object)
    for root in roots:
        coefficients = np.convolve(coefficients, np.array([1, -root], object))
    return coefficients


@dataclass
class Fractions:
    """``direct + sum residues / (x - poles)``, with lists of mpmath numbers."""

    poles: list
    residues: list
    direct: object

    def __call__(self, x):
        return self.direct + sum(
            r / (x - p) for r, p in zip(self.residues, self.poles, strict=True)
        )

    def sampled(self, dt):
        held = [r * mp.expm1(p * dt) / p for r, p in zip(self.residues, self.poles, strict=True)]
        return Fractions([mp.exp(p * dt) for p in self.poles], held, self.direct)

    @cached_property
    def numerator(self):
        total = self.direct * expanded(self.poles)
        for k, residue in enumerate(self.residues):
            total[1:] += residue * expanded(self.poles[:k] + self.poles[k + 1 :])
        total = [mp.re(value) for value in total]
        # What is left of the terms that cancel is far below any true coefficient.
        sizes = np.array([1, *map(abs, expanded([-abs(p) for p in self.poles])[:-1])])
        while abs(total[0]) <= 1e-120 * sum(map(abs, self.residues)) * sizes[-len(total)]:
            del total[0]
        return total

    def coefficients(self):
        return list(map(float, self.numerator)), [float(mp.re(c)) for c in expanded(self.poles)]

    def roots(self):
        with warnings.catch_warnings(category=DeprecationWarning, action="ignore"):
            zeros = mp.polyroots(self.numerator, maxsteps=2000, extraprec=400)
        # Sampled zeros that are all but 0 are not found to enough digits to be conjugate.
        zeros = [zero if abs(zero) > 1e-30 else 0 for zero in zeros]
        return list(map(complex, zeros)), list(map(complex, self.poles)), float(self.numerator[0])


def draw_roots(random, count, stable):
    roots = []
    while len(roots) < count:
        rate = 10 ** random.uniform(-4, 4) * (1 if random.random() > stable else -1)
        if count - len(roots) > 1 and random.random() < 0.3:
            root = rate * np.exp(1j * random.uniform(0.1, 1.55))
            roots += [root, root.conjugate()]
        else:
            roots.append(complex(rate))
    return roots


class RandomSystem:
    """Either modes that all entries share, or entries with roots of their own."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.shape = tuple(random.integers(1, 3, 2).tolist())
        self.dt = 10 ** random.uniform(-4, 2)
        rows, columns = (10 ** random.uniform(-6, 6, size) for size in self.shape)

        def draw_poles(count):
            # No unstable pole grows more than e times in a period.
            poles = draw_roots(random, count, stable=0.85)
            return [mp.mpc(-p.conjugate() if p.real * self.dt > 1 else p) for p in poles]

        self.shared = seed % 2 == 0
        self.order, self.entries = 0, np.empty(self.shape, object)
        poles = draw_poles(random.integers(1, 7))
        self.C = random.normal(size=(self.shape[0], len(poles))) * rows[:, None] + 0j
        self.B = random.normal(size=(len(poles), self.shape[1])) * columns + 0j
        self.B *= np.array([[float(abs(p))] for p in poles])
        for k in [k for k, pole in enumerate(poles) if pole.imag][::2]:
            self.B[k] += 1j * self.B[k + 1]
            self.C[:, k] += 1j * self.C[:, k + 1]
            self.B[k + 1], self.C[:, k + 1] = self.B[k].conj(), self.C[:, k].conj()
        for i, j in np.ndindex(self.shape):
            if self.shared:
                residues = [
                    mp.mpc(c) * mp.mpc(b) for c, b in zip(self.C[i], self.B[:, j], strict=True)
                ]
                self.entries[i, j], self.order = Fractions(poles, residues, 0), len(poles)
                continue
            poles = draw_poles(random.integers(1, 6))
            zeros = [mp.mpc(z) for z in draw_roots(random, random.integers(len(poles) + 1), 0.7)]
            gain = mp.re(rows[i] * columns[j] * product(poles) / product(zeros))
            residues = [
                gain * product([p - z for z in zeros]) / product([p - q for q in poles if q != p])
                for p in poles
            ]
            self.entries[i, j] = Fractions(poles, residues, gain * (len(zeros) == len(poles)))
            self.order += len(poles)
        self.state_units = 10 ** random.uniform(-6, 6, self.order)
        self.sampled = np.array([[e.sampled(self.dt) for e in row] for row in self.entries])

    def document(self, form, continuous):
        entries = self.entries if continuous else self.sampled
        keys = {"dt": self.dt, "continuous": continuous}
        if form == "matrices":
            return keys | self._matrices(continuous)
        names = ("num", "den") if form == "coefficients" else ("zeros", "poles", "gain")
        parts = [[getattr(entry, form)() for entry in row] for row in entries]
        return keys | {name: [[e[k] for e in row] for row in parts] for k, name in enumerate(names)}

    def _matrices(self, continuous):
        """Shared modes side by side, or a companion matrix for each entry; in random units."""
        if self.shared:
            A, B, C, D = self._modes()
        else:
            parts = [[companion(*entry.roots()) for entry in row] for row in self.entries]
            A = block_diag(*(part[0] for row in parts for part in row))
            B = np.vstack([block_diag(*(part[1] for part in row)) for row in parts])
            C = block_diag(*(np.hstack([part[2] for part in row]) for row in parts))
            D = np.block([[part[3] for part in row] for row in parts])
        units, n = self.state_units, self.order
        if not continuous:
            generator = mp.matrix(
                np.block([[A, B], [np.zeros((B.shape[1], n + B.shape[1]))]]).tolist()
            )
            step = np.array(mp.expm(generator * self.dt).tolist(), float)
            A, B = step[:n, :n], step[:n, n:]
        return {"A": A * (units[:, None] / units), "B": B * units[:, None], "C": C / units, "D": D}

    def _modes(self):
        A, B, C = [], [], []
        for pole, b, c in zip(self.entries[0, 0].poles, self.B, self.C.T, strict=True):
            p = complex(pole)
            if p.imag >= 0:
                A.append([[p.real, -p.imag], [p.imag, p.real]] if p.imag else [[p.real]])
                B += [b.real, b.imag] if p.imag else [b.real]
                C += [2 * c.real, -2 * c.imag] if p.imag else [c.real]
        return block_diag(*A), np.array(B), np.array(C).T, np.zeros(self.shape)

    def error(self, plant):
        """The largest difference of any entry, relative to that entry at that frequency."""
        A, B, C, D = (mp.matrix(getattr(plant, key).tolist()) for key in "ABCD")
        slowest = min(abs(p) for entry in self.entries.flat for p in entry.poles) * self.dt
        worst = 0
        for angle in np.geomspace(min(float(slowest) / 3, 0.01), 2.9, 9):
            z = mp.expj(angle)
            got = C * (mp.inverse(z * mp.eye(A.rows) - A) * B) + D
            for (i, j), entry in np.ndenumerate(self.sampled):
                worst = max(worst, abs(got[i, j] / entry(z) - 1))
        return float(worst)


def companion(zeros, poles, gain):
    """The controllable canonical form, as python-control and MATLAB would give."""
    num, den = (
        np.array([float(mp.re(c)) for c in expanded(list(map(mp.mpc, r)))]) for r in (zeros, poles)
    )
    num = gain * np.pad(num, (len(den) - len(num), 0))
    A = np.vstack([-den[1:], np.eye(len(poles) - 1, len(poles))])
    return A, np.eye(len(poles), 1), (num[1:] - num[0] * den[1:])[None], num[:1, None]
