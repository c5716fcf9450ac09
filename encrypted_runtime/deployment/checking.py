"""One session of a separate actuator: from each reply to an input that is right, and in time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cipherloop_core.arrays import Array
from encrypted_runtime.deployment.timeliness import Timeliness
from encrypted_runtime.link.party import SessionEnded
from encrypted_runtime.loop.conditions import rounded
from encrypted_runtime.network.channel import seconds_text
from encrypted_runtime.planning.fixed_point import result_limits
from encrypted_runtime.plant_side.channels import Channels, actuator_channels
from encrypted_runtime.plant_side.provisioned_folder import PlantSide, StreamProvision
from encrypted_runtime.plant_side.ranges import RangeError, beyond_range
from encrypted_runtime.stream.actuator import Actuator, BeyondRangeError, RefusalError
from encrypted_runtime.stream.clock import STAMP_BYTES, Stamp, beacon
from encrypted_runtime.stream.ring import cut
from encrypted_runtime.stream.sensor import Sensor


class Input(NamedTuple):
    """`u` is a column of deviations, within the limits. Its sample is at most `age_s` old."""

    step: int
    u: Array
    age_s: float


class Checking:
    """Its methods raise `RefusalError`, or `SessionEnded` for a fault that is not a lie.

    If the actuator feeds channels too, it has its `own` sensor, and `records` gathers what that has
    to send. `given` is the input that the plant has.
    """

    def __init__(self, side: PlantSide, given: Array, most_age_s: float, times: Timeliness) -> None:
        program, self._terminals, provision, _ = side
        assert isinstance(provision, StreamProvision)
        self._program, self._most_age_s, self._times = program, most_age_s, times
        self._most, self._taps = result_limits(program), provision.actuator.shape.taps
        self.actuator, self._given = Actuator(provision.actuator, self._most), given
        self.invitations = self.actuator.invitations[: -1 if provision.sensor else None]
        offered = self.actuator.offer, self.actuator.invitations[-1]
        self.own, self.records = (
            Sensor(provision.sensor, *offered) if provision.sensor else None,
            list[bytes](),
        )
        references = len(self._terminals.rest.r)
        self._channels = Channels.of(program, references, actuator_channels(program, references))
        self._cuts = len(self._channels.names) - program.layout.rows * program.ports.echo
        self.first_step: int | None = None

    def begin(self, products: bytes, answers: Sequence[bytes]) -> None:
        self.actuator.begin([*answers, *([self.own.answer] if self.own else [])], products)
        self._keys = self.actuator.session_keys[: len(self.invitations)]
        # The first real step no longer sees this record, so it need not wait for the start.
        self._feed(0 * self._given, np.zeros(len(self._most)))

    def beacons(self, now_s: float) -> list[bytes]:
        return [beacon(key, now_s) for key in self._keys]

    def take(self, reply: bytes, now_s: float) -> Input | None:
        """None for the first `taps` replies, which only set the controller's state."""
        position, size = self.actuator.position, STAMP_BYTES * len(self._keys)
        opened = zip(self._keys, cut(reply[-size:], STAMP_BYTES), strict=False)
        stamps = [stamp for key, data in opened if (stamp := Stamp.opened(key, position, data))]
        if len(stamps) != len(self._keys):
            raise RefusalError
        if self.first_step is None:
            self._start(stamps)
        assert self.first_step is not None
        step = self.first_step + max(position - self._taps, 0)
        if any(stamp.step != step for stamp in stamps):
            raise RefusalError
        if position < self._taps:
            self.actuator.pass_over(reply[:-size], self._at_rest)
            return None
        try:
            results = (
                np.array(self.actuator.accept(reply[:-size]), float) / self._program.scales.result
            )
            age_s = now_s - min(stamp.bound_s for stamp in stamps)
            if not age_s <= self._most_age_s:
                raise SessionEnded(
                    f"the input came {seconds_text(age_s)} after its sample, and the timeout is "
                    f"{self._most_age_s:g} s"
                )
            self._times.follow(stamps)
            return Input(step, self._applied(results), age_s)
        except BeyondRangeError as error:
            raise SessionEnded(beyond_range(self._program, error.args[0])) from None

    def prepare(self) -> None:
        self.actuator.prepare()
        if self.own:
            self.own.prepare()

    def _start(self, stamps: list[Stamp]) -> None:
        self.first_step = stamps[0].step
        if len({stamp.step for stamp in stamps}) > 1:
            # Each sensor starts at the step that the server names.
            raise RefusalError
        self._times.begin(stamps)
        u, scale = self._given[:, 0] * bool(self.first_step), self._program.scales.result
        most = np.array(self._most, float) / scale
        results = np.clip(np.linalg.lstsq(self._program.ports.output, u)[0], -most, most)
        self._at_rest = [int(each * scale) for each in results.tolist()]
        for _ in range(self._taps):
            self._feed(0 * self._given, results)

    def _applied(self, results: Array) -> Array:
        program, limits, rest = (
            self._program,
            self._terminals.limits,
            self._terminals.rest.u[:, None],
        )
        wanted = program.ports.output.dot(results)[:, None]
        if program.input_quantum is not None:
            wanted = rounded(wanted + rest, program.input_quantum) - rest
        u = limits.apply(wanted, self._given) if limits else wanted
        self._feed(u - wanted, results)
        self._given = u
        return u

    def _feed(self, cuts: Array, results: Array) -> None:
        if self.own:
            signals = cuts[: self._cuts, 0].tolist() + results.tolist() * self._program.ports.echo
            try:
                self.records.append(self.own.seal(self._channels.integers(signals)))
            except RangeError as error:
                raise SessionEnded(error) from None
