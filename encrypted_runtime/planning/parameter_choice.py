"""Choose the cheapest parameters, layout and scales whose error bound meets a tolerance."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.crypto.cost import step_cost_us
from encrypted_runtime.crypto.layout import Layout
from encrypted_runtime.crypto.parameters import Parameters, parameter_sets, scheme_name, served_sets
from encrypted_runtime.crypto.screening import MalformedError
from encrypted_runtime.link.errors import LinkError
from encrypted_runtime.link.quotas import require_within_limits
from encrypted_runtime.planning.coarse import power_above
from encrypted_runtime.planning.error_bound import ErrorModel, Scales
from encrypted_runtime.planning.fixed_point import stream_choices
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.planning.program import Program
from encrypted_runtime.planning.recurrence import Recurrence

HEADROOM = 1.25
# As a share of the peak input.
_DEFAULT_TOLERANCE = 1e-3
_MOST_BYTES = 4 << 30
# A range must be so many times the error in its signal.
_ROOM = 4


class ToleranceError(InfeasibleError):
    """No 128-bit parameter set keeps the error within the tolerance."""


@dataclass(frozen=True, eq=False)
class Demand:
    """What a plan must cover. `peaks` are of the channels and then the results: the plaintext
    loop's, which ranges must leave room around, or if `fixed` the ranges themselves.
    """

    model: ErrorModel
    peaks: Array
    input_peaks: Array
    fixed: bool


@dataclass(frozen=True, order=True)
class _Cramped:
    """The range that leaves the least room for its signal's error, and by what factor it fails."""

    shortfall: float
    remedy: str

    @classmethod
    def of(cls, form: Recurrence, strays: Array, ranges: Array) -> "_Cramped":
        at = int(np.argmax(strays / ranges))
        shortfall, error = float(_ROOM * strays[at] / ranges[at]), f"{strays[at]:.3g}"
        # A reference has no error, and an echo has its result's.
        row = (at - form.outputs - len(form.references)) % form.rows
        if at < form.outputs:
            signal, option = f"the measurement y{at + 1}", "output_range"
        elif form.ports.gives_input:
            signal, option = f"the input u{row + 1}", "input_range"
        else:
            remedy = f"widen input_range by a factor of over {shortfall:.3g}"
            return cls(shortfall, f"{remedy} (encryption can move a controller state by {error})")
        return cls(
            shortfall,
            f"widen {option} from {ranges[at]:.3g} to over {_ROOM * strays[at]:.3g} (encryption "
            f"can move {signal} by {error}, and its range must be {_ROOM} times that)",
        )


def choose(
    forms: list[Recurrence], demand_of: Callable[[Recurrence], Demand], goal: Goal, loops: int
) -> tuple[Program, Demand]:
    """`demand_of` is costly, and is asked only about forms whose turn comes."""
    best, scheme, tolerance = math.inf, goal.scheme, goal.tolerance
    choices = stream_choices(forms) if goal.is_stream else _cheapest_first(forms, goal, loops)
    unsound: dict[Recurrence, InfeasibleError] = {}
    cramped: list[_Cramped] = []
    for form, parameters, layout in choices:
        if form in unsound:
            continue
        try:
            demand = demand_of(form)
        except InfeasibleError as error:
            unsound[form] = error
            continue
        tolerance = tolerance or _DEFAULT_TOLERANCE * float(demand.input_peaks.max() or 1e-3)
        plan = _fit(demand, parameters, layout, tolerance, goal)
        if isinstance(plan, _Cramped):
            cramped.append(plan)
        elif plan:
            if plan.guaranteed <= tolerance:
                if goal.coarse:
                    # The bound depends on the gains too. It is made a power of four.
                    rough = float(power_above(math.sqrt(plan.error_bound))) ** 2
                    plan = replace(plan, error_bound=min(rough, tolerance))
                return plan, demand
            best = min(best, plan.guaranteed)
    if len(unsound) == len(forms):
        raise unsound[forms[0]]
    if not choices:
        raise InfeasibleError(
            f"{loops:,} loop(s) of this controller need over {_MOST_BYTES >> 30} GiB of "
            "ciphertexts, or its F is too large to encode. Run fewer loops, or a smaller one"
            + (", or drop hide_state_matrix." if goal.hide_state_matrix else ".")
        )
    remedy = "use CKKS" if scheme == "bfv" else "use a controller with more margin"
    if (goal.distrust_server or not goal.monitor) and not goal.is_stream:
        remedy += ", or " + ("drop distrust_server" if goal.monitor else "turn the monitor on")
    if goal.served and loops > 1:
        remedy = f"run fewer loops, which leaves a server room for larger parameters, or {remedy}"
    if goal.input_quantum is not None:
        remedy = "round u more finely (input_quantum): the loop amplifies that rounding too"
    if best == math.inf and cramped:
        remedy = f"{min(cramped).remedy}, or {remedy}"
    if best == math.inf:
        raise ToleranceError(
            f"no 128-bit parameters for {scheme_name(scheme)} keep this loop's error within its "
            f"signals' ranges. To run it, {remedy}."
        )
    raise ToleranceError(
        f"tolerance {tolerance:g} is out of reach for {scheme_name(scheme)}: the best bound is "
        f"{best:.3g}. Relax the tolerance, or {remedy}."
    )


