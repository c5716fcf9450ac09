"""The options of `stabilize` and `convert`, and which of them exclude each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

from cipherloop_core.options import Exclusion, Options, declared, option, positive, whole
from cipherloop_core.sizes import MAX_CONTROLLER_ORDER

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from plants import Plant
    from plants.foreign import System
    from synthesis.controllers.controller import Controller

EXCLUSIONS = (
    Exclusion(
        lambda pole_radius: (pole_radius or 1) > 1,
        "the pole radius is {pole_radius:g}. Give a number up to 1.",
    ),
    Exclusion(
        lambda initial_poles, method: initial_poles is not None and method != "paper",
        "initial poles belong to the paper's method. Add --method paper.",
    ),
    Exclusion(
        lambda biproper, fir, method: (biproper or fir) and method != "paper",
        "--biproper and --fir belong to the paper's method. Add --method paper.",
    ),
    Exclusion(
        lambda biproper, strictly_proper, fir, integral: (
            (biproper and strictly_proper) or (fir and integral)
        ),
        "--biproper excludes --strictly-proper, and --fir --integral. Drop one.",
    ),
    Exclusion(
        lambda generic, method: generic and method == "paper",
        "--generic belongs to the search. Drop --method paper.",
    ),
)


@declared
class Search(Options):
    """What a design and a conversion share."""

    EXCLUSIONS = EXCLUSIONS

    plant: Plant | System = option("The model of the plant.", kw_only=False)
    pole_radius: float | None = option(
        "Keep every closed-loop pole within this radius. By default a design takes the fastest "
        "radius at which an ordinary design is still robust. A conversion keeps the original "
        "loop's poles, and by default its added poles lie within `sqrt(max(r, 0.9))`, where `r` "
        "is the original loop's pole radius.",
        default=None,
        table="controller",
        form="R",
        check=positive("the pole radius"),
    )
    max_order: int | None = option(
        "The largest number of controller states.",
        default=None,
        table="controller",
        form="N",
        check=whole(MAX_CONTROLLER_ORDER, label="the maximum order"),
    )
    method: Literal["search", "paper"] = option(
        "Use the search, or the paper's algorithm. The search falls back on the paper's algorithm.",
        default="search",
        table="controller",
        choices=("search", "paper"),
    )
    initial_poles: Sequence[complex] | None = option(
        "The roots of the initial polynomial of the paper's algorithm, such as "
        "`0.3,0.6+0.1j,0.6-0.1j`. That polynomial is gamma in a design and alpha in a conversion.",
        default=None,
        form="ROOTS",
    )
    progress: Callable[[int, int], None] | None = option(
        "Called with (done, total) as the work goes on.", default=None
    )


@declared
class Shaping(Options):
    """Changes to a given controller, which a run can make too."""

    generic: bool = option(
        "Make `F` hold only delays and integrators, which tell a server next to nothing.",
        default=False,
        table="controller",
    )
    anti_windup: bool = option(
        "Choose an anti-windup gain `L` for a controller that has none.",
        default=False,
        table="controller",
    )


@declared
class Designing(Search):
    """The request of `stabilize`."""

    integral: bool = option(
        "Include an exact integrator, which rejects constant disturbances.",
        default=False,
        table="controller",
    )
    strictly_proper: bool = option(
        "Leave a full period for the computation: `u[k]` does not depend on `y[k]`. A plant with "
        "feedthrough always gets such a controller.",
        default=False,
        table="controller",
    )
    biproper: bool = option("In the paper's algorithm, apply its Remark 1.", default=False)
    fir: bool = option("In the paper's algorithm, put every controller pole at 0.", default=False)


@declared
class Converting(Shaping, Search):
    """The request of `convert`."""

    controller: Controller | System = option("A controller that stabilises it.", kw_only=False)
    plant_state: ArrayLike | None = option(
        "Reproduce the original's transient from this state of the plant. By default the plant "
        "starts at rest.",
        default=None,
        form="LIST",
    )
