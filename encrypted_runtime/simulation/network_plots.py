"""Pictures of a run's network: its delays, the steps that it held, and where the loop is stable."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cipherloop_core.sizes import MAX_DELAY_PERIODS
from cipherloop_core.threads import one_thread
from encrypted_runtime.network.moments import Budget
from encrypted_runtime.network.stability import SEARCH_WORK
from encrypted_runtime.network.verdict import NetworkVerdict
from encrypted_runtime.simulation.figures import RunRecord
from encrypted_runtime.simulation.plots import STYLES, label_axes

# Of a long run, the first steps show the pattern best.
_SHOWN_STEPS, _MAP_COLUMNS = 2000, 12
_BLUE, _RED, _GREEN = STYLES["encrypted"]["color"], STYLES["limit"]["color"], "#b2f2bb"


def draw_delays(axes: Axes, run: RunRecord, verdict: NetworkVerdict) -> None:
    channel, steps = verdict.details.channel, min(run.steps, _SHOWN_STEPS)
    delays = np.fromiter(itertools.chain.from_iterable(channel.delays()), float, steps)
    t, lost = channel.period_s * np.arange(steps), np.isnan(delays)
    axes.plot(t, 1e3 * delays, ".", color=_BLUE, markersize=2.5, label="arrived")
    axes.plot(t[lost], np.zeros(lost.sum()), "x", color=_RED, markersize=4, label="lost")
    axes.axhline(1e3 * channel.period_s, label="period", **STYLES["reference"])
    _finish(axes, "delay (ms)", "time (s)")


def draw_ages(axes: Axes, run: RunRecord, verdict: NetworkVerdict) -> None:
    channel, steps = verdict.details.channel, min(run.steps, _SHOWN_STEPS)
    ages, t = np.fromiter(channel.ages(), int, steps), channel.period_s * np.arange(steps)
    stale = np.diff(ages, prepend=0) > 0
    axes.step(t, ages, where="post", color=_BLUE, linewidth=0.8, label="age")
    label = f"{'zero' if channel.zero else 'held'}: no new input"
    axes.plot(t[stale], ages[stale], ".", color=_RED, markersize=3, label=label)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(bottom=-0.2)
    _finish(axes, "age of the input (steps)", "time (s)")


@one_thread()
def draw_map(axes: Axes, verdict: NetworkVerdict) -> None:
    c, own_s = verdict.details.channel, verdict.details.channel.usual_s
    reach_s = own_s + (verdict.spare_delay_s or 0)
    reach_s = min(
        max(1.3 * reach_s, 2 * c.period_s), (MAX_DELAY_PERIODS - 1) * c.period_s - c.jitter_s
    )
    delays_s = np.linspace(0, reach_s, _MAP_COLUMNS)
    if stepped := not (c.jitter_s or c.waits):
        # With no jitter, the loop changes only where one more deadline is missed.
        late = np.unique(c.lateness(np.linspace(0, reach_s, _MAP_COLUMNS)))
        delays_s = np.append(0, c.deadline_s + late * c.period_s)
    sending_s, highest = sum(c.sending_s), 100 * c.lost_share
    delays_s = np.maximum(delays_s - sending_s, 0)
    for each in filter(None, (verdict, verdict.original)):
        losses = 100 * np.array(list(each.details.edge(delays_s, Budget(SEARCH_WORK))))
        across, losses = 1e3 * (delays_s[: len(losses)] + sending_s), np.nan_to_num(losses)
        highest = max(highest, losses.max(initial=0))
        if each is not verdict:
            steps = "steps-pre" if stepped else "default"
            axes.plot(across, losses, "--", color="#868e96", drawstyle=steps, label="original")
            continue
        axes.fill_between(
            across, losses, step="pre" if stepped else None, color=_GREEN, label="stable"
        )
        if len(losses) < len(delays_s):
            start = across.max(initial=0)
            axes.axvspan(start, 1e3 * reach_s, color="#e9ecef", label="not computed")
    mark: dict[str, Any] = {
        "color": _BLUE if verdict.stable else _RED,
        "clip_on": False,
        "zorder": 5,
    }
    axes.plot(1e3 * own_s, 100 * c.lost_share, "o", label="this network", **mark)
    axes.set_ylim(0, min(max(1.15 * highest, 1), 100))
    axes.set_xlim(left=0)
    _finish(axes, "loss (%)", "delay (ms)")


def _finish(axes: Axes, up: str, across: str) -> None:
    label_axes(axes, up, across)
    axes.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
