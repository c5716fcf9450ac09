"""How much delay a loop can take, in figures that a plant side may keep without the gains."""

import math
from dataclasses import dataclass

import numpy as np

from cipherloop_core.sizes import MAX_DELAY_PERIODS, MAX_ORDER
from encrypted_runtime.network.channel import Channel, seconds_text
from encrypted_runtime.network.stability import NetworkedLoop
from plants import Plant
from synthesis import Controller
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.delay_margin import delay_margin_s
from synthesis.certificate.margins import margins

# A stored margin is rounded down to one of so many steps in an octave, as it depends on the gains.
_STEPS_IN_AN_OCTAVE = 2


@dataclass(frozen=True)
class Leeway:
    """`anti_windup_s` is the longest that the anti-windup was found to be able to act late."""

    period_s: float
    delay_margin_s: float
    anti_windup_s: float

    @classmethod
    def of(cls, plant: Plant, controller: Controller, limited: bool) -> "Leeway":
        margin, lag, quick = margin_s(plant, controller), 1, Channel(plant.dt, plant.dt / 2)
        if 0 < margin < math.inf:
            steps = math.floor(_STEPS_IN_AN_OCTAVE * math.log2(margin))
            margin = 2 ** (steps / _STEPS_IN_AN_OCTAVE)
        while limited and lag <= MAX_DELAY_PERIODS:
            if late_anti_windup(controller, quick.steady(lag)):
                return cls(plant.dt, margin, lag // 2 * plant.dt)
            lag *= 2
        return cls(plant.dt, margin, math.inf)

    def warnings(self, latency_s: float, deadline_s: float | None) -> dict[str, str]:
        """For a real link with this usual latency, by their subject."""
        notes, late_s, acting_s = {}, 0.0, latency_s
        if deadline_s:
            channel = Channel(self.period_s, deadline_s)
            late_s = self.period_s * float(channel.lateness(latency_s))
            acting_s = channel.acting_s(latency_s)
        elif latency_s > self.period_s:
            notes["period"] = (
                f"each step waits {seconds_text(latency_s)} for the link, and the period is "
                f"{seconds_text(self.period_s)}. A real plant does not wait: give a deadline."
            )
        if acting_s > self.delay_margin_s:
            notes["margin"] = (
                f"over this link an input acts {seconds_text(acting_s)} after its sample, and the "
                f"loop is known to take only {seconds_text(self.delay_margin_s)}, so a real plant "
                "may fall. Try this delay with cipherloop check --delay, or use a faster link."
            )
        if late_s > self.anti_windup_s:
            notes["anti-windup"] = (
                f"the way back brings what the limits cut off {seconds_text(late_s)} late, and the "
                f"anti-windup is known to be stable only up to {seconds_text(self.anti_windup_s)}. "
                "Keep the input off its limits, or make the anti-windup slower."
            )
        return notes


def margin_s(plant: Plant, controller: Controller) -> float:
    """A loop that is stable only with a delay has no such margin, and so an infinite one."""
    loop = ClosedLoop(plant, controller)
    return delay_margin_s(loop, margins(loop).angles) if loop.pole_radius < 1 else math.inf


def late_anti_windup(c: Controller, channel: Channel) -> bool:
    """Whether the channel makes the controller run away while all its inputs are at a limit.

    It is then in a loop of its own, in which the cut is minus the input that has arrived.
    """
    if not c.L.any() or channel.lag == 0 or c.order > MAX_ORDER:
        return False
    one = np.eye(len(c.H))
    own, wire = Plant(c.F, -c.L, c.H, 0 * one, c.dt), Controller(J=one, dt=c.dt)
    prompt, late = (
        NetworkedLoop(own, wire, each).radius(exact=False)[0]
        for each in (channel.steady(0), channel)
    )
    # A repeated integrator's poles are found only to a few digits.
    return prompt is not None and late is not None and late > max(prompt, 1) + 1e-4
