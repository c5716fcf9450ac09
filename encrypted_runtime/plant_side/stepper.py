"""Sensor, evaluator and actuator, joined into one controller."""

from collections.abc import Callable
from functools import cached_property
from time import perf_counter

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.scheme import Ciphertext
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.link.client import Remote
from encrypted_runtime.loop.conditions import rounded
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.plant_side.connections import Link, LocalLink, Provision, RemoteLink
from encrypted_runtime.plant_side.endpoints import Actuator
from encrypted_runtime.plant_side.history import History
from encrypted_runtime.plant_side.monitor import Monitor
from encrypted_runtime.plant_side.timing import Stopwatch


class EncryptedStepper:
    """Runs a plan under fresh keys, which never leave this process, or under a provisioned one.

    `on_the_way` may change each step's replies, as a dishonest server would. `in_step` is true if
    the evaluator may have moved on without the plant side.
    """

    def __init__(
        self,
        plan: Plan,
        remote: Remote | None,
        references: int,
        earlier: "EncryptedStepper | None" = None,
        provision: Provision | None = None,
    ) -> None:
        """It goes on from where an `earlier` one stands. See `History` for `references`."""
        program = self._program = plan._program
        self.scheme = provision.key.scheme if provision else open_scheme(program.parameters)
        self._ports, self.history = program.ports, History(program, references)
        self._gives_input = program.ports.gives_input
        self._monitor = Monitor(program, self.history) if plan.monitor else None
        if earlier:
            earlier._get_ready()
            self.history.take_over(earlier.history)
        self.link: Link = (
            RemoteLink(program, self.history, remote, provision)
            if remote
            else LocalLink(program, self.history)
        )
        # The operating point's input: it is the absolute one that is rounded.
        self.rest: Array | float = 0.0
        self.on_the_way: Callable[[list[Ciphertext]], list[Ciphertext]] | None = None
        self.step_time, self.latency, self._provision = Stopwatch(), Stopwatch(), provision
        self.key_changes, self._ahead_s, self.in_step, self._closed = 0, 0.0, False, False
        try:
            self._start()
        except BaseException:
            self.close()
            raise

    def prepare(self) -> None:
        start = perf_counter()
        self._get_ready()
        self.link.prepare()
        self._ahead_s += perf_counter() - start

    def advance(self, y: Array, r: Array) -> Array:
        start, history, monitor = perf_counter(), self.history, self._monitor
        self._get_ready()
        self._enter(y, r)
        history.results[:] = estimate = monitor.estimate() if monitor else history.last_results
        history.check("would be")
        self.in_step = True
        replies = self.link.exchange(history.signals)
        results = self._actuator.decrypt(self.on_the_way(replies) if self.on_the_way else replies)
        history.results[:] = results
        if monitor:
            monitor.verify(results, estimate)
        history.check("decrypts to")
        history.advance()
        self.link.accept()
        self.in_step = False
        u = results if self._gives_input else self._ports.output.dot(results)
        if self._program.input_quantum is not None:
            u = rounded(u + self.rest, self._program.input_quantum) - self.rest
        latency_s = perf_counter() - start
        self.latency.add(latency_s)
        self.step_time.add(latency_s + self._ahead_s)
        self._ahead_s = 0.0
        return u

    def expected_input(self, r: Array) -> Array:
        """Only the simulation of a plant with feedthrough asks for this."""
        self._enter(np.zeros((self._ports.outputs, r.shape[1])), r)
        return self._ports.output @ self._law.estimate()

    def resume(self) -> None:
        """Go on from the last step that ended well."""
        if self.in_step and not self._closed:
            self.link.resume()
            self.in_step = False

    def reset(self) -> None:
        """Go on from the controller's initial state."""
        if not self._closed:
            self.history.clear()
            self._keyed_at, self.in_step = 0, True
            if self._provision:
                self.link.resume()
            else:
                self._start()
            self.in_step = False

    def close(self) -> None:
        self._closed = True
        self.link.close()

    @cached_property
    def _law(self) -> Monitor:
        return Monitor(self._program, self.history)

    def _get_ready(self) -> None:
        if self._closed:
            raise InfeasibleError("this controller was closed. Make a new one.")
        if self.in_step:
            raise InfeasibleError(
                "this controller failed in mid-step. Call resume() or reset(), or make a new one."
            )
        if self.history.steps - self._keyed_at == self._program.rekey_every:
            self._start()
            self.key_changes += 1

    def _start(self) -> None:
        key = self._provision.key if self._provision else SecretKey(self.scheme)
        self._actuator = Actuator(self._program, key)
        self.link.start(key)
        self._keyed_at = self.history.steps

    def _enter(self, y: Array, r: Array) -> None:
        references = self._ports.references
        parts = [y, r[references]] if len(references) else [y]
        if self._ports.echo:
            # The actuator's last input rides in the same ciphertext as the new measurement.
            parts.append(self.history.last_results)
        if len(parts) == 1:
            self.history.signals[:] = y
        else:
            np.concatenate(parts, out=self.history.signals)
