"""Choose the cheapest parameters, layout and scales whose error bound meets a tolerance."""

import math
from collections.abc import Iterator

import numpy as np

from encrypted_runtime._bound import ErrorModel
from encrypted_runtime._layout import Layout
from encrypted_runtime._parameters import Parameters, parameter_sets
from encrypted_runtime._plan import Plan, Program
from encrypted_runtime._recurrence import Recurrence
from plants import InfeasibleError
from plants._arrays import Array

HEADROOM = 1.25


class ToleranceError(InfeasibleError):
    """No 128-bit parameter set keeps the error within the tolerance."""


def choose(model: ErrorModel, scheme: str, loops: int, peaks: Array, tolerance: float) -> Plan:
    """`peaks` are the plaintext loop's, for the channels and then the results."""
    best = math.inf
    options = _options(model.recurrence, scheme, loops)
    for parameters, layout in sorted(options, key=lambda option: _cost(model, *option)):
        bound, program = _fit(model, parameters, layout, peaks, tolerance)
        if program and bound <= tolerance:
            return Plan(tolerance=tolerance, error_bound=bound, _program=program)
        best = min(best, bound)
    remedy = "use CKKS" if scheme == "bfv" else "use a controller with more margin"
    if best == math.inf:
        raise ToleranceError(
            f"no 128-bit parameters for {scheme.upper()} can hold this loop: its gains are too "
            f"large for its margins. To run it, {remedy}."
        )
    raise ToleranceError(
        f"tolerance {tolerance:g} is out of reach for {scheme.upper()}: the best bound is "
        f"{best:.3g}. Relax the tolerance, or {remedy}."
    )


def _options(
    recurrence: Recurrence, scheme: str, loops: int
) -> Iterator[tuple[Parameters, Layout]]:
    taps, rows, channels = recurrence.gains.shape
    depths = sorted({math.ceil(taps / 2**power) for power in range(taps.bit_length() + 1)})
    for parameters in parameter_sets(scheme):
        if np.abs(recurrence.feedback).max(initial=0) <= parameters.largest_factor:
            for depth in depths:
                layout = Layout(parameters.ring_degree, channels, taps, rows, loops, depth, False)
                if layout.fits:
                    yield parameters, layout


def _fit(
    model: ErrorModel, parameters: Parameters, layout: Layout, peaks: Array, tolerance: float
) -> tuple[float, Program | None]:
    """The best bound at these parameters. The ranges must also leave room for the error itself."""
    m, p = model.plant.inputs, model.plant.outputs
    ranges = np.maximum(HEADROOM * peaks, 1e-9 * (peaks.max() or tolerance))
    for _ in range(6):
        tried = [
            (model.bound(parameters, layout, scales, ranges), scales)
            for scales in model.best_scales(parameters, layout, ranges)
        ]
        bound, scales = min(tried, key=lambda pair: pair[0][:m].max())
        strays = np.zeros(len(peaks))
        strays[:p], strays[-layout.rows :] = bound[m : m + p], bound[m + p :]
        if np.all(np.maximum(peaks + strays, 4 * strays) <= ranges):
            program = Program(model.recurrence, parameters, layout, scales, ranges, model.hidden)
            return float(bound[:m].max()), program
        if not np.all(np.isfinite(strays)):
            break
        ranges = np.maximum(ranges, HEADROOM * peaks + 8 * strays)
    return math.inf, None


def _cost(model: ErrorModel, parameters: Parameters, layout: Layout) -> float:
    """Time for a step, from SEAL's costs in microseconds at degree 2048 with one prime."""
    size, ckks = 2 + model.hidden, parameters.scheme == "ckks"
    add, by_constant = 3.5, (9.5 if ckks else 4)
    product = ((20, 45) if ckks else (140, 1200))[model.hidden]
    encrypt = 250 + (110 * ckks if layout.channels * layout.loops > 1 else 0)
    decrypt = (15 if ckks else 115) * (size - 1) + (55 if layout.loops == 1 else 150)
    batch = encrypt + 4 * (add + by_constant) * (layout.depth > 1)
    batch += layout.groups * (layout.windows * (product + size * add) + decrypt)
    batch += np.count_nonzero(model.recurrence.feedback) * size * (add + by_constant)
    return float(batch * layout.batches * parameters.primes * parameters.ring_degree / 2048)
