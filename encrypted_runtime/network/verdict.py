"""What a user is told about a loop on a network."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from cipherloop_core.display import html_table, radius_text, rounded_text
from cipherloop_core.errors import InputError
from cipherloop_core.threads import one_thread
from encrypted_runtime.network.channel import Channel, as_network, seconds_text
from encrypted_runtime.network.leeway import late_anti_windup, margin_s
from encrypted_runtime.network.moments import Budget
from encrypted_runtime.network.stability import SEARCH_WORK, Basis, NetworkedLoop, Spare
from plants import Plant
from plants.foreign import System
from synthesis import Controller
from synthesis.controllers.controller import require_compatible
from synthesis.controllers.forms import as_loop


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkVerdict:
    """Whether a linear loop survives a network's delay, jitter and loss.

    Attributes
    ----------
    mean_square_radius
        The factor by which the root mean square of the loop's signals shrinks in a step, in the
        long run. It must be below 1. It is None if it is not available.
    basis
        "exact" for a constant delay, where the radius is proved; "numerical" for random delays;
        "estimated" from a trace or a queue; or "not available".
    original
        The same for the controller that this one was converted from, if it was.
    details
        For cipherloop's own plots. Its contents may change in any release.
    """

    mean_square_radius: float | None
    basis: Basis
    original: "NetworkVerdict | None"
    details: NetworkedLoop = field(repr=False)

    @property
    def stable(self) -> bool | None:
        """None if that is not known."""
        if self.mean_square_radius is None:
            return False if self.details.falls_behind else None
        return self.mean_square_radius < 1

    @property
    def spare_delay_s(self) -> float | None:
        """How much more delay a stable loop was found to take."""
        return self._spares[0].amount if self.stable else None

    @property
    def spare_loss(self) -> float | None:
        """How much more loss it was found to take instead."""
        return self._spares[1].amount if self.stable else None

    @cached_property
    def failure(self) -> str | None:
        """Why the loop is not stable, and what to change. None unless it is not."""
        if self.stable is not False:
            return None
        loop, channel, radius = self.details, self.details.channel, self.mean_square_radius
        if radius is None:
            cause = (
                f"a step takes {seconds_text(channel.pace_s)} and the period is "
                f"{seconds_text(channel.period_s)}, so the inputs get ever later"
            )
        else:
            cause = f"its mean-square radius is {radius_text(radius)}, and must be below 1"
        return f"the loop is not stable on this network: {cause}. {self._remedy(loop)}"

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Plain sentences on what the radius does not promise."""
        loop, channel, notes = self.details, self.details.channel, []
        if self.stable is None:
            notes.append(
                "it is not known whether the loop is stable on this network: with "
                f"{loop.plant.order + loop.controller.order} states and delays of up to "
                f"{channel.lateness(channel.longest_s):.0f} periods, finding out would take too "
                "long. Narrow the spread of the delays, sample more slowly, or reduce the model."
            )
        if self.stable is not False and self.margin_s < (
            acting_s := channel.acting_s(channel.usual_s)
        ):
            notes.append(
                "counting the wait for the deadline, which the radius leaves out, an input "
                f"acts {seconds_text(acting_s)} after its sample, and the loop's delay margin is "
                f"{seconds_text(self.margin_s)}, so a real plant may fall. Shorten the deadline or "
                "the delay, or retune for more margin."
            )
        return tuple(notes)

    @cached_property
    def margin_s(self) -> float:
        """The loop's delay margin with no network."""
        return margin_s(self.details.plant, self.details.controller)

    def summary(self) -> dict[str, Any]:
        """The figures as plain values."""
        c, keys = self.details.channel, ("basis", "stable", "spare_delay_s", "spare_loss")
        radius = self.mean_square_radius
        return {
            "mean_square_radius": None if radius is None else min(radius, 1e300),
            **{key: getattr(self, key) for key in keys},
            "delay_s": c.usual_s,
            "longest_delay_s": c.longest_s,
            "loss": c.lost_share,
            "sending_s": sum(c.sending_s),
            "deadline_s": c.deadline_s,
            "on_missing": "zero" if c.zero else "hold",
            "waits_for_way_back": c.waits,
            "original": self.original and self.original.summary(),
        }

    def rows(self) -> list[tuple[str, str]]:
        """The figures as labelled text."""
        labels = ("mean-square radius", "more delay that it takes", "more loss that it takes")
        cells = self.cells()
        if self.original:
            pairs = zip(cells, self.original.cells(), strict=True)
            cells = [f"{own}; the original: {other}" for own, other in pairs]
        return [("network", _described(self.details.channel)), *zip(labels, cells, strict=True)]

    def cells(self) -> list[str]:
        """The radius, the spare delay and the spare loss, as text."""
        radius = self.mean_square_radius
        if radius is None:
            cause = (
                "the inputs get ever later" if self.stable is False else "it would take too long"
            )
            return [
                f"not available ({cause})",
                *["none" if self.stable is False else "unknown"] * 2,
            ]
        figure = (
            f"{radius_text(radius)} ({self.basis}), {'stable' if self.stable else 'NOT stable'}"
        )
        if not self.stable:
            return [figure, "none", "none"]
        delay, loss = self._spares
        amounts = [
            f"{rounded_text(1e3 * delay.amount, 3, up=False)} ms"
            if delay.amount < 1
            else f"{rounded_text(delay.amount, 3, up=False)} s",
            f"{rounded_text(100 * loss.amount, 2, up=False)}%",
        ]
        pairs = zip(self._spares, amounts, strict=True)
        return [figure, *("at least " * (not spare.sharp) + text for spare, text in pairs)]

    def _repr_html_(self) -> str:
        return html_table(self.rows(), notes=[*filter(None, [self.failure]), *self.warnings])

    @cached_property
    @one_thread()
    def _spares(self) -> tuple[Spare, Spare]:
        loop = self.details
        return loop.spare_delay_s(Budget(SEARCH_WORK)), loop.spare_loss(Budget(SEARCH_WORK))

    def _remedy(self, loop: NetworkedLoop) -> str:
        c = loop.channel
        if c.waits and c.queues:
            free = judge(loop.on(replace(c, waits=False)), with_original=False)
            if free.stable or loop.falls_behind:
                hope = f", where it is {'' if free.stable else 'still not known to be '}stable"
                return (
                    "The way back is what limits it: in re-encrypting mode each step waits for the "
                    "input of the last one, so the loop cannot step faster than its round trip. "
                    "Sample more slowly, or use recursive mode, which needs no way back"
                    f"{hope if free.stable is not False else ', and a shorter delay'}."
                )
        if any(c.sending_s):
            free = judge(loop.on(replace(c, sending_s=(0.0, 0.0))), with_original=False)
            if free.stable or loop.falls_behind:
                return (
                    "The bandwidth is what limits it: a step's ciphertexts take "
                    f"{' out and '.join(map(seconds_text, c.sending_s))} back. Use a faster link, "
                    "sample more slowly, or relax the tolerance."
                )
        if self.original and self.original.stable:
            return (
                "The original controller is stable there, so the conversion costs the margin. "
                "Convert it for a model that includes the delay."
            )
        return "Use a faster or more reliable link, or retune for a model that includes the delay."


