"""The loop to imitate, in the plant's natural units: its modes, and its response on two circles."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from flint import arb_mat, ctx
from scipy.linalg import block_diag, eigvals, matrix_balance, null_space

from cipherloop_core import exact
from cipherloop_core.arrays import Array
from cipherloop_core.linear_algebra import equilibrate, resolvent
from plants.units import natural_units
from synthesis.certificate.closed_loop import ClosedLoop, resolving_angles
from synthesis.certificate.transfer import transfer
from synthesis.controllers.fractions import nearly_integer_factor
from synthesis.controllers.joint import JointSystem

# Grid points lie this share of the distance to the nearest pole or zero apart, and no nearer than
# the second share of the edge's distance from the unit circle.
_GRID_STEP, _FINEST = 0.3, 1 / 16
# Even points for each coefficient of the numerator: an added pole is seldom nearer than 1 / degree.
_POINTS_A_LAG = 4
# Doublings of the time over which the loop's modes are weighed: a billion steps.
_DOUBLINGS = 30
# A singular value this far under the largest is that of an integrator, rounded.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Circle:
    """The plant `P` and the original feedback `K` at the points `z` of an upper half circle."""

    z: Array
    P: Array
    K: Array


class Original:
    """`edge` is the radius within which the added poles must lie.

    The loop's modes count as far as references, noise, loads, limits or `start` excite them.
    """

    def __init__(self, loop: ClosedLoop, edge: float, start: Array) -> None:
        plant, c = loop.plant, loop.controller
        self.loop, self.edge, self.joint = loop, edge, JointSystem(plant, c)
        # The slowest pole may only cancel a zero, so a typical one says more about the loop.
        self.usual_decay = float(np.median(1 - np.abs(loop.poles)))
        self.units = natural_units(plant, max(1 - loop.pole_radius, self.usual_decay / 10))
        self.controller_poles = np.linalg.eigvals(c.F)
        self.strictly_proper = bool(plant.D.any() or not c.J.any())
        self._scaled = p = self.units.applied(plant)
        zeros = np.zeros(0)
        if p.inputs == p.outputs:
            with np.errstate(all="ignore"):
                zeros = eigvals(
                    np.block([[p.A, p.B], [p.C, p.D]]), block_diag(np.eye(p.order), 0 * p.D)
                )
        self._features = np.concatenate(
            [loop.poles, self.controller_poles, zeros[np.abs(zeros) < 2]]
        )
        with ctx.workprec(exact.PRECISION_BITS):
            signals = exact.matrix(np.diag(1 / np.append(self.units.inputs, self.units.outputs)))
            self._row, self._A = (
                arb_mat(signals * self.joint.free.signals),
                arb_mat(self.joint.free.state),
            )
            self._excited = arb_mat(exact.matrix(self._gramian_factor(start)))
        self._modes: list[Array] = []
        self._circles = cache(self._sampled)

    def modes(self, degree: int, integrated: int) -> Array:
        """``C A^(degree - j) L`` for j up to `degree`, with rows for ``u`` and then for ``y``.

        A controller keeps the loop's responses if ``sum [gamma_j, -Y_j]`` times these is zero. One
        with `integrated` inputs can hold that many fewer outputs away from zero.
        """
        with ctx.workprec(exact.PRECISION_BITS):
            while len(self._modes) <= degree:
                self._modes.append(np.array((self._row * self._excited).tolist(), float))
                self._row = (self._row * self._A).mid()
        steady = self._steady[:, : max(self.loop.plant.outputs - integrated, 0)]
        steady = np.broadcast_to(steady, (degree + 1, *steady.shape))
        return np.concatenate([self._modes[degree::-1], steady], axis=2)

    @cached_property
    def _steady(self) -> Array:
        """Constant ``[u; y]`` that the original holds although it integrates other outputs.

        Kept like modes, they make the new integrators act on the very outputs that the old ones do.
        Those with the highest gain come last: an added integrator stands in for them.
        """
        c, units = self.loop.controller, self.units
        m, p = c.J.shape
        poles = nearly_integer_factor(transfer(c.F, c.G, c.H, c.J).denominator)
        if p == 1 or poles(1) != 0:
            return np.zeros((m + p, 0))
        balance = np.hstack([c.F - np.eye(c.order), c.G * units.outputs])
        rows, columns = equilibrate(np.abs(balance))
        held = null_space(balance / rows[:, None] / columns, _ROUNDING) / columns[:, None]
        x, y = held[: c.order], held[c.order :]
        _, sizes, directions = np.linalg.svd(y * columns[c.order :, None], full_matrices=False)
        u = (c.H @ x + c.J * units.outputs @ y) / units.inputs[:, None]
        both = np.vstack([u, y]) @ directions[sizes > np.sqrt(_ROUNDING)].T
        both = np.linalg.qr(both / np.linalg.norm(both, axis=0))[0]
        return np.asarray(both @ np.linalg.svd(both[m:])[2].T if both.size else both)

    def circles(self, degree: int) -> tuple[Circle, Circle]:
        """The unit circle and the edge, with points enough for a numerator of that degree."""
        return self._circles(max(_POINTS_A_LAG << (degree - 1).bit_length(), 128))

    def _sampled(self, count: int) -> tuple[Circle, Circle]:
        def points(radius: float) -> Array:
            finest = (1 - self.edge) * _FINEST
            angles = resolving_angles(self._features, radius, _GRID_STEP, finest, np.pi / count)
            # Between the ends, where integrators and zeros lie.
            return np.asarray((angles[1:] + angles[:-1]) / 2)

        plant, c, p = self.loop.plant, self.loop.controller, self._scaled
        natural = self.units.outputs / self.units.inputs[:, None]
        angles, z = points(1), self.edge * np.exp(1j * points(self.edge))
        P = transfer(plant.A, plant.B, plant.C, plant.D).at(angles) / natural.T
        K = transfer(c.F, c.G, c.H, c.J).at(angles) * natural
        on_edge = p.C @ resolvent(p.A, p.B, z) + p.D, (c.H @ resolvent(c.F, c.G, z) + c.J) * natural
        return Circle(np.exp(1j * angles), P, K), Circle(z, *on_edge)

    def _gramian_factor(self, start: Array) -> Array:
        """An L with ``L L' = sum A^k B B' A'^k``, by doubling."""
        joint, units = self.joint, self.units
        A, (scale, _) = matrix_balance(
            exact.to_array(joint.free.state), permute=False, separate=True
        )
        natural = (
            np.hstack(
                [
                    exact.to_array(joint.noise.state) * units.outputs,
                    exact.to_array(joint.load.state) * units.inputs,
                ]
            )
            / scale[:, None]
        )
        state = np.append(start, self.loop.controller.initial_state)
        others = (
            np.column_stack(
                [*(exact.to_array(e.state) for e in (joint.reference, joint.cut)), state]
            )
            / scale[:, None]
        )
        others *= np.linalg.norm(natural) / (np.linalg.norm(others, axis=0) + 1e-300)
        L = np.hstack([natural, others])
        for _ in range(_DOUBLINGS):
            if not 1e-20 < np.abs(A).max() < 1e30:
                break
            L, A = np.asarray(np.linalg.qr(np.hstack([L, A @ L]).T, mode="r")).T, A @ A
        return np.asarray(L * scale[:, None])
