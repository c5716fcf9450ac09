"""The options of an encrypted loop, grouped as users think of them, and which exclude each other.

`--help` imports this, so the numerical packages are named here only for type checkers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from cipherloop_core.options import (
    Exclusion,
    Options,
    declared,
    option,
    positive,
    true_or_false,
    whole,
)
from cipherloop_core.sizes import MAX_LOOPS, MAX_STEPS
from encrypted_runtime.crypto.parameters import SCHEMES, STREAM
from synthesis.options import Shaping

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cipherloop_core.atomic import PathLike
    from encrypted_runtime.link.remote import Remote
    from plants import NonlinearPlant, Plant
    from plants.foreign import System
    from plants.points import Point
    from synthesis import Controller

EXCLUSIONS = (
    Exclusion(
        lambda distrust_server, monitor, scheme: (
            distrust_server and not monitor and scheme != STREAM
        ),
        "distrust_server needs the monitor: with no controller of its own, the plant side cannot "
        "tell a wrong reply from a right one. Add --monitor or set monitor, use the stream "
        "scheme, or drop the first.",
    ),
    Exclusion(
        lambda hide_state_matrix, scheme, mode, hide_gains: (
            hide_state_matrix and (scheme != "ckks" or mode == "reencrypt" or not hide_gains)
        ),
        'hide_state_matrix needs scheme = "ckks", mode = "recursive" and hidden gains. Set those; '
        "or drop it, as re-encrypting mode with hidden gains hides F anyway.",
    ),
    Exclusion(
        lambda scheme, loops: scheme == STREAM and loops > 1,
        'the stream scheme runs one loop, not {loops}. Use scheme = "ckks" for a fleet, or give '
        "each plant a stream of its own.",
    ),
    Exclusion(
        lambda scheme, hide_gains: scheme == STREAM and not hide_gains,
        'the stream scheme always hides the gains. Drop hide_gains, or use scheme = "ckks".',
    ),
    Exclusion(
        lambda scheme, rekey_every: scheme == STREAM and rekey_every,
        "under the stream scheme u says nothing about any key, so there is none to change. Drop "
        'rekey_every, or use scheme = "ckks".',
    ),
    Exclusion(
        lambda scheme, sensors: sensors is not None and scheme != STREAM,
        "separate sensors need the stream scheme, as in the others they would share the secret "
        "key. Add --scheme stream.",
    ),
    Exclusion(
        lambda initial_state, initial_output: not (initial_state is None or initial_output is None),
        "initial_state and initial_output both say where to start. Keep one.",
    ),
    Exclusion(
        lambda deadline_s, remote: deadline_s and not remote,
        "a deadline by itself is for a real link. Give the server too; or, to simulate a link, "
        "give deadline_s among the keys of network.",
    ),
    Exclusion(
        lambda on_missing, deadline_s: on_missing != "hold" and not deadline_s,
        "on_missing says what to do when the deadline has passed. Give a deadline too; or, to "
        "simulate a link, give on_missing among the keys of network.",
    ),
    Exclusion(
        lambda safe_input, deadline_s, remote: safe_input is not None and not deadline_s,
        "safe_input is for a link with a deadline, on which no input comes. Give a deadline too.",
    ),
    Exclusion(
        lambda delays_file, remote: delays_file and not remote,
        "delays_file records a real link. Give the server too.",
    ),
    Exclusion(
        lambda attack, deadline_s: attack and deadline_s,
        "an attack is simulated one step at a time. Drop the deadline, and simulate the network.",
    ),
)


class _Group(Options):
    EXCLUSIONS: ClassVar[Sequence[Exclusion]] = EXCLUSIONS


@declared
class Encryption(_Group):
    """What is hidden, how exactly the loop runs, and how far the server is trusted."""

    tolerance: float | None = option(
        "The largest difference allowed between the encrypted loop's `u` and the unencrypted "
        "loop's. All encryption parameters follow from it. By default it is 0.1% of the input's "
        "range, or in a simulation of its peak; there the default also aims to keep `y` within "
        "0.5% of the reference.",
        default=None,
        table="encryption",
        form="T",
        check=positive(),
    )
    scheme: Literal["ckks", "bfv", "stream"] = option(
        "The encryption scheme. CKKS is faster than BFV. The stream scheme is faster still, sends "
        "a few hundred bytes a step, and verifies each reply, but has no published proof.",
        default="ckks",
        table="encryption",
        choices=(*SCHEMES, STREAM),
    )
    mode: Literal["recursive", "reencrypt"] = option(
        "Where the controller's memory is kept. Recursive mode needs an integer `F`, and shows it "
        "to the server. Re-encrypting mode takes any linear controller, and sends `u` back.",
        default="recursive",
        table="encryption",
        choices=("recursive", "reencrypt"),
    )
    hide_gains: bool = option(
        "Encrypt the controller's gains as well as its signals.",
        default=True,
        table="encryption",
        check=true_or_false,
    )
    hide_state_matrix: bool = option(
        "Encrypt `F` too, in recursive mode. A step then costs several times as much.",
        default=False,
        table="encryption",
        check=true_or_false,
    )
    monitor: bool = option(
        "Keep the gains on the plant side, and check each reply against them. Without the monitor "
        "the plant side checks only ranges. The stream scheme needs none, and ignores this.",
        default=True,
        table="encryption",
        check=true_or_false,
    )
    distrust_server: bool = option(
        "Hold the tolerance whatever the server does, or stop before the input is applied.",
        default=False,
        table="encryption",
        check=true_or_false,
    )
    input_quantum: ArrayLike | None = option(
        "Round the encrypted loop's `u` to multiples of this. The bound counts the rounding.",
        default=None,
        table="encryption",
        form="LIST",
    )

    @property
    def is_stream(self) -> bool:
        return self.scheme == STREAM

    @property
    def keeps_gains(self) -> bool:
        """Whether the plant side needs them to check the replies."""
        return self.monitor and not self.is_stream


@declared
class Actuation(_Group):
    """The actuator's limits, and the point from which signals are counted."""

    input_min: ArrayLike | None = option(
        "The actuator's lower limit.", default=None, table="plant", form="LIST"
    )
    input_max: ArrayLike | None = option(
        "The actuator's upper limit.", default=None, table="plant", form="LIST"
    )
    input_saturation: ArrayLike | None = option(
        "Both limits at once, as plus or minus this.", default=None, table="plant", form="LIST"
    )
    input_rate_limit: ArrayLike | None = option(
        "The largest change of `u` in a second.", default=None, table="plant", form="LIST"
    )
    operating_point: Point | None = option(
        "The `u` and `y` at which the model was taken, and if need be its `x` and `r`. Limits, "
        "references, measurements and results are then absolute.",
        default=None,
        table="plant",
        form="u=U,y=Y",
    )


