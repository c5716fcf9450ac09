"""Find a point at which a plant's equations rest, whatever the units of its signals."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from cipherloop_core.arrays import Array, as_vector
from cipherloop_core.errors import InputError
from plants.equations import Equations, UndefinedError, shown
from plants.slopes import one_side

# A point is at rest if its drift is under this share of the terms that make it up: the first for
# numbers that were typed with a few digits, the second for those that are solved for.
_TYPED, _SOLVED = 1e-3, 1e-9
# Terms whose variables are all 0, or what a solver leaves of 0, give no size to judge by. There a
# drift passes if a change of this much in the variables would explain it.
_DUST, _UNSIZED = 1e-9, 5e-6
# Unknowns start off zero, where an input that is clipped at 0 would have no slope.
_GUESS = 0.1
# If that fails they start at these sizes, and then at so many seeded random ones in that span.
_SIZES, _RANDOM_STARTS = (1, 1e-3, 1e3, 1e-6, 1e6, 1e-12, 1e12), 300
# Newton's method only halves the way to a double root, so 12 decades take 40 steps.
_MOST_STEPS, _MOST_HALVINGS = 80, 50
# No new start is tried once so many slopes were taken, so that a hopeless search ends in seconds.
_MOST_SLOPES = 1500
# The positive twin of a root is not taken if a state is so many times larger, as an angle is that
# has gone round once.
_TWIN = 2


def resting_point(
    equations: Equations, given: Mapping[str, Array], exact: bool = False, near: Array | None = None
) -> tuple[Array, list[str]]:
    """The state and input at rest, and notes on them. `given` holds any of "x", "u" and "y".

    What is left out is solved for. Beside "y", an "x" that is not at rest is the first guess; and
    so is a "u" beside both. Three that nearly agree are taken as they are, unless `exact`.
    The search for what is left out begins `near` a point, if one is known.
    """
    n, m = equations.states, equations.inputs
    sizes = {"x": n, "u": m, "y": equations.outputs}
    given = {k: as_vector(f"the operating point's {k}", v, sizes[k], k) for k, v in given.items()}
    guess = np.append(given.get("x", np.zeros(n)), given.get("u", np.zeros(m)))
    missing = np.repeat(["x" not in given, "u" not in given], [n, m]) & bool(given)
    search = _Search(equations, given.get("y"), guess, missing, near)
    rough = "x" in given and "y" in given
    with np.errstate(all="ignore"):
        state = search.best(missing, thorough=not rough)
        if rough and not (state and state.rests(_SOLVED if exact or missing.any() else _TYPED)):
            state = search.best(np.ones(n + m, bool)) or state
        if state and state.rests(_TYPED):
            return state.point, []
        if state and state.rests_unsized():
            return state.point, [f"off rest there by {shown(state.drift)}"]
    if not missing.any() and not rough:
        raise InputError(_not_at_rest(equations, guess, search.drift(guess)))
    asked = ", ".join(f"{k} = {shown(v)}" for k, v in given.items() if k == "y" or not rough)
    if state:
        seen = f"the plant is not at rest at {equations.place(state.point)}, the nearest found"
    else:
        seen = _fault(equations, np.where(missing, _GUESS, guess)) or "the search did not converge"
    raise InputError(
        f"no point of rest was found with {asked}: {seen}. Check that the plant can stay there, "
        'or give a rough "x" and "u" beside "y" as the first guess.'
    )


def _not_at_rest(equations: Equations, point: Array, drift: Array) -> str:
    if fault := _fault(equations, point):
        return f"{fault}. Give an operating point at which it is defined."
    return (
        f"the plant is not at rest at {equations.place(point)}: it is off by {shown(drift)}. Give "
        'an operating point at which it stays, or add the "y" to rest at, and it is solved for.'
    )


def _fault(equations: Equations, point: Array) -> str | None:
    try:
        equations.require(point)
    except UndefinedError as error:
        return str(error)
    return None


@dataclass(frozen=True, eq=False)
class _State:
    """A point, how far each equation is from rest there, and the slopes of that."""

    point: Array
    drift: Array
    slopes: Array
    # The least drift that doubles can show.
    rounding: Array

    def rests(self, share: float) -> bool:
        return bool(self._within(share).all())

    def rests_unsized(self) -> bool:
        sizes = np.abs(self.slopes)
        unsized = sizes @ (np.abs(self.point) > _DUST) == 0
        small = np.abs(self.drift) <= _UNSIZED * sizes.sum(axis=1)
        return bool(np.all(self._within(_TYPED) | (unsized & small)))

    def _within(self, share: float) -> Array:
        terms = np.abs(self.slopes) @ np.abs(self.point)
        return np.asarray(np.abs(self.drift) <= share * terms + self.rounding)


class _Search:
    """`guess` holds what was given; nothing is known of the entries that are `missing`."""

    def __init__(
        self,
        equations: Equations,
        y: Array | None,
        guess: Array,
        missing: Array,
        near: Array | None,
    ) -> None:
        self._equations, self._y, self._guess, self._missing = equations, y, guess, missing
        self._near = near
        self._rows = equations.states + (0 if y is None else len(y))
        self._carried, self._slopes_taken = equations.carried[: self._rows], 0

    def drift(self, point: Array) -> Array:
        return self._equations(point)[: self._rows] - self._aim(point)

    def best(self, free: Array, thorough: bool = True) -> _State | None:
        """A point of rest that differs from the guess only where it is `free`, or a near miss."""
        if not free.any():
            return self._state(self._guess)
        # With more equations than unknowns, the digits that were typed limit the match.
        share = _SOLVED if free.sum() >= self._rows else _TYPED
        inputs = free & (np.arange(len(free)) >= self._equations.states)
        miss = idle = None
        for start in itertools.islice(self._starts(free), None if thorough else 2):
            if (state := self._newton(start, free)) and state.rests(share):
                # Beyond a limit an input does nothing, and the edge of the limit serves as well.
                if state.slopes[:, inputs].any(axis=0).all():
                    return self._positive(state, free, share)
                idle = idle or state
            miss = miss or state
            if self._slopes_taken > _MOST_SLOPES:
                break
        return idle or miss

    def _aim(self, point: Array) -> Array:
        aim = self._carried @ point
        aim[self._equations.states :] = 0 if self._y is None else self._y
        return np.asarray(aim)

    def _starts(self, free: Array) -> Iterator[Array]:
        n, m = self._equations.states, self._equations.inputs
        if self._near is not None:
            start = np.where(self._missing, self._near, self._guess)
            with suppress(ValueError):
                yield self._trusted(start, free)
            yield start
        first = np.where(self._missing, _GUESS, self._guess)
        if np.array_equal(free, self._missing):
            # Of several points of rest, a trust region keeps to the one near its start.
            with suppress(ValueError):
                yield self._trusted(first, free)
        yield first
        levels = [] if self._y is None else np.abs(self._y[self._y != 0])[:1].tolist()
        ramp = np.linspace(1, 2, n)
        pairs = [*itertools.product(levels, _SIZES), *zip(_SIZES, _SIZES, strict=True)]
        # Equal states would put a flow such as the root of x1 - x2 on the edge of its domain.
        for (x, u), shape in itertools.product(pairs, (ramp[::-1], ramp)[:n]):
            yield np.where(self._missing, np.append(x * shape, np.full(m, u)), first)
        random, span = np.random.default_rng(0), np.log10(max(_SIZES))
        for attempt in range(1, _RANDOM_STARTS + 1):
            factors = 10 ** (random.uniform(-span, span, n + m) * attempt / _RANDOM_STARTS)
            signs = random.choice([1, 1, 1, -1], n + m)
            yield np.where(free, np.where(first == 0, _GUESS, first) * factors * signs, first)

    def _trusted(self, start: Array, free: Array) -> Array:
        spread, fixed = np.eye(len(free))[:, free], start * ~free
        found = least_squares(
            lambda v: self.drift(fixed + spread @ v), start[free], xtol=1e-14, ftol=1e-14, gtol=None
        )
        return np.asarray(fixed + spread @ found.x)

    def _positive(self, state: _State, free: Array, share: float) -> _State:
        """A current or a speed that enters squared has two roots, and users mean the positive."""
        negative, n = self._missing & (state.point < 0), self._equations.states
        negative &= True if self._near is None else self._near >= 0
        if not negative.any():
            return state
        twin = self._newton(np.where(negative, -state.point, state.point), free)
        if not (twin and twin.rests(share)):
            return state
        # Where the equations are in deviations, the twin is the root near 0, of either sign.
        gained = twin.point[negative] > state.point[negative] / _TWIN
        lost = self._missing & ~negative & (twin.point < -np.abs(state.point) / _TWIN - _DUST)
        near = np.abs(twin.point[:n]) <= _TWIN * np.abs(state.point[:n]) + _DUST
        return twin if gained.sum() > lost.sum() and near.all() else state

    def _state(self, point: Array) -> _State | None:
        drift = self.drift(point)
        if not np.isfinite(drift).all():
            return None
        slopes, rounding = np.zeros_like(self._carried), 4 * np.spacing(np.abs(self._aim(point)))
        for index, sign in itertools.product(range(len(point)), (1, -1)):
            if not slopes[:, index].any():
                side = one_side(self._equations, point, index, sign)
                moving = side.slopes[: self._rows] - self._carried[:, index]
                slopes[:, index] = np.nan_to_num(moving, posinf=0, neginf=0)
                stairs = np.nan_to_num(side.stairs[: self._rows], posinf=0)
                rounding = np.maximum(rounding, stairs)
                self._slopes_taken += 1
        return _State(point, drift, slopes, rounding)

    def _newton(self, start: Array, free: Array) -> _State | None:
        state, largest = self._state(start), np.maximum(np.abs(start), _GUESS)
        for _ in range(_MOST_STEPS):
            if state is None or not state.drift.any():
                break
            if (point := self._step(state, free)) is None:
                break
            settled, state = state.rests(_SOLVED), self._state(point) or state
            if state.rests(_SOLVED) and settled:
                break
            # What tends to 0 never gets there, and so never looks small beside itself.
            if clean := self._without_dust(state, free, largest):
                return clean
        return state and (self._without_dust(state, free, largest) or state)

    def _without_dust(self, state: _State, free: Array, sizes: Array) -> _State | None:
        """The point with zeros for what is nearly zero, if it then rests."""
        dust = free & (state.point != 0) & (np.abs(state.point) < _DUST * sizes)
        terms = np.abs(state.slopes * state.point)
        # An entry that is tiny in its units, but holds up a term that is no dust, has to stay.
        beside = terms @ ~dust
        needed = ((terms > _SOLVED * beside[:, None]) & (beside[:, None] > 0)).any(axis=0)
        for zeros in (dust, dust & ~needed):
            point = np.where(zeros, 0, state.point)
            allowed = _SOLVED * (terms @ ~zeros) + state.rounding
            if zeros.any() and np.all(np.abs(self.drift(point)) <= allowed):
                return self._state(point)
        return None

    def _step(self, state: _State, free: Array) -> Array | None:
        """Newton's, with each equation in the size of its own terms, halved until it helps."""
        slopes, step = state.slopes[:, free], np.zeros(len(free))
        # The first pass shows how far the variables move, and so how large the terms get.
        for _ in range(2):
            sizes = np.abs(state.slopes) @ (np.abs(state.point) + np.abs(step)) + abs(state.drift)
            rows = np.where(sizes > 0, sizes, np.abs(slopes).sum(axis=1))
            rows[rows == 0] = 1
            columns = np.linalg.norm(slopes / rows[:, None], axis=0)
            columns[columns == 0] = 1
            scaled = slopes / rows[:, None] / columns
            if not np.isfinite(scaled).all():
                return None
            step[free] = np.linalg.lstsq(scaled, -state.drift / rows, rcond=None)[0] / columns
        off = np.linalg.norm(state.drift / rows)
        for halvings in range(_MOST_HALVINGS):
            point, length = state.point + step / 2**halvings, 0.5**halvings
            if np.linalg.norm(self.drift(point) / rows) < (1 - _TYPED * length) * off:
                return point
        return None
