"""A run in which the plant waited for a real link: would a plant that does not wait have fallen?"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.display import radius_text
from cipherloop_core.sizes import MAX_DELAY_PERIODS
from encrypted_runtime.network.channel import Channel, seconds_text
from encrypted_runtime.network.stability import NetworkedLoop
from encrypted_runtime.network.verdict import NetworkVerdict, judge
from plants import Plant
from synthesis import Controller


@dataclass(frozen=True, eq=False)
class Waiting:
    """`latencies_s` has each step's, and `trace` what they would have been with no waiting.

    If the set-up `waits`, it needs the way back.
    """

    plant: Plant
    controller: Controller
    latencies_s: Array
    trace: Array
    waits: bool
    address: str

    @property
    def falls(self) -> bool:
        """Whether the usual latency alone makes the loop unstable."""
        return self._usually.stable is False or (self._too_late and self._past_the_margin)

    @cached_property
    def finding(self) -> str | None:
        """None if the loop would have held."""
        usual, verdict, margin_s = self._usual_s, self._usually, self._usually.margin_s
        facts = (
            f"the link to {self.address} took {seconds_text(usual)} a step, against a period of "
            f"{seconds_text(self.plant.dt)} and a delay margin of {seconds_text(margin_s)}"
        )
        if self.falls:
            radius = verdict.mean_square_radius
            end = "A real plant would fall"
            end += f": with that delay the loop's radius is {radius_text(radius)}" if radius else ""
            if verdict.details.falls_behind:
                end = "In re-encrypting mode the loop cannot step faster than its round trip"
            return f"the plant survived only because it waited: {facts}. {end}. {_REMEDY}"
        if self._past_the_margin:
            return f"the plant may have survived only because it waited: {facts}. {_REMEDY}"
        # A stable plant outlasts any one stall on a held input, and an unstable one may not.
        longest_s, poles = float(self.latencies_s.max()), np.linalg.eigvals(self.plant.A)
        if (
            longest_s > margin_s and abs(poles).max() >= _MARGINAL
        ) or self._throughout.stable is False:
            return (
                f"the plant may have survived only because it waited: {facts}, but at times it "
                f"took {seconds_text(longest_s)}, which a real plant may not outlast. {_REMEDY}"
            )
        return None

    def summary(self) -> dict[str, Any]:
        margin_s = self._usually.margin_s
        return {
            "latency_s": self._usual_s,
            "delay_margin_s": margin_s if np.isfinite(margin_s) else None,
            "radius_at_that_latency": self._usually.mean_square_radius,
            "finding": self.finding,
        }

    @property
    def _usual_s(self) -> float:
        return float(np.median(self.latencies_s))

    @property
    def _too_late(self) -> bool:
        return self._usual_s > MAX_DELAY_PERIODS * self.plant.dt

    @property
    def _past_the_margin(self) -> bool:
        return self._usual_s > self._usually.margin_s

    @cached_property
    def _usually(self) -> NetworkVerdict:
        dt = self.plant.dt
        channel = Channel(dt, dt / 2, self._usual_s, waits=self.waits)
        return judge(NetworkedLoop(self.plant, self.controller, channel), with_original=False)

    @cached_property
    def _throughout(self) -> NetworkVerdict:
        loop = self._usually.details
        channel = replace(loop.channel, delay_s=0.0, trace=self.trace)
        return judge(loop.on(channel), with_original=False)


_MARGINAL = 1 - 1e-9
_REMEDY = "Use a faster link, or retune for this delay; --deadline runs it without waiting."