@declared
class Deadline(_Group):
    """How long the actuator waits for each input, and what it does without one."""

    deadline_s: float | None = option(
        "This long after each sample, apply the newest input that has arrived. On a simulated "
        "network it is half a period by default. On a real link, giving it keeps the loop to its "
        "period however slow the link is; without it each step waits for its own input.",
        default=None,
        table="network",
        form="SECONDS",
        flag="--deadline",
        check=positive("the deadline"),
    )
    on_missing: Literal["hold", "zero"] = option(
        "At a step that brings no new input, hold the last one, or apply zero.",
        default="hold",
        table="network",
        choices=("hold", "zero"),
    )


@declared
class Fallback(_Group):
    safe_input: ArrayLike | Literal["hold"] | None = option(
        "The input to apply after a fault, or `hold` to keep the last one. `provision` stores "
        "it. If none is given or stored, it is the operating point's input, or the nearest input "
        "within the limits.",
        default=None,
        form="LIST|hold",
    )


@declared
class Pacing(Fallback, Deadline):
    """A real link that the plant does not wait for."""


@declared
class Tracing(Pacing):
    """The request of a provisioned plant side."""

    delays_file: PathLike | None = option(
        "Write each step's delay over the real link here, as a trace that `network` can replay.",
        default=None,
    )


