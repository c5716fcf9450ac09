"""Sensor, evaluator and actuator, joined into one controller."""

from time import perf_counter

import numpy as np

from cipherloop_core.arrays import Array
from cipherloop_core.errors import InfeasibleError
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.link.client import Remote
from encrypted_runtime.loop.conditions import rounded
from encrypted_runtime.planning.plan import Plan
from encrypted_runtime.plant_side.connections import Link, LocalLink, RemoteLink
from encrypted_runtime.plant_side.endpoints import Actuator
from encrypted_runtime.plant_side.monitor import Monitor
from encrypted_runtime.plant_side.timing import Stopwatch


class EncryptedStepper:
    """Runs a plan under fresh keys, which never leave this object's process."""

    def __init__(
        self,
        plan: Plan,
        remote: Remote | None,
        references: int,
        earlier: "EncryptedStepper | None" = None,
    ) -> None:
        """It goes on from where an `earlier` one stands. See `Monitor` for `references`."""
        program = self._program = plan._program
        self._recurrence, self._scheme = program.recurrence, open_scheme(program.parameters)
        self._monitor = Monitor(program, references)
        if earlier:
            earlier._get_ready()
            self._monitor.take_over(earlier._monitor)
        self.link: Link = (
            RemoteLink(program, self._monitor, remote)
            if remote
            else LocalLink(program, self._monitor)
        )
        self.step_time, self.latency = Stopwatch(), Stopwatch()
        self.key_changes, self._ahead_s, self._usable = 0, 0.0, True
        try:
            self._new_key()
        except BaseException:
            self.close()
            raise

    def prepare(self) -> None:
        start = perf_counter()
        self._get_ready()
        self.link.prepare()
        self._ahead_s += perf_counter() - start

    def advance(self, y: Array, r: Array) -> Array:
        start = perf_counter()
        self._get_ready()
        signals = self._signals(y, r)
        self._monitor.admit(signals)
        # If anything fails from here on, the evaluator may have moved on without the plant side.
        self._usable = False
        results = self._actuator.decrypt(self.link.exchange(signals))
        self._monitor.record(results)
        self._usable = True
        u = self._recurrence.output.dot(results)
        if self._program.input_quantum is not None:
            u = rounded(u, self._program.input_quantum)
        latency_s = perf_counter() - start
        self.latency.add(latency_s)
        self.step_time.add(latency_s + self._ahead_s)
        self._ahead_s = 0.0
        return u

    def expected_input(self, r: Array) -> Array:
        y = np.zeros((self._recurrence.outputs, r.shape[1]))
        return self._recurrence.output @ self._monitor.estimate(self._signals(y, r))

    def close(self) -> None:
        self._usable = False
        self.link.close()

    def _get_ready(self) -> None:
        if not self._usable:
            raise InfeasibleError(
                "this controller was closed, or failed in mid-step. Make a new one."
            )
        if self._monitor.steps - self._keyed_at == self._program.rekey_every:
            self._new_key()
            self.key_changes += 1

    def _new_key(self) -> None:
        key = SecretKey(self._scheme)
        self._actuator = Actuator(self._program, key)
        self.link.start(key)
        self._keyed_at = self._monitor.steps

    def _signals(self, y: Array, r: Array) -> Array:
        references = self._recurrence.references
        parts = [y, r[references]] if len(references) else [y]
        if self._recurrence.echo:
            # The actuator's last input rides in the same ciphertext as the new measurement.
            parts.append(self._monitor.last_results)
        return np.concatenate(parts) if len(parts) > 1 else y
