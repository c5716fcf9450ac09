"""The options of `simulate` that only Python can give."""

from collections.abc import Callable, Mapping
from typing import Any

from cipherloop_core.atomic import PathLike
from cipherloop_core.options import declared, option
from encrypted_runtime.options import Encryption, GivenLoop, Scene
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.simulation.attacks import Reply
from plants import NonlinearPlant, Plant
from plants.foreign import System
from synthesis.options import Shaping


@declared
class Conduct(Scene):
    """A scene, and how its run is watched or upset."""

    actual_plant: Plant | NonlinearPlant | System | None = option(
        "Simulate this plant, while `plant` stays the model that the controller was made for.",
        default=None,
    )
    attack: Mapping[str, Any] | Callable[[float, Reply], Reply] | None = option(
        "Simulate a dishonest server. Give a mapping with its `kind` (bias, scale or replay), "
        "`size` and `time`; or a function from the time in seconds and a `Reply` to a reply.",
        default=None,
    )
    record_states: bool = option("Also record the plant's state.", default=False)
    trajectory_file: PathLike | None = option(
        "Write the CSV here as the run goes, so that memory does not grow. Past 8,192 steps the "
        "result's trajectories are then an outline for plots, with each signal's extremes.",
        default=None,
    )
    progress: Callable[[int, int], None] | None = option(
        "Called with (done, total) as the work goes on.", default=None
    )
    planning_progress: Callable[[int, int], None] | None = option(
        "Called in the same way during the rehearsals that precede the run.", default=None
    )
    on_start: Callable[[Plan], None] | None = option(
        "Called with the plan, just before the first step.", default=None
    )


@declared
class Simulating(Conduct, Shaping, Encryption, GivenLoop):
    """The request of `simulate`."""
