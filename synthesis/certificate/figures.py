"""The certificate: its figures, its warnings, and their table."""

from dataclasses import dataclass

import numpy as np

from cipherloop_core.display import html_table, radius_text, rounded_text
from synthesis.certificate.disk_margins import gain_and_phase

REFERENCE_TOLERANCE = 1e-6
# A conversion is faithful within these multiples of its original's figures in `_RATIO_NAMES`. It
# should also keep these shares of the delay margin, and of the disk margins in all signals at once.
FAITHFUL_RATIOS = (1.1, 1.25, 1.25, 1.25, 1.25)
KEPT_DELAY_MARGIN, _KEPT_DISK_MARGIN = 0.75, 0.5
# A design may have this many times the noise gain of its LQG baseline.
MOST_NOISE = 2.0
MARGINS_ASSUME = (
    "gain, phase and delay margins are for one input at a time; between samples, that input is "
    "held or interpolated"
)
# A peak within the first leaves a disk margin above the second, so only joint errors add to it.
_FRAGILE_PEAK, _FRAGILE_DISK_MARGIN = 4.0, 0.2
_MUCH_WORSE = 1.5
_RATIO_NAMES = (
    "peak sensitivity",
    "RMS of u under sensor noise",
    "RMS of y under a load",
    "peak at the worst input",
    "peak at the worst output",
)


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
        Largest gain from an output disturbance to the output. 1.2 to 2 is a healthy loop. With
        several outputs it depends on their units.
    scaled_peak_sensitivity
        The same in the units that make it least at each frequency, so that units do not matter. The
        loop survives any error under its inverse, as a share of each output, in all at once.
    input_peaks, output_peaks
        The peak sensitivity with the loop cut at each plant input, and at each output, while the
        others stay closed. Units do not matter to these, nor to the disk margins.
    input_disk_margins, output_disk_margins
        The balanced disk margin at each of those signals: the loop survives any complex factor
        ``(2 + d) / (2 - d)`` there with ``|d|`` under it. 0.67 allows a gain of 2, or 37 degrees.
    all_inputs_disk_margin, all_outputs_disk_margin
        The same for independent factors in all inputs at once, and in all outputs.
    gain_margin_down, gain_margin_up
        The loop stays stable when the gain at one plant input is multiplied by a factor between
        these two.
    phase_margin_deg, delay_margin_s
        It stays stable under any smaller phase shift or delay at one plant input; may be infinite.
        The delay may be part of a sample, whether the input is held or interpolated between them.
    noise_gain, scaled_noise_gain
        Largest gain from sensor noise to ``u``; and the same in units that follow from the plant.
    noise_rms, load_rms
        The RMS of ``u`` under white sensor noise, and of ``y`` under a white load, each of RMS 1.
    generic
        Whether `F` holds only delays and integrators.
    peak_ratio, noise_ratio, load_ratio
        For a converted controller, `peak_sensitivity` and the two RMS values over its original's.
    input_peak_ratio, output_peak_ratio
        Likewise for the largest of `input_peaks`, and of `output_peaks`.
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
    scaled_peak_sensitivity: float | None = None
    scaled_noise_gain: float | None = None
    noise_rms: float | None = None
    load_rms: float | None = None
    generic: bool | None = None
    peak_ratio: float | None = None
    noise_ratio: float | None = None
    load_ratio: float | None = None
    input_peaks: tuple[float, ...] = ()
    output_peaks: tuple[float, ...] = ()
    input_disk_margins: tuple[float, ...] = ()
    output_disk_margins: tuple[float, ...] = ()
    all_inputs_disk_margin: float | None = None
    all_outputs_disk_margin: float | None = None
    input_peak_ratio: float | None = None
    output_peak_ratio: float | None = None

    @property
    def stable(self) -> bool:
        """Whether the loop is proved internally stable."""
        return self.pole_radius < 1

    @property
    def holds(self) -> bool:
        """Whether `F` is integer, the loop is stable, and a conversion kept its response."""
        return self.integer and self.stable and (self.reference_change or 0) <= REFERENCE_TOLERANCE

    @property
    def faithful(self) -> bool | None:
        """Whether `peak_ratio` is within 1.1 and the other ratios 1.25; None if there are none."""
        return None if self.peak_ratio is None else not self._unfaithful()

    @property
    def keeps_delay_margin(self) -> bool:
        """Whether it has three quarters of its baseline's delay margin."""
        usual = self.baseline.delay_margin_s if self.baseline else None
        return (self.delay_margin_s or 0) >= KEPT_DELAY_MARGIN * (usual or 0)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Plain sentences on what an engineer should know before using the controller."""
        (peak, noise), notes = _judged(self), []
        usual, usual_noise = _judged(self.baseline) if self.baseline else (0, 0)
        if peak > _FRAGILE_PEAK:
            notes.append(
                f"the loop is fragile: with a peak sensitivity of {peak:.3g}{_place(self, peak)}, "
                f"a model error of about {100 / peak:.2g}% can make it unstable."
            )
            if usual and peak <= _MUCH_WORSE * usual:
                notes[0] += f" The integer constraint is not the cause: without it, {usual:.3g}."
        elif (disk := self.all_inputs_disk_margin or 2) < _FRAGILE_DISK_MARGIN:
            notes.append(
                f"the loop is fragile: with a disk margin of {_at_least(disk, 2)} in all inputs at "
                f"once, errors of about {100 * disk:.2g}% in each can make it unstable."
            )
        if self.peak_ratio is not None:
            return (*notes, *self._conversion_warnings())
        if usual and peak > _MUCH_WORSE * usual:
            notes.append(
                f"the peak sensitivity is {peak / usual:.3g} times that without the integer "
                "constraint. A larger --pole-radius or --max-order, or slower sampling, may help."
            )
        if usual_noise and noise > MOST_NOISE * usual_noise:
            notes.append(
                f"sensor noise reaches u {noise / usual_noise:.3g} times more "
                "strongly than without the integer constraint. Check it against your sensor."
            )
        idle = abs(peak - 1) < 1e-3 and self.phase_margin_deg == np.inf
        if usual and idle and self.reference_change is None:
            notes.append(
                "the controller uses almost no feedback, as the plant meets the targets by itself. "
                "To reject disturbances, add --integral or lower --pole-radius."
            )
        return tuple(notes)

    def _unfaithful(self) -> list[str]:
        ratios = [self.peak_ratio, self.noise_ratio, self.load_ratio, None, None]
        if _has_several_signals(self):
            ratios[3:] = self.input_peak_ratio, self.output_peak_ratio
        return [
            f"its {name} is {rounded_text(ratio, 3, True)} times the original's "
            f"(at most {most:g} is faithful)"
            for name, ratio, most in zip(_RATIO_NAMES, ratios, FAITHFUL_RATIOS, strict=True)
            if ratio and ratio > most
        ]

    def _conversion_warnings(self) -> list[str]:
        faults = self._unfaithful()
        verdict = "the conversion is not faithful" if faults else "the conversion costs margin"
        if self.baseline and not self.keeps_delay_margin:
            new, old = (_at_least(c.delay_margin_s, 3) for c in (self, self.baseline))
            faults.append(f"its delay margin is {new} s, and the original's {old} s")
        for end in ("inputs", "outputs") if self.baseline and _has_several_signals(self) else ():
            now, then = (getattr(c, f"all_{end}_disk_margin") for c in (self, self.baseline))
            if then and now < _KEPT_DISK_MARGIN * then:
                faults.append(
                    f"its disk margin in all {end} at once is {_at_least(now, 2)}, and the "
                    f"original's {_at_least(then, 2)}"
                )
        way_out = 'Re-encrypting mode, mode = "reencrypt", runs the original unchanged.'
        return [f"{verdict}: {'; '.join(faults)}. {way_out}"] if faults else []

    def _repr_html_(self) -> str:
        header, *rows = certificate_rows(self)
        return html_table(rows, header if self.baseline else (), self.warnings)


def _judged(c: Certificate) -> tuple[float, float]:
    """The peak and the noise gain that warnings go by. The scaled peak covers each output."""
    peak = max([c.scaled_peak_sensitivity or c.peak_sensitivity or 0, *c.input_peaks])
    return peak, c.scaled_noise_gain or c.noise_gain or 0


def _has_several_signals(c: Certificate) -> bool:
    return len(c.input_peaks) + len(c.output_peaks) > 2


def _place(c: Certificate, peak: float) -> str:
    """Where the loop has that peak, if there is a choice."""
    if not _has_several_signals(c):
        return ""
    for end, peaks in (("input", c.input_peaks), ("output", c.output_peaks)):
        if max(peaks) > 0.99 * peak:
            return f" at {end} {np.argmax(peaks) + 1}"
    return " in all outputs at once"


def certificate_rows(certificate: Certificate) -> list[tuple[str, ...]]:
    """A header, then a row for each figure, with the baseline's beside it if there is one."""
    converted = certificate.reference_change is not None
    columns = {"this controller": certificate}
    if certificate.baseline:
        columns["original" if converted else "unconstrained LQG"] = certificate.baseline
    scaled = any(c.scaled_peak_sensitivity != c.peak_sensitivity for c in columns.values())
    figures = [_figures(column, scaled) for column in columns.values()]
    rows = [(label, *(column.get(label, "") for column in figures)) for label in figures[0]]
    return [("", *columns), *rows]


