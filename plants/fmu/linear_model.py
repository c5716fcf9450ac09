"""Find where an FMU rests, and its linear model there."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from cipherloop_core.arrays import Array, set_fields
from cipherloop_core.errors import InputError
from cipherloop_core.sizes import MAX_ORDER
from plants.building import state_space
from plants.equations import shown
from plants.fmu.messages import Setup
from plants.fmu.probing import SEARCH_CALLS, FmuEquations, NoRestError, Probe, states_that_matter
from plants.fmu.process import FmuError
from plants.fmu.step_check import AGREES, Mismatch, step_mismatch
from plants.fmu.variables import plain_name
from plants.linear import Plant
from plants.linearizing import linearized
from plants.realization.model import Matrices
from plants.resting import resting_point

AS_ACTUAL = "Give it as [actual_plant], with a linear model of your own as [plant]"
# A model that is further than this from the FMU's small step is not the FMU's.
_USABLE = 0.1
_MOST_NAMES = 12


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`setup` keeps the states of `plant`. `start` is where the FMU's start values put them.

    If an output depends on the input, `plant` has the last input as further states: the sensor is
    read before the new input is applied. They count from the input at rest, so `point` has 0 there.
    """

    setup: Setup
    plant: Plant
    point: dict[str, Array]
    start: Array


def linear_model(
    setup: Setup, start: Array, given: Mapping[str, Array], labels: Mapping[str, Any]
) -> LinearModel:
    """`start` is the state and the input at the start values; `given` has any of x, u and y."""
    if not setup.states:
        raise InputError(
            "this FMU can only be stepped: it shows no continuous states, so it has no linear "
            f"model to design for. {AS_ACTUAL}, or export it for model exchange."
        )
    if len(setup.states) > MAX_ORDER:
        raise InputError(
            f"it has {len(setup.states)} states, above the limit of {MAX_ORDER}. {AS_ACTUAL}."
        )
    with closing(Probe(setup)) as probe:
        kept, point, doubts = _kept_at_rest(probe, start, given)
        setup, equations = replace(setup, kept=kept), probe.part(kept, start)
        x, u = np.split(point, [len(kept)])
        y = equations.require(point)[len(kept) :]
        tried: list[tuple[Mismatch, Plant, list[str]]] = []
        for matrices, notes in _slopes(equations, point):
            plant = _sampled(matrices, setup, labels)
            tried.append((step_mismatch(setup, plant, x, u, y), plant, notes))
            if tried[-1][0].share <= AGREES:
                break
    mismatch, plant, notes = min(tried, key=lambda each: each[0].share)
    where = f"{equations.place(point)}, y = {shown(y)}"
    if not mismatch.share <= _USABLE:
        raise InputError(_refusal(mismatch, where))
    agreement = f"a small step on the FMU agrees within {max(mismatch.share, 1e-4):.2%}"
    if mismatch.drift:
        doubts.append(f"it does not stay there, as y moves by {mismatch.drift:.3g} on its own")
    told = (*_state_notes(setup), f"linearised at {where}", *doubts, *notes, agreement)
    set_fields(plant, notes=(*told, *plant.notes))
    x = np.append(x, np.zeros(plant.added_states))
    return LinearModel(setup, plant, {"x": x, "u": u, "y": y}, start[list(kept)])


def _kept_at_rest(
    probe: Probe, start: Array, given: Mapping[str, Array]
) -> tuple[tuple[int, ...], Array, list[str]]:
    """The states that matter, the point of rest in them, and notes on it.

    A state may matter only near that point, as one behind an overflow does. It is then taken in,
    and the point is searched for again.
    """
    setup, kept, point, doubts = probe.setup, tuple[int, ...](), start, list[str]()
    nominals = np.array([each.nominal for each in (*setup.states, *setup.inputs)])
    whole, is_exact = start, False
    while True:
        more = tuple(sorted(states_that_matter(probe.equations(), whole, nominals) | set(kept)))
        if not more:
            raise InputError(
                "this FMU can only be stepped: none of its outputs follows the states that it "
                f"shows. {AS_ACTUAL}."
            )
        if more == kept and is_exact:
            return kept, point, doubts
        own = dict(given)
        if len(own.get("x", ())) == len(setup.states):
            own["x"] = own["x"][list(more)]
        # The user's x may be of states that are yet to be taken in.
        if not (is_exact := more == kept or len(own.get("x", more)) == len(more)):
            del own["x"]
        kept, (point, doubts) = more, _rest(probe, more, start, own)
        whole = probe.part(kept, start).whole(point)