@one_thread()
def judge(loop: NetworkedLoop, with_original: bool = True) -> NetworkVerdict:
    (radius, basis), original = loop.radius(), loop.controller.original if with_original else None
    return NetworkVerdict(
        mean_square_radius=radius,
        basis=basis,
        original=judge(replace(loop, controller=original)) if original else None,
        details=loop,
    )


def check_network(
    plant: Plant | System, controller: Controller | System, network: Mapping[str, Any]
) -> NetworkVerdict:
    """Judge a loop on a network, such as ``{"delay_s": 0.02, "jitter_s": 0.008, "loss": 0.02}``.

    The keys are those of a scenario's ``[network]``. The controller is taken to run with no way
    back, as in recursive mode. `simulate` judges the set-up that it runs.
    """
    (plant, controller), described = as_loop(plant, controller), as_network(network)
    require_compatible(plant, controller)
    if described.bandwidth_mbps:
        raise InputError(
            "what a bandwidth costs depends on the encryption. Give it to simulate instead."
        )
    return judge(NetworkedLoop(plant, controller, Channel.of(described, plant.dt)))


def anti_windup_warnings(controller: Controller, channel: Channel) -> list[str]:
    """For a controller behind limits."""
    if not late_anti_windup(controller, channel):
        return []
    return [
        "the way back limits this loop while its input is at a limit: the controller hears late "
        "what was cut off, and with that delay its anti-windup is unstable. Keep the input off its "
        "limits, or make the anti-windup slower, as with a longer tt."
    ]


def _described(c: Channel) -> str:
    if c.trace is None:
        delay = seconds_text(c.delay_s) + f" +/- {seconds_text(c.jitter_s)}" * bool(c.jitter_s)
    else:
        usual_s, longest_s = (time_s - sum(c.sending_s) for time_s in (c.usual_s, c.longest_s))
        delay = (
            f"{seconds_text(usual_s)} (longest {seconds_text(longest_s)}) in {len(c.trace):,} steps"
        )
    parts = [
        f"delay {delay}",
        *[f"{seconds_text(sum(c.sending_s))} to send"] * any(c.sending_s),
        f"{100 * c.lost_share:.3g}% lost",
        f"deadline {seconds_text(c.deadline_s)}, then {'zero' if c.zero else 'hold'}",
        *["each step waits for the last"] * c.waits,
    ]
    return "; ".join(parts)