@declared
class Networked(_Group):
    network: Mapping[str, Any] | None = option(
        "The network between the plant and the server, with the keys of a scenario's `[network]`. "
        "It is simulated, unless a real link takes its place, and the loop must be stable on it.",
        default=None,
    )


@declared
class Running(Pacing):
    """How many loops run, where, and under how many keys. A provisioned loop has no such choice."""

    loops: int = option(
        "Run this many plants under the one controller, in the same ciphertexts.",
        default=1,
        table="run",
        check=whole(MAX_LOOPS),
    )
    rekey_every: int | None = option(
        "Change the secret key after this many steps.",
        default=None,
        table="encryption",
        form="STEPS",
        check=whole(2**53),
    )
    remote: Remote | None = option("Run the controller on this server.", default=None)


@declared
class Scene(Networked, Running, Actuation):
    """What a simulation puts the loop through."""

    steps: int = option(
        "The number of sampling periods to run.", table="run", in_file=1000, check=whole(MAX_STEPS)
    )
    reference: ArrayLike | Mapping[float, ArrayLike] | None = option(
        "The reference, which is at rest by default. Give a constant; an array with a row a step, "
        "whose last row is held; or the times in seconds at which it changes, with its new values.",
        default=None,
        table="run",
    )
    initial_state: ArrayLike | None = option(
        "The plant's state at step 0, which is at rest by default. It counts from the operating "
        "point, unless that has an `x`.",
        default=None,
        table="plant",
    )
    initial_output: ArrayLike | None = option(
        "Start at rest with this absolute `y`, instead of in `initial_state`.",
        default=None,
        table="plant",
    )
    initial_spread: ArrayLike | None = option(
        "Give each loop a uniform random offset of up to this much in each state.",
        default=None,
        table="plant",
    )
    input_disturbance: ArrayLike | Mapping[float, ArrayLike] = option(
        "A load that adds to `u` after the limits. It takes the same forms as `reference`.",
        default=0.0,
        table="plant",
    )
    sensor_noise: ArrayLike | None = option(
        "The standard deviation of Gaussian noise on the measurement. The record holds the true "
        "output.",
        default=None,
        table="plant",
    )
    sensor_quantum: ArrayLike | None = option(
        "Round the measurement, after its noise, to multiples of this.", default=None, table="plant"
    )
    seed: int = option(
        "The seed of the offsets, the noise and the network's draws. Keys are never seeded.",
        default=0,
        table="run",
        check=whole(2**53, 0),
    )
    realtime: bool = option(
        "Pace the loop at the sampling period, and count missed deadlines.",
        default=False,
        table="run",
    )


@declared
class GivenLoop(_Group):
    """What every entry point takes first."""

    plant: Plant | NonlinearPlant | System = option("The model of the plant.", kw_only=False)
    controller: Controller | System = option("The controller to encrypt.", kw_only=False)


@declared
class WithinRanges(Networked, Shaping, Actuation, Encryption, GivenLoop):
    """A loop outside the simulation, which is planned for the ranges of its signals."""

    output_range: ArrayLike = option(
        "How far each measurement gets from the operating point.", form="LIST"
    )
    input_range: ArrayLike = option(
        "How far each input gets from the operating point. With limits, room is added for what "
        "the controller asks for beyond them.",
        form="LIST",
    )
    reference_range: ArrayLike = option(
        "How far each reference gets from the operating point. A reference whose range is 0 is "
        "not sent at all.",
        default=0.0,
        form="LIST",
    )


@declared
class Stepping(Running, Tracing, WithinRanges):
    """The request of `EncryptedController`."""


@declared
class Provisioning(Fallback, WithinRanges):
    """The request of `provision`."""

    folder: PathLike = option("The folder that gets `plant/` and `server/`.", kw_only=False)
    sensors: str | Sequence[Sequence[int]] | None = option(
        "Give each sensor and the actuator a folder of its own, in place of `plant/`. This groups "
        "the outputs, counted from 1, with `;` between sensors, as in `1;2,3`.",
        default=None,
        form="GROUPS",
    )
    monitor: bool = False
    # With no mode, the first that suits the controller is taken.
    mode: Literal["recursive", "reencrypt"] | None = None  # type: ignore[assignment]
