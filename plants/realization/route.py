"""The one route from a given model to sampled matrices: realise, sample, check, and say so."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cipherloop_core import exact
from cipherloop_core.arrays import Array, require_at_most
from cipherloop_core.errors import InfeasibleError, InputError
from cipherloop_core.sizes import MAX_MAGNITUDE, MAX_ORDER
from plants.realization import check, rounding
from plants.realization.check import Mismatch
from plants.realization.delays import describe_delays, separations, spread
from plants.realization.entries import from_matrices, from_polynomials, require_proper
from plants.realization.forms import balanced, cascade, observer_form, side_by_side
from plants.realization.model import (
    EPSILON,
    ZERO,
    Entries,
    Entry,
    Matrices,
    Model,
    Plane,
    roots_of,
    values,
)
from plants.realization.sampling import RULE_NAMES, Delayed, sample
from plants.realization.shared_poles import refitted, sharing_poles

# No entry of the response may differ from the given one by more than this share of itself.
TOLERANCE = 1e-6
# A realisation that is this good is taken at once. A shorter one is preferred up to the second,
# which leaves room for the frequencies between those that are checked.
_AS_GOOD_AS_ANY, _GOOD = 3e-10, TOLERANCE / 3
# As a last resort, differences this far under an entry's peak are excused: doubles hold no more.
_FLOOR = 1e-14
# The share by which a response may be off where nothing fixes it.
_UNFIXED = 1e6
# Sampling may move a response as far as this many roundings of the given matrices would.
_ROUNDINGS = 4
# States times entries: beyond this the least-squares correction would take many seconds.
_MOST_REFITTED = 2000


@dataclass(frozen=True, eq=False)
class Realization:
    """Sampled matrices; phrases that say what was done; and the system that was sampled."""

    matrices: Matrices
    notes: tuple[str, ...]
    unsampled: Delayed


@dataclass(frozen=True, eq=False)
class _Candidate:
    system: Delayed
    notes: list[str] = field(default_factory=list)
    # It rests on a guess at what rounding hid, so it may differ by as much as rounding explains.
    guessed: bool = False

    @property
    def order(self) -> int:
        return len(self.system.matrices[0])


def realize(model: Model, plane: Plane, delays: Array, rule: str, role: str) -> Realization:
    """`delays` is in samples, with a row an output. `role` is "plant" or "controller"."""
    if not (plane.continuous and rule == "zoh") and np.any(delays % 1):
        remedy = 'use sampling = "zoh"' if plane.continuous else "give the continuous model"
        raise InputError(
            f"the delay is {delays[delays % 1 > 0][0]:g} samples of {plane.period_s:g} s, and a "
            f"part of a sample needs a continuous model under a hold. Round it, or {remedy}."
        )
    try:
        with np.errstate(all="ignore"):
            if isinstance(model, tuple):
                matrices, chosen = _of_matrices(model, plane, delays, rule, role)
            else:
                matrices, chosen = _of_entries(model, plane, delays, rule, role)
    except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
        raise _refusal(Mismatch(np.inf), plane, delays, role) from None
    notes = [f"continuous, sampled by {RULE_NAMES[rule]}" if plane.continuous else "discrete"]
    notes += [*describe_delays(delays, plane.period_s), *chosen.notes]
    return Realization(matrices, tuple(notes), chosen.system)


def _of_matrices(
    given: Matrices, plane: Plane, delays: Array, rule: str, role: str
) -> tuple[Matrices, _Candidate]:
    """The states stay the user's own, unless the delays do not allow it."""
    after = delays[:, 0] - delays[:, 0].min()
    before = delays[0] - after[0]
    if not np.allclose(after[:, None] + before, delays, rtol=0, atol=1e-9):
        matrices, chosen = _of_entries(from_matrices(given), plane, delays, rule, role)
        chosen.notes.append("realised anew for its delays, so the states are not the given ones")
        return matrices, chosen
    system = Delayed(given, np.arange(len(before)), before, after)
    if not (plane.continuous or delays.any()):
        return given, _Candidate(system)
    matrices, rest = sample(system, plane, rule)
    if given[0].size and any(part.any() for part in rest):
        poles = check.resolved_poles(given[0]) if plane.continuous else np.zeros(0)
        angles = check.band(poles, check.slowest_rate(poles, plane), plane)
        z = np.exp(1j * angles)
        wanted = check.response(matrices, z)
        blur = EPSILON * check.change(given, given, plane.points(angles), worst=True)
        excused = _ROUNDINGS * blur + _FLOOR * np.abs(wanted).max(axis=0)
        found = check.mismatch(wanted, check.change(matrices, rest, z), excused, angles)
        if not found.share <= TOLERANCE:
            raise _refusal(found, plane, delays, role)
    return matrices, _Candidate(system)


