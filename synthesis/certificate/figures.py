"""The certificate: its figures, its warnings, and their table."""

from dataclasses import dataclass

import numpy as np

from cipherloop_core.display import html_table

REFERENCE_TOLERANCE = 1e-6
_FRAGILE_PEAK = 4.0
_MUCH_WORSE = 1.5
_MUCH_NOISIER = 20.0


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """The facts about one plant under one controller. An unstable loop has only the first three.

    Attributes
    ----------
    integer
        Whether `F` is an integer matrix.
    order
        Number of controller states.
    pole_radius
        A proved upper bound on the modulus of every closed-loop pole, hidden modes included.
    peak_sensitivity
        Largest gain from an output disturbance to the output. 1.2 to 2 is a healthy loop.
    gain_margin_down, gain_margin_up
        The loop stays stable when the gain at one plant input is multiplied by a factor between
        these two.
    phase_margin_deg, delay_margin_s
        The least phase shift and delay at one plant input that make it unstable; may be infinite.
    noise_gain
        Largest gain from sensor noise to ``u``.
    reference_change
        For a converted controller, the largest change of the frequency response from ``r`` to
        ``y``, relative to the original's peak.
    baseline
        The same facts for the original controller, or for an unconstrained LQG design.
    """

    integer: bool
    order: int
    pole_radius: float
    peak_sensitivity: float | None = None
    gain_margin_down: float | None = None
    gain_margin_up: float | None = None
    phase_margin_deg: float | None = None
    delay_margin_s: float | None = None
    noise_gain: float | None = None
    reference_change: float | None = None
    baseline: "Certificate | None" = None

    @property
    def stable(self) -> bool:
        """Whether the loop is proved internally stable."""
        return self.pole_radius < 1

    @property
    def holds(self) -> bool:
        """Whether `F` is integer, the loop is stable, and a conversion kept its response."""
        return self.integer and self.stable and (self.reference_change or 0) <= REFERENCE_TOLERANCE

    @property
    def warnings(self) -> tuple[str, ...]:
        """Plain sentences on what an engineer should know before using the controller."""
        peak, notes = self.peak_sensitivity or 0, []
        usual = self.baseline.peak_sensitivity if self.baseline else None
        if peak > _FRAGILE_PEAK:
            notes.append(
                f"the loop is fragile: with a peak sensitivity of {peak:.3g}, a model error of "
                f"about {100 / peak:.2g}% can make it unstable."
            )
            if usual and peak <= _MUCH_WORSE * usual:
                notes[0] += f" The integer constraint is not the cause: without it, {usual:.3g}."
        if usual and peak > _MUCH_WORSE * usual:
            notes.append(
                f"the peak sensitivity is {peak / usual:.3g} times that without the integer "
                "constraint. A larger --pole-radius or --max-order, or slower sampling, may help."
            )
        usual_noise = self.baseline.noise_gain if self.baseline else None
        if usual_noise and (self.noise_gain or 0) > _MUCH_NOISIER * usual_noise:
            notes.append(
                f"sensor noise reaches u {(self.noise_gain or 0) / usual_noise:.3g} times more "
                "strongly than without the integer constraint. Check it against your sensor."
            )
        idle = abs(peak - 1) < 1e-3 and self.phase_margin_deg == np.inf
        if usual and idle and self.reference_change is None:
            notes.append(
                "the controller uses almost no feedback, as the plant meets the targets by itself. "
                "To reject disturbances, add --integral or lower --pole-radius."
            )
        return tuple(notes)

    def _repr_html_(self) -> str:
        header, *rows = certificate_rows(self)
        return html_table(rows, header if self.baseline else (), self.warnings)


def certificate_rows(certificate: Certificate) -> list[tuple[str, ...]]:
    """A header, then a row for each figure, with the baseline's beside it if there is one."""
    converted = certificate.reference_change is not None
    columns = {"this controller": certificate}
    if certificate.baseline:
        columns["original" if converted else "unconstrained LQG"] = certificate.baseline
    figures = [_figures(column) for column in columns.values()]
    rows = [(label, *(column.get(label, "") for column in figures)) for label in figures[0]]
    return [("", *columns), *rows]


def _figures(c: Certificate) -> dict[str, str]:
    figures = {
        "F is integer": "yes" if c.integer else "no",
        "order": str(c.order),
        "pole radius": f"{c.pole_radius:.6g}",
        "stable": "yes" if c.stable else "no",
    }
    if c.stable:
        figures |= {
            "peak sensitivity": f"{c.peak_sensitivity:.4g}",
            "gain margin": f"x{c.gain_margin_down:.4g} to x{c.gain_margin_up:.4g}",
            "phase margin": f"{c.phase_margin_deg:.3g} deg",
            "delay margin": f"{c.delay_margin_s:.3g} s",
            "noise gain, y to u": f"{c.noise_gain:.4g}",
        }
    if c.reference_change is not None:
        figures["reference response changed by"] = f"{c.reference_change:.1e}"
    return figures
