"""What is proved about a loop, from the numbers exactly as they are stored."""

from dataclasses import replace

import numpy as np

from cipherloop_core.errors import InputError
from plants import Plant
from plants.foreign import System
from plants.units import natural_units
from synthesis.certificate.closed_loop import ClosedLoop
from synthesis.certificate.delay_margin import delay_margin_s
from synthesis.certificate.disk_margins import end_margins
from synthesis.certificate.figures import Certificate
from synthesis.certificate.margins import margins
from synthesis.certificate.scaling import least_gain
from synthesis.controllers.controller import Controller
from synthesis.controllers.forms import as_loop


def certify(plant: Plant | System, controller: Controller | System) -> Certificate:
    """Compute the certificate of a loop. An unstable loop gives one whose `holds` is false."""
    plant, controller = as_loop(plant, controller)
    loop = ClosedLoop(plant, controller)
    certificate = describe(loop)
    if controller.original is None or not certificate.stable:
        return certificate
    before = ClosedLoop(plant, controller.original)
    usual = describe(before)
    if not usual.stable:
        return replace(certificate, reference_change=np.inf, baseline=usual)

    def ratio(key: str) -> float:
        new, old = np.max(getattr(certificate, key)), np.max(getattr(usual, key))
        return float(new / old if old else np.inf if new else 1)

    return replace(
        certificate,
        reference_change=reference_change(before, loop),
        baseline=usual,
        peak_ratio=ratio("peak_sensitivity"),
        noise_ratio=ratio("noise_rms"),
        load_ratio=ratio("load_rms"),
        input_peak_ratio=ratio("input_peaks"),
        output_peak_ratio=ratio("output_peaks"),
    )


def describe(loop: ClosedLoop) -> Certificate:
    controller = loop.controller
    basics = Certificate(
        integer=controller.is_integer, order=controller.order, pole_radius=loop.pole_radius
    )
    if not basics.stable:
        return basics
    found, units = margins(loop), natural_units(loop.plant)
    sensitivity, noise = loop.response("noise", "measurement"), loop.response("noise", "input")
    peak, natural = loop.peak(sensitivity), units.outputs / units.inputs[:, None]
    outputs = inputs = end_margins(loop, sensitivity)
    if loop.plant.D.size > 1:
        inputs = end_margins(loop, loop.response("load", "input"))
    return replace(
        basics,
        input_peaks=inputs.peaks,
        output_peaks=outputs.peaks,
        input_disk_margins=inputs.disk_margins,
        output_disk_margins=outputs.disk_margins,
        all_inputs_disk_margin=inputs.all_at_once,
        all_outputs_disk_margin=outputs.all_at_once,
        peak_sensitivity=peak,
        scaled_peak_sensitivity=min(loop.peak(sensitivity, least_gain), peak)
        if loop.plant.outputs > 1
        else peak,
        gain_margin_down=found.gain_down,
        gain_margin_up=found.gain_up,
        phase_margin_deg=found.phase_deg,
        delay_margin_s=delay_margin_s(loop, found.angles),
        noise_gain=loop.peak(noise),
        noise_rms=loop.rms(noise),
        load_rms=loop.rms(loop.response("load", "measurement")),
        generic=controller.is_generic,
        scaled_noise_gain=loop.peak(lambda angles: noise(angles) * natural),
    )


def reference_change(before: ClosedLoop, after: ClosedLoop) -> float:
    angles = np.union1d(before.angles, after.angles)
    old, new = (loop.response("reference", "measurement")(angles) for loop in (before, after))
    if old.shape != new.shape:
        raise InputError(
            f"the controller takes {new.shape[2]} reference(s) and its original {old.shape[2]}. "
            "Give the original that it was converted from."
        )
    # Each reference by itself, and the outputs in natural units, so that no unit hides a change.
    outputs = natural_units(before.plant).outputs[:, None]
    change, size = (np.abs(part / outputs).max(axis=(0, 1)) for part in (new - old, old))
    return float(np.where(size > 0, change / np.where(size > 0, size, 1), change > 0).max())