def _figures(c: Certificate, scaled: bool) -> dict[str, str]:
    figures = {
        "F is integer": "yes, and generic" if c.generic else "yes" if c.integer else "no",
        "order": str(c.order),
        "pole radius": radius_text(c.pole_radius),
        "stable": "yes" if c.stable else "no",
    }
    if c.stable:
        down, up = rounded_text(c.gain_margin_down or 0, 4, True), _at_least(c.gain_margin_up, 4)
        figures["peak sensitivity"] = f"{c.peak_sensitivity:.4g}"
        if scaled and c.scaled_peak_sensitivity:
            figures["the same in the best units"] = f"{c.scaled_peak_sensitivity:.4g}"
        figures |= _at_both_ends(c) | {
            "gain margin": f"x{down} to x{up}",
            "phase margin": f"{_at_least(c.phase_margin_deg, 3)} deg",
            "delay margin": f"{_at_least(c.delay_margin_s, 3)} s",
            "noise gain, y to u": f"{c.noise_gain:.4g}",
        }
    if c.stable and c.noise_rms is not None:
        figures |= {_RATIO_NAMES[1]: f"{c.noise_rms:.4g}", _RATIO_NAMES[2]: f"{c.load_rms:.4g}"}
    if c.peak_ratio is not None:
        ratios = f"peak x{c.peak_ratio:.3g}, noise x{c.noise_ratio:.3g}, load x{c.load_ratio:.3g}"
        if _has_several_signals(c):
            ratios += f", inputs x{c.input_peak_ratio:.3g}, outputs x{c.output_peak_ratio:.3g}"
        figures["faithful"] = f"{'yes' if c.faithful else 'no'}: {ratios}"
    if c.reference_change is not None:
        figures["reference response changed by"] = f"{c.reference_change:.1e}"
    return figures


def _at_both_ends(c: Certificate) -> dict[str, str]:
    if not _has_several_signals(c):
        return {"disk margin": _disk(c.input_disk_margins[0])} if c.input_disk_margins else {}
    figures = {}
    for end, peaks, margins, together in (
        ("input", c.input_peaks, c.input_disk_margins, c.all_inputs_disk_margin),
        ("output", c.output_peaks, c.output_disk_margins, c.all_outputs_disk_margin),
    ):
        figures[f"peak at the worst {end}"] = f"{max(peaks):.4g} ({end} {np.argmax(peaks) + 1})"
        figures[f"disk margin, any one {end}"] = _disk(min(margins))
        if len(peaks) > 1:
            figures[f"disk margin, all {end}s at once"] = _disk(together or 0)
    return figures


def _disk(margin: float) -> str:
    factor, phase_deg = gain_and_phase(margin)
    return f"{_at_least(margin, 3)} (gain x{_at_least(factor, 3)}, {_at_least(phase_deg, 2)} deg)"


def _at_least(margin: float | None, digits: int) -> str:
    return rounded_text(margin or 0, digits, up=False)