def _cheapest_first(
    forms: list[Recurrence], goal: Goal, loops: int
) -> list[tuple[Recurrence, Parameters, Layout]]:
    choices = [
        (form, parameters, layout)
        for form in forms
        for parameters, layout in _choices(form, goal, loops)
        # Studying a longer history takes time, and never makes up for the smallest modulus.
        if form is forms[0] or parameters.cipher_bits > 27
    ]
    choices = _servable(choices, goal) if goal.served else choices
    return sorted(choices, key=lambda choice: _cost(goal.hide_gains, *choice))


def _choices(form: Recurrence, goal: Goal, loops: int) -> Iterator[tuple[Parameters, Layout]]:
    taps, rows, channels = form.gains.shape
    depths = {math.ceil(taps / 2**power) for power in range(taps.bit_length() + 1)}
    # The depth that a tolerance needs would say something about a hidden controller.
    depths = {taps} if form.hidden else depths if goal.packed else {1}
    largest = np.abs([form.feedback, form.following] if form.hidden else form.feedback).max(
        initial=0
    )
    # Results can share a ciphertext only if none of them recirculates.
    sharing = {False, rows > 1 and form.echo and goal.packed}
    sets = served_sets(goal.scheme, True) if form.hidden else parameter_sets(goal.scheme)
    for parameters, depth, shared in itertools.product(sets, sorted(depths), sorted(sharing)):
        layout = Layout(
            parameters.ring_degree, channels, taps, rows, loops, depth, shared, form.hidden
        )
        size = layout.ciphertexts * parameters.ciphertext_bytes + layout.keys * parameters.key_bytes
        if largest <= parameters.largest_factor and layout.fits and size < _MOST_BYTES:
            yield parameters, layout


def _visible_terms(form: Recurrence) -> int:
    return 0 if form.hidden else int(np.count_nonzero(form.feedback))


def _servable(
    choices: list[tuple[Recurrence, Parameters, Layout]], goal: Goal
) -> list[tuple[Recurrence, Parameters, Layout]]:
    kept, excess = [], None
    for form, parameters, layout in choices:
        try:
            require_within_limits(parameters, layout, goal.hide_gains, _visible_terms(form))
            kept.append((form, parameters, layout))
        except MalformedError as error:
            excess = excess or error
    if excess and not kept:
        raise LinkError(
            f"this controller cannot run remotely: {excess}. Use fewer loops or a lower order."
        )
    return kept


def _fit(
    demand: Demand, parameters: Parameters, layout: Layout, tolerance: float, goal: Goal
) -> Program | _Cramped | None:
    """The best bound at these parameters. The ranges must also leave room for the error itself."""
    model, peaks, m = demand.model, demand.peaks, demand.model.plant.inputs
    ranges = (
        peaks if demand.fixed else np.maximum(HEADROOM * peaks, 1e-9 * (peaks.max() or tolerance))
    )
    for _ in range(6):
        tried = [
            (*_strays(model, parameters, layout, scales, ranges), scales)
            for scales in model.best_scales(parameters, layout, ranges)
        ]
        bound, thresholds, worst, scales = min(
            tried, key=lambda t: np.maximum(t[0], t[2] * goal.distrust_server)[:m].max()
        )
        if not np.all(np.isfinite(bound)):
            break
        strays = np.concatenate([model.channel_signals @ bound, bound[-layout.rows :]])
        largest = (model.recurrence.largest_results(ranges) + thresholds).max()
        wraps = largest * scales.result * goal.reply_factor >= parameters.capacity
        covered = demand.fixed or np.all(peaks + strays <= ranges)
        roomy = covered and np.all(_ROOM * strays <= ranges)
        if roomy and (goal.monitor or not wraps):
            return Program(
                recurrence=model.recurrence,
                ports=model.recurrence.ports,
                parameters=parameters,
                layout=layout,
                scales=scales,
                ranges=ranges,
                thresholds=thresholds if goal.monitor else None,
                hidden=model.hidden,
                input_quantum=model.input_quantum,
                rekey_every=goal.rekey_every,
                reply_factor=goal.reply_factor,
                tolerance=tolerance,
                error_bound=float(bound[:m].max()),
                worst_case_error=float(worst[:m].max()) if goal.monitor else None,
                distrust_server=goal.distrust_server,
                output_bound=float(bound[m : -layout.rows].max()),
            )
        if demand.fixed:
            return None if roomy else _Cramped.of(model.recurrence, strays, ranges)
        ranges = np.maximum(ranges, HEADROOM * peaks + 8 * strays)
    return None


def _strays(
    model: ErrorModel, parameters: Parameters, layout: Layout, scales: Scales, ranges: Array
) -> tuple[Array, Array, Array]:
    """The bound under an honest server, the monitor's thresholds, and the bound under any."""
    thresholds = model.thresholds(parameters, layout, scales, ranges)
    bound = model.bound(parameters, layout, scales, ranges)
    return bound, thresholds, model.worst_case(thresholds, ranges)


def _cost(hidden: bool, form: Recurrence, parameters: Parameters, layout: Layout) -> float:
    return step_cost_us(parameters, layout, hidden, _visible_terms(form))
