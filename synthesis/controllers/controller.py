"""The linear controller."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cipherloop_core import exact
from cipherloop_core.arrays import (
    Array,
    as_array,
    as_matrix,
    as_period,
    as_square,
    as_vector,
    frozen,
    optional_matrix,
    require_at_most,
    require_same_period,
    set_fields,
)
from cipherloop_core.errors import InputError
from cipherloop_core.sizes import MAX_CONTROLLER_ORDER, MAX_SIGNALS
from plants import Plant
from plants.foreign import control_system, scipy_system
from plants.realization.model import Matrices

# Beyond this a double no longer tells an integer from its neighbours.
LARGEST_INTEGER = 2**53


@dataclass(frozen=True, eq=False)
class Recipe:
    """The rules by which a continuous controller was sampled, and how to sample it by another.

    `overriding` lists the keys of its file that go before ``sampling``.
    """

    rules: tuple[str, ...]
    resample: Callable[[str], "Controller"]
    overriding: tuple[str, ...] = ()

    def given_to(self, new: "Controller") -> "Controller":
        set_fields(new, recipe=self)
        return new


@dataclass(frozen=True, eq=False, init=False)
class Controller:
    """``x[k+1] = F x[k] + G y[k] + P r[k]``, ``u[k] = H x[k] + J y[k] + Q r[k]``.

    ``u`` goes to the plant as it is: there is no hidden minus sign. `P`, `J` and `Q` default to
    zeros, and a static controller needs only `J`. The matrices are checked, copied and read-only;
    `F` has an integer type if it can.

    Attributes
    ----------
    L
        Anti-windup: ``x[k+1]`` also gets ``L (applied u - wanted u)``. Zeros by default.
    dt
        Sampling period in seconds.
    initial_state
        ``x[0]``; zeros by default.
    original
        The controller that this one was converted from, if it was.
    notes
        How the matrices came from the controller that was given: its form, sampling and delays.
    """

    F: Array
    G: Array
    P: Array
    H: Array
    J: Array
    Q: Array
    dt: float
    name: str
    initial_state: Array
    original: "Controller | None"
    notes: tuple[str, ...]
    L: Array
    # Internal, for diagnoses. A copy may have other matrices, so it does not inherit this.
    recipe: Recipe | None = field(default=None, init=False, repr=False)

    def __init__(
        self,
        *,
        F: ArrayLike = (),
        G: ArrayLike = (),
        H: ArrayLike = (),
        P: ArrayLike | None = None,
        J: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        L: ArrayLike | None = None,
        dt: float,
        name: str = "",
        initial_state: ArrayLike | None = None,
        original: "Controller | None" = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        F = as_square("F", F, MAX_CONTROLLER_ORDER)
        if F.size == 0 and J is None:
            raise InputError("the controller is empty. Give F, G and H, or J alone.")
        order, each_state = len(F), "for each state of F"
        # With no state, only J tells the sizes.
        inputs, outputs = (None, None) if order else np.atleast_2d(as_array("J", J)).shape
        G = as_matrix("G", G, order, outputs, f"a row {each_state}")
        H = as_matrix("H", H, inputs, order, f"a column {each_state}")
        inputs, outputs = len(H), G.shape[1]
        if not (inputs and outputs):
            raise InputError(
                f"{'G' if inputs else 'H'} is empty, so the controller has no "
                f"{'measurement' if inputs else 'output'}. Give its entries."
            )
        references = _count_references(P, Q, order, inputs) or outputs
        require_at_most("the number of signals", max(inputs, outputs, references), MAX_SIGNALS)
        if np.all(np.round(F) == F) and np.all(np.abs(F) < LARGEST_INTEGER):
            F = frozen(F.astype(np.int64))
        start = np.zeros(order) if initial_state is None else initial_state
        set_fields(
            self,
            F=F,
            G=G,
            P=optional_matrix("P", P, order, references, "states of F by references"),
            H=H,
            J=optional_matrix("J", J, inputs, outputs, "rows of H by columns of G"),
            Q=optional_matrix("Q", Q, inputs, references, "rows of H by columns of P"),
            L=optional_matrix("L", L, order, inputs, "states of F by rows of H"),
            dt=as_period(dt),
            name=name,
            initial_state=as_vector("initial_state", start, order, "state of the controller"),
            original=original,
            notes=tuple(notes),
        )

    @property
    def order(self) -> int:
        """Number of states."""
        return len(self.F)

    @property
    def references(self) -> int:
        """Number of entries of ``r``."""
        return self.Q.shape[1]

    @property
    def is_integer(self) -> bool:
        """Whether every entry of `F` is an integer."""
        return self.F.dtype.kind == "i"

    @property
    def is_generic(self) -> bool:
        """Whether `F` is integer, with no poles but delays and integrators."""
        return self.is_integer and integrators(self.F) is not None

    def describe(self) -> str:
        """What was understood, in a line: order, signals, period and the `notes`."""
        inputs, outputs = self.J.shape
        signals = f"from {outputs} y and {self.references} r to {inputs} u"
        notes = [*self.notes, *["with anti-windup"] * bool((self.original or self).L.any())]
        return "; ".join([f"order {self.order}, {signals}, period {self.dt:g} s", *notes])

    def to_control(self) -> Any:
        """As a python-control ``StateSpace`` from the inputs ``y[0].., r[0]..`` to ``u``."""
        counts = {"y": self.J.shape[1], "r": self.references, "u": len(self.H)}
        y, r, u = ([f"{name}[{i}]" for i in range(count)] for name, count in counts.items())
        return control_system(*stacked(self), self.dt, inputs=y + r, outputs=u)

    def to_scipy(self) -> Any:
        """As a discrete ``scipy.signal.StateSpace`` from ``y``, then ``r``, to ``u``."""
        return scipy_system(*stacked(self), self.dt)


def stacked(c: Controller) -> Matrices:
    """As one system from ``y``, then ``r``, to ``u``."""
    return c.F, np.hstack([c.G, c.P]), c.H, np.hstack([c.J, c.Q])


def revised(c: Controller, **changes: Any) -> Controller:
    """A copy that keeps the `recipe`, for changes that leave the feedback as it is."""
    copy = replace(c, **changes)
    return c.recipe.given_to(copy) if c.recipe else copy


def integrators(F: Array) -> int | None:
    """How many poles F has at 1, if all the others are at 0."""
    poles, count = exact.characteristic(F), round(float(np.trace(F)))
    plain = 0 <= count <= len(F) and poles == (exact.Z - 1) ** count * exact.Z ** (len(F) - count)
    return count if plain else None


def understood(plant: Plant, controller: Controller | None) -> list[tuple[str, str]]:
    """A label and a line for the plant, the controller, and its original if it has one."""
    models = {
        "plant": plant,
        "controller": controller,
        "original": controller and controller.original,
    }
    return [(f"{role} {m.name}".strip(), m.describe()) for role, m in models.items() if m]


def require_compatible(plant: Plant, controller: Controller) -> None:
    require_same_period(plant.dt, controller.dt)
    inputs, outputs = controller.J.shape
    if (inputs, outputs) != (plant.inputs, plant.outputs):
        remedy = "Give a controller made for this plant."
        if (controller.order, inputs, outputs) == (0, plant.inputs, plant.order):
            remedy = "For state feedback, let the plant measure its state: make C the identity."
        raise InputError(
            f"the plant has {plant.inputs} input(s) and {plant.outputs} output(s), but the "
            f"controller drives {inputs} (rows of H) and measures {outputs} (columns of G). "
            + remedy
        )
    if np.abs(1 - np.linalg.eigvals(controller.J @ plant.D)).min() < 1e-12:
        raise InputError(
            f"the plant's feedthrough D = {plant.D.tolist()} and the controller's J = "
            f"{controller.J.tolist()} form an algebraic loop with no solution: I - J D is "
            "singular. Change J, or use a strictly proper controller (J = 0)."
        )


def _count_references(P: object, Q: object, order: int, inputs: int) -> int:
    """The number of columns that P or Q shows; 0 if neither does."""
    sizes = [
        as_array(name, value).shape for name, value in (("P", P), ("Q", Q)) if value is not None
    ]
    heights = [height for height, value in ((order, P), (inputs, Q)) if value is not None]
    for shape, height in zip(sizes, heights, strict=True):
        if height and np.prod(shape) >= height:
            return shape[1] if len(shape) == 2 else int(np.prod(shape)) // height
    return 0