def _of_entries(
    given: Entries, plane: Plane, delays: Array, rule: str, role: str
) -> tuple[Matrices, _Candidate]:
    single = delays.size == 1
    given = [[rounding.without_trailing_dust(entry, plane) for entry in row] for row in given]
    if not single:
        given = [[rounding.without_unseen_integrators(e, plane) for e in row] for row in given]
    dusted = [[rounding.without_dust(e, plane, not single) for e in row] for row in given]
    for entry in (entry for row in dusted for entry in row):
        require_proper(entry)
    # An entry that is all dust counts as zero, and so does an improper one's dust.
    given = [
        [
            new if new is ZERO or len(old.zeros) > len(old.poles) else old
            for old, new in zip(*rows, strict=True)
        ]
        for rows in zip(given, dusted, strict=True)
    ]
    tidy = [[rounding.with_exact_integrators(entry, plane) for entry in row] for row in dusted]
    poles = roots_of(tidy, "poles")
    slowest = check.slowest_rate(np.append(poles, roots_of(tidy, "zeros")), plane)
    angles = check.band(poles, slowest, plane)
    z = np.exp(1j * angles)
    wanted, blur = None, _blur(given, plane.points(angles))
    # A residue is no surer than the response near its pole, and it shows at all frequencies.
    blur = np.maximum(blur, blur[np.searchsorted(angles, 10 * slowest)])
    # One entry's slow root must not hold another to frequencies that its coefficients do not fix.
    own = [[_own_start(entry, plane) for entry in row] for row in tidy]
    blur[(angles[:, None, None] < own) & (blur >= rounding.MOST_BLUR)] = _UNFIXED

    tried: list[tuple[_Candidate, Matrices, float, Mismatch]] = []
    failure: InputError | None = None
    for candidate in _candidates(given, dusted, tidy, plane, slowest, delays, role):
        if any(c.order < candidate.order and error <= _GOOD for c, _, error, _ in tried):
            break
        try:
            require_at_most("the order", candidate.order, MAX_ORDER)
            if not all(np.all(np.abs(m) < MAX_MAGNITUDE**3) for m in candidate.system.matrices):
                continue
            matrices = sample(candidate.system, plane, rule)[0]
        except InputError as error:
            failure = failure or error
            continue
        if wanted is None:
            wanted = check.given_response(given, delays, plane, rule, z)
        got = _response(candidate, matrices, plane, delays, z)
        excused = candidate.guessed * blur * np.abs(wanted)
        strict, lenient = (
            check.mismatch(wanted, got - wanted, excused + floor, angles)
            for floor in (0, _FLOOR * np.abs(wanted).max(axis=0))
        )
        plain = check.mismatch(wanted, got - wanted, _FLOOR * np.abs(wanted).max(axis=0), angles)
        if plain.share > TOLERANCE:
            said = f"its rounded coefficients fix the response only to {plain.share:.0e}"
            candidate = replace(candidate, notes=[*candidate.notes, said])
        tried.append((candidate, matrices, strict.share, lenient))
        if strict.share <= _AS_GOOD_AS_ANY:
            break
    if not tried:
        raise failure or _refusal(Mismatch(np.inf), plane, delays, role)

    def rank(attempt: tuple[_Candidate, Matrices, float, Mismatch]) -> tuple[bool, int, bool, int]:
        candidate, _, error, lenient = attempt
        unstable = ~rounding.is_stable(np.linalg.eigvals(candidate.system.matrices[0]), plane)
        return lenient.share > TOLERANCE, int(unstable.sum()), error > _GOOD, candidate.order

    # The earlier of two candidates has the more usual states, so a later one must be much better.
    best = min(map(rank, tried))
    equals = [attempt for attempt in tried if rank(attempt) == best]
    enough = 10 * min(error for _, _, error, _ in equals)
    chosen, matrices, _, found = next(attempt for attempt in equals if attempt[2] <= enough)
    if found.share > TOLERANCE:
        raise _refusal(found, plane, delays, role)
    return matrices, chosen