def _rest(
    probe: Probe, kept: Sequence[int], start: Array, given: Mapping[str, Array]
) -> tuple[Array, list[str]]:
    def search(known: Mapping[str, Array]) -> tuple[Array, list[str]]:
        try:
            return resting_point(probe.part(kept, start, SEARCH_CALLS), known, True, near)
        except InputError as error:
            raise NoRestError(str(error)) from None

    equations = probe.part(kept, start)
    near = start[equations.columns]
    if given:
        return search(given)
    with suppress(NoRestError):
        return search({"u": near[len(kept) :]})
    # An integrator rests at any level, but under only one input.
    with suppress(InputError):
        return search({"y": equations.require(near)[len(kept) :]})
    raise NoRestError(
        "no point of rest was found with its inputs at their start values, u = "
        f"{shown(near[len(kept) :])}. Give the operating point, such as the y to work at."
    )


def _slopes(equations: FmuEquations, point: Array) -> Iterator[tuple[Matrices, list[str]]]:
    """First the FMU's own, if it has any."""
    n, notes = equations.states, ["slopes by differences"]
    if equations.probe.setup.directional:
        notes = ["slopes by differences, as its directional derivatives do not fit its small step"]
        with suppress(FmuError):
            own = equations.own_slopes(point)
            # At the edge of a limit it may give the slope of the side on which nothing moves.
            if np.isfinite(own).all() and own[:, n:].any(axis=0).all():
                matrices = own[:n, :n], own[:n, n:], own[n:, :n], own[n:, n:]
                yield matrices, ["slopes by its directional derivatives"]
    matrices, kinks = linearized(equations, point)
    yield matrices, [*notes, *kinks]


def _sampled(matrices: Matrices, setup: Setup, labels: Mapping[str, Any]) -> Plant:
    A, B, C, D = matrices
    plant = state_space(A, B, C, dt=setup.period_s, continuous=True, **labels)
    if not D.any():
        return plant
    held = np.eye(B.shape[1])
    plant = replace(
        plant,
        A=block_diag(plant.A, 0 * held),
        B=np.vstack([plant.B, held]),
        C=np.hstack([plant.C, D]),
        notes=(*plant.notes, "y is read before u changes, so the last u is a further state"),
    )
    set_fields(plant, added_states=len(held))
    return plant


def _state_notes(setup: Setup) -> list[str]:
    def listed(indices: list[int]) -> str:
        names = [plain_name(setup.states[i].name)[:60] for i in indices[:_MOST_NAMES]]
        return ", ".join(names + ["..."] * (len(indices) > _MOST_NAMES))

    left = [i for i in range(len(setup.states)) if i not in setup.kept]
    note = f"x is {listed(list(setup.kept))}"
    return [note, f"no output depends on {listed(left)}, which is left out"][: 1 + bool(left)]


def _refusal(mismatch: Mismatch, where: str) -> str:
    if np.isfinite(mismatch.share):
        seen = (
            f"after a small step in {mismatch.input} the FMU is {mismatch.share:.0%} away from its "
            f"linear model at {where}. It may hold a delay, a sampled part or friction"
        )
    elif mismatch.failure:
        seen = f"a small step at {where} could not be simulated: {mismatch.failure}"
    else:
        seen = f"no input moves any output at {where}"
    return f"{seen}. Choose another operating point. Or {AS_ACTUAL[0].lower()}{AS_ACTUAL[1:]}."
