"""Sample a system with delays, exactly: each number of the result is rounded once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeAlias

import numpy as np
from flint import arb, arb_mat, ctx
from scipy.linalg import expm, matrix_balance

from cipherloop_core.arrays import Array, require_at_most
from cipherloop_core.errors import InputError
from cipherloop_core.sizes import MAX_MAGNITUDE, MAX_ORDER
from plants.realization.model import Matrices, Plane

# How much of each period's change is taken at its end.
IMPLICITNESS = {"tustin": 0.5, "backward": 1.0, "forward": 0.0}
SAMPLING_RULES = (*IMPLICITNESS, "zoh")
RULE_NAMES = {
    "tustin": "Tustin's rule",
    "backward": "backward Euler",
    "forward": "forward Euler",
    "zoh": "a zero-order hold",
}
# The working precision doubles from the first until the error is below the second.
_BITS, _ERROR_BITS, _MOST_BITS = 320, 200, 6000

# From a time t, in samples, to the matrix that takes (x, u) to x that much later while u is held.
Flow: TypeAlias = Callable[[float], Array]


@dataclass(frozen=True, eq=False)
class Delayed:
    """A system whose column j takes input ``source[j]``, late by ``before[j]`` samples, and whose
    output i is late by ``after[i]``. A delay before may be negative if one after makes up for it.
    """

    matrices: Matrices
    source: Array
    before: Array
    after: Array


@dataclass(frozen=True, eq=False)
class Taps:
    """``x[k+1] = A x[k] + sum B[l] u[k-l]`` and ``y[k] = C x[k] + sum D[l] u[k-l]``."""

    A: Array
    B: Array
    C: Array
    D: Array


def whole(samples: Array | float) -> Array:
    """Times that are whole samples but for the rounding of seconds / period, made whole."""
    return np.where(np.abs(samples - np.rint(samples)) < 1e-9, np.rint(samples), samples)


def sample(system: Delayed, plane: Plane, rule: str) -> tuple[Matrices, Matrices]:
    """The sampled matrices, and what rounding them to doubles left out.

    The inputs in transit follow the system's own states, from the oldest on.
    """
    A, B, C, D = system.matrices
    with ctx.workprec(_BITS):
        if plane.continuous and rule == "zoh":
            flow = partial(_held, np.hstack([A, B]), plane.period_s)
        else:
            step = np.hstack([A, B])
            if plane.continuous and A.size:
                step, C, D = _by_rule(system.matrices, plane.period_s, rule)
            flow = partial(_repeated, step)
        exact = _with_delay_lines(_taps(system, cache(flow), _balls(C), _balls(D)), system)
        rounded = [matrix.astype(float) for matrix in exact]
        if not all(np.all(np.abs(matrix) <= MAX_MAGNITUDE) for matrix in rounded):
            raise InputError(
                f"the model grows past {MAX_MAGNITUDE:g} within one period of "
                f"{plane.period_s:g} s. Check its units, or shorten dt."
            )
        rest = [(a - _balls(b)).astype(float) for a, b in zip(exact, rounded, strict=True)]
    return (rounded[0], rounded[1], rounded[2], rounded[3]), (rest[0], rest[1], rest[2], rest[3])


def quick_taps(system: Delayed, period_s: float) -> Taps:
    """A continuous system under a zero-order hold, in plain doubles."""
    A, B, C, D = system.matrices
    generator = _square(np.hstack([A, B])) * period_s
    return _taps(system, cache(lambda t: expm(generator * t)[: len(A)]), C, D)


def _taps(system: Delayed, flow: Flow, C: Array, D: Array) -> Taps:
    """The state is the one that the latest output sees. Earlier outputs look ahead from it."""
    n, inputs = len(system.matrices[0]), int(system.source.max()) + 1
    delays = whole(system.before + system.after.max())
    leads = whole(system.after.max() - system.after)
    lags = math.ceil(delays.max()) + 1

    def driven(span: float) -> Array:
        """What each earlier input adds to the state in the `span` samples from this one."""
        added = np.zeros((lags, n, inputs), C.dtype)
        for j, delay in enumerate(delays):
            for lag in range(max(math.floor(delay - span), 0), math.ceil(delay) + 1):
                start, end = np.clip([delay - lag, delay - lag + 1], 0, span).round(13)
                if end - start > 1e-9:
                    pulse = flow(round(end - start, 13))[:, n + j]
                    coast = round(span - end, 13)
                    pulse = flow(coast)[:, :n] @ pulse if coast > 0 else pulse
                    added[lag, :, system.source[j]] += pulse
        return added

    seen, direct = C.copy(), np.zeros((lags, len(C), inputs), C.dtype)
    for i, lead in enumerate(leads):
        if lead and n:
            seen[i], direct[:, i] = C[i] @ flow(float(lead))[:, :n], C[i] @ driven(lead)
        for j, lag in enumerate(np.ceil(whole(delays - lead)).astype(int)):
            direct[max(lag, 0), i, system.source[j]] += D[i, j]
    return Taps(flow(1.0)[:, :n], driven(1.0), seen, direct)


def _with_delay_lines(taps: Taps, system: Delayed) -> list[Array]:
    n, inputs = taps.B.shape[1:]
    delays = np.ceil(whole(system.before + system.after.max()))
    longest = [delays[system.source == j].max(initial=0) for j in range(inputs)]
    kept = [
        (lag, j) for lag in range(len(taps.B))[::-1] for j in range(inputs) if lag <= longest[j]
    ]
    order = n + len(kept) - inputs
    require_at_most("the order with the delay", order, MAX_ORDER)
    # Columns: the states, the inputs in transit, then the new inputs. Rows: the next ones, then y.
    full = np.zeros((order + len(taps.C), order + inputs), object)
    full[:n, :n], full[order:, :n] = taps.A, taps.C
    for at, (lag, j) in enumerate(kept, n):
        full[:n, at], full[order:, at] = taps.B[lag, :, j], taps.D[lag, :, j]
        if lag:
            full[at, n + kept.index((lag - 1, j))] = 1
    return [part for rows in np.split(full, [order]) for part in np.split(rows, [order], axis=1)]


def _held(rates: Array, period_s: float, samples: float) -> Array:
    """``[I 0] exp([[A, B], [0, 0]] t)``."""
    if not len(rates):
        return _balls(rates)
    generator, (scale, _) = matrix_balance(_square(rates), permute=False, separate=True)
    bits = _BITS
    while bits < _MOST_BITS:
        with ctx.workprec(bits):
            entries = (_matrix(generator) * arb(period_s) * arb(samples)).exp().entries()
            if all(ball.rad() < (1 + abs(ball.mid())) / 2**_ERROR_BITS for ball in entries):
                points = [arb(0) if ball.contains(0) else ball.mid() for ball in entries]
                flow = np.array(points).reshape(generator.shape) * _balls(scale[:, None] / scale)
                return np.asarray(flow[: len(rates)])
        bits *= 2
    return _balls(np.full(rates.shape, np.inf))


def _repeated(step: Array, samples: float) -> Array:
    """``[I 0] [[A, B], [0, I]]^t``, for a whole t."""
    if samples == 1 or not len(step):
        return _balls(step)
    square = np.vstack([step, np.eye(step.shape[1])[len(step) :]])
    return np.array((_matrix(square) ** round(samples)).mid().tolist())[: len(step)]


def _by_rule(matrices: Matrices, period_s: float, rule: str) -> tuple[Array, Array, Array]:
    """``[A B]``, C and D after putting ``s = (z - 1) / (T (share z + 1 - share))``."""
    (A, B, C, D), share = map(_matrix, matrices), arb(IMPLICITNESS[rule])
    identity, T = _matrix(np.eye(A.nrows())), arb(period_s)
    try:
        solve = (identity - A * (share * T)).inv()
    except ZeroDivisionError:
        raise InputError(
            f'the {rule} rule maps a pole to infinity. Use sampling = "zoh".'
        ) from None
    B = solve * B * T
    parts = (identity + solve * A * T, B, C * solve, D + C * B * share)
    F, G, H, J = (
        np.array([arb(0) if x.contains(0) else x.mid() for x in part.entries()]).reshape(like.shape)
        for part, like in zip(parts, matrices, strict=True)
    )
    return np.hstack([F, G]), H, J


def _square(rates: Array) -> Array:
    return np.vstack([rates, np.zeros((rates.shape[1] - len(rates), rates.shape[1]))])


def _balls(array: Array) -> Array:
    return np.array([arb(value) for value in array.ravel().tolist()], object).reshape(array.shape)


def _matrix(array: Array) -> arb_mat:
    return arb_mat(*array.shape, array.ravel().tolist())