def _candidates(
    given: Entries,
    dusted: Entries,
    tidy: Entries,
    plane: Plane,
    slowest: float,
    delays: Array,
    role: str,
) -> Iterator[_Candidate]:
    """Realisations to try: the shortest first, and last those that guess at nothing."""
    single = delays.size == 1
    # A controller's stable states may have a stored initial value, so only those of a plant go.
    cancel = partial(rounding.cancelled, plane=plane, slowest=slowest)
    pairs = [[cancel(e, stable_too=role == "plant" or not single) for e in row] for row in tidy]
    short = [[entry if entry.gain or single else ZERO for entry, _ in row] for row in pairs]
    gone = np.unique(np.concatenate([common for row in pairs for _, common in row]))
    if not single:
        left = roots_of(short, "poles")
        near = np.abs(gone[:, None] - left) <= 1e-3 * rounding.reach(left, plane, slowest)
        gone = gone[~near.any(axis=1)]
    unstable = gone[~rounding.is_stable(gone, plane) if single else plane.decay(gone) < -slowest]
    if role == "plant" and unstable.size:
        raise InfeasibleError(
            f"the plant cannot be stabilised: num and den share the unstable root "
            f"{plane.name(unstable[0])}, an unstable pole-zero cancellation. If that mode is not "
            "in the real plant, divide it out of both."
        )
    notes = [f"the common root {plane.name(root)} cancelled" for root in gone]
    splits = list(separations(delays))

    def chains(entries: Entries, notes: list[str], guessed: bool) -> Iterator[_Candidate]:
        wide, source, before = spread(entries, delays, splits[0])
        for slow_first in (True, False):
            parts = [[cascade(entry, plane, slow_first) for entry in row] for row in wide]
            yield _Candidate(
                Delayed(side_by_side(parts), source, before, splits[0]), notes, guessed
            )

    if single:
        for entries, said in ((short if gone.size else dusted, notes), (given, [])):
            guessed, form = entries[0][0] is not given[0][0], observer_form(entries[0][0])
            if np.isfinite(form[0]).all():
                form = balanced(*form) if plane.continuous else form
                system = Delayed(form, np.zeros(1, int), delays[0], splits[0])
                yield _Candidate(system, said, guessed)
            yield from chains(entries, [*said, _CHAIN], guessed)
        return
    shared, total = [], len(roots_of(short, "poles"))
    for after in splits:
        wide, source, before = spread(short, delays, after)
        loose = partial(_blur, [[row[j] for j in source] for row in given])
        for blur in (loose, lambda points: np.zeros((len(points), 1, 1))):
            with suppress(np.linalg.LinAlgError):
                matrices = sharing_poles(wide, plane, slowest, blur)
                shared.append(_Candidate(Delayed(matrices, source, before, after), notes, True))
    for candidate in sorted((c for c in shared if c.order < total), key=lambda c: c.order):
        yield candidate
        system, wide = candidate.system, spread(dusted, delays, candidate.system.after)[0]
        if len(wide[0]) == len(system.source) and candidate.order * delays.size <= _MOST_REFITTED:
            points = plane.points(check.band(roots_of(short, "poles"), slowest, plane))
            better = refitted(system.matrices, values(wide, points), _blur(wide, points), points)
            yield replace(candidate, system=replace(system, matrices=better))
    yield from chains(short, notes, True)
    yield from chains(given, [], False)


_CHAIN = "realised as a chain of sections, as the observer form would lose digits"


def _own_start(entry: Entry, plane: Plane) -> float:
    """Where this entry's band starts. Below its slowest root, integrators are all that it shows."""
    start = check.slowest_rate(np.append(entry.poles, entry.zeros), plane)
    return start * (10 if np.any(entry.poles == plane.origin) else 1)


def _blur(entries: Entries, points: Array) -> Array:
    rows = [[rounding.blur(entry, points) for entry in row] for row in entries]
    return np.array(rows).transpose(2, 0, 1)


def _response(
    candidate: _Candidate, matrices: Matrices, plane: Plane, delays: Array, z: Array
) -> Array:
    """A discrete observer form is judged exactly: it may be right though doubles cannot show it."""
    if plane.continuous or delays.size > 1 or _CHAIN in candidate.notes:
        return check.response(matrices, z)
    A, B, _, D = candidate.system.matrices
    denominator = exact.polynomial([1, *-A[:, :1].ravel()])
    numerator = exact.polynomial(B.ravel()) + denominator * exact.rational(D.item())
    return check.given_response([[from_polynomials(numerator, denominator)]], delays, plane, "", z)


def _refusal(found: Mismatch, plane: Plane, delays: Array, role: str) -> InputError:
    entry = f" from input {found.input + 1} to output {found.output + 1}" * (delays.size > 1)
    how = "cannot be computed"
    if found.share < 1e100:
        hertz = found.angle / (2 * np.pi * plane.period_s)
        how = f"would be off by {found.share:.1e} of itself at {hertz:.3g} Hz"
    return InputError(
        f"doubles cannot hold this {role} at dt = {plane.period_s:g} s: its response{entry} {how}, "
        f"and the limit is {TOLERANCE:g}. Sample more slowly, leave out dynamics far from the "
        "bandwidth, or give it in another form, such as zeros and poles."
    )
