"""Whether the user's own controller holds a loop that the encrypted one lost, and why it was."""

from dataclasses import dataclass, replace

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.display import radius_text
from encrypted_runtime.loop.conditions import LATE, Conditions
from encrypted_runtime.loop.stepping import Loop
from encrypted_runtime.network.verdict import NetworkVerdict
from encrypted_runtime.planning.for_a_run import FALLS, UNSTABLE
from encrypted_runtime.simulation.links import UNFORESEEN
from encrypted_runtime.simulation.lockstep import Lockstep
from plants import Plant
from synthesis import Controller
from synthesis.certificate.closed_loop import ClosedLoop

# Two loops end apart if they differ by this share of how far the output moved. The one that is then
# so many times further from where the model's unlimited loop ends is lost.
_APART, _FURTHER = 0.2, 3
# A loop that ends within this share is held, unless it asks for so many times the unlimited input.
_HELD, _WOUND_UP = 0.5, 1e6
# An output still moves away if the last tenth of the run takes it so many times further.
_GROWING = 1.1
# An output that should stay still is judged by this share of the one that moves most.
_LEAST_MOVE = 0.05
# After a stop, the user's loop is followed for so many times the steps made, or at least so many.
_FOLLOW, _LEAST_STEPS = 10, 20_000
_LATE_INPUTS = "Late or lost inputs let the loop stray far. Use a faster or steadier link."


@dataclass(frozen=True, eq=False)
class Judge:
    """`controller` is the one that ran, and `model` the plant that it was made for."""

    model: Plant
    controller: Controller
    conditions: Conditions
    network: NetworkVerdict | None

    def after_a_stop(self, loop: Loop, unbounded: str | None, reason: str, remote: bool) -> str:
        """`reason` is the range check's."""
        if self.network and unbounded == FALLS:
            return f"{self.network.failure} The run {reason}."
        cause = self._cause(loop, unbounded)
        if cause is None:
            suspect = "server" if remote else "plant model and the sensor"
            return f"{reason}. It was not applied. Check the {suspect}."
        if unbounded == UNFORESEEN:
            # No other loop can be run on the delays that a real link would have had next.
            return f"{reason}. {_LATE_INPUTS}"
        steps = min(self.conditions.steps, max(_FOLLOW * loop.steps, _LEAST_STEPS))
        if self._own_is_stable() and self._strays(self._own, steps).max() < _HELD:
            return f"{self._lost_alone}: it {reason}. {cause}{self._way_out}"
        too = " The original controller loses this loop too." * bool(self.controller.original)
        return f"{reason}. {cause}{too}"

    def at_the_end(self, lockstep: Lockstep, unbounded: str | None, tolerance: float) -> str | None:
        """What is wrong with a run that made all its steps, if anything."""
        c, late = self.conditions, lockstep.late_gaps
        if self.network and unbounded == FALLS:
            return self.network.failure
        if unbounded == UNSTABLE:
            alone = f"{self._lost_alone}: " * self._own_is_stable()
            return f"{alone}{self._instability}.{self._way_out if alone else ''}"
        # Two stable linear loops are both held, however they differ.
        if (
            c.is_linear
            or not lockstep.reach.any()
            or np.all(late <= _APART * _moves(lockstep.reach))
        ):
            return None
        if (own := self._strays(self._own, c.steps).max()) >= _HELD:
            return None
        if lockstep.error > tolerance or (
            self.controller.original
            and self._strays(self.controller, c.steps).max() > _FURTHER * own
        ):
            return f"{self._lost_alone}: at the end y is {late.max():.3g} away.{self._way_out}"
        return None

    def remarks(self, lockstep: Lockstep) -> tuple[str, ...]:
        """Two loops that agree may both be leaving, on a plant that its linearisation misses."""
        c, growing = self.conditions, lockstep.reach > _GROWING * lockstep.early_reach
        if not (c.nonlinear and lockstep.steps == c.steps and growing.any()):
            return ()
        ideal, reach = Loop(c.on(self.model).linearized(), self._own), np.zeros(len(growing))
        with np.errstate(all="ignore"):
            for _ in range(c.steps):
                reach = np.maximum(reach, np.abs(ideal.step()[0]).max(axis=1))
        if not (reach.any() and np.any(growing & (lockstep.reach > _FURTHER * _moves(reach)))):
            return ()
        return (
            "y is still moving away in the last tenth of the run, far beyond where the linear "
            "model's loop goes, with or without encryption. Run it for longer: it may be lost.",
        )

    @property
    def _own(self) -> Controller:
        return self.controller.original or self.controller

    @property
    def _lost_alone(self) -> str:
        own = "original" if self.controller.original else "unencrypted"
        return f"the {own} controller holds this loop, and the encrypted one does not"

    @property
    def _way_out(self) -> str:
        if not self.controller.original:
            return " Tighten the tolerance."
        return (
            " A conversion equals its original only on the model: correct the model, or run the "
            'original as it is with mode = "reencrypt".'
        )

    @property
    def _instability(self) -> str:
        radius = ClosedLoop(self.conditions.plant, self.controller).pole_radius
        return f"{UNSTABLE}, with pole radius {radius_text(radius)}"

    def _own_is_stable(self) -> bool:
        return ClosedLoop(self.conditions.plant, self._own).pole_radius < 1

    def _strays(self, controller: Controller, steps: int) -> Array:
        """How far each output ends from the model's unlimited loop, in its own moves."""
        c = replace(self.conditions, steps=steps)
        real, ideal = Loop(c, c.running(controller)), Loop(c.on(self.model).linearized(), self._own)
        reach, early, late = np.zeros((3, c.plant.outputs))
        usual = 0.0
        with np.errstate(all="ignore"):
            for step in range(steps):
                y, (goal, u) = real.step()[0], ideal.step()
                usual = max(usual, np.abs(u).max())
                if usual and not np.abs(real.wanted).max() < _WOUND_UP * usual:
                    return np.full(len(y), np.inf)
                reach = np.maximum(reach, np.abs(goal).max(axis=1))
                if step < steps / 2:
                    early = np.maximum(early, np.abs(y).max(axis=1))
                if step >= int(LATE * steps):
                    late = np.maximum(late, np.abs(y - goal).max(axis=1))
            # What a model misses, such as a hill, moves only the real loop.
            return np.nan_to_num(late / _moves(reach if reach.any() else early), nan=np.inf)

    def _cause(self, loop: Loop, unbounded: str | None) -> str | None:
        c = self.conditions
        if unbounded == UNSTABLE:
            return f"The cause is that {self._instability}."
        if loop.saturated_steps and c.limits:
            return (
                f"The cause is the input saturation at {c.limits.describe(c.rest.u)}, which held u "
                f"for {loop.saturated_steps} step(s) and opened the loop. Widen the limits, or "
                f"start nearer to rest.{'' if self._own.L.any() else ' Or set anti_windup.'}"
            )
        if c.nonlinear:
            return (
                "The loop diverged from its linearisation. Start nearer to the operating point, or "
                "check that the model suits this plant."
            )
        if c.varies or unbounded == UNFORESEEN:
            return _LATE_INPUTS
        if c.quantum is not None:
            return "The sensor is quantised too coarsely for this loop. Lower sensor_quantum."
        return None


def _moves(reach: Array) -> Array:
    return np.maximum(reach, _LEAST_MOVE * reach.max() + 1e-300)
