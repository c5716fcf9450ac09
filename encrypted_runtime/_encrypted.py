"""Sensor, evaluator and actuator, joined into one controller."""

from time import perf_counter

import numpy as np

from encrypted_runtime._endpoints import Actuator, Sensor
from encrypted_runtime._evaluator import Evaluator
from encrypted_runtime._monitor import Monitor
from encrypted_runtime._plan import Plan
from encrypted_runtime._scheme import SecretKey
from encrypted_runtime._schemes import open_scheme
from encrypted_runtime._setup import make_setup
from encrypted_runtime._timing import Stopwatch
from plants._arrays import Array


class EncryptedStepper:
    """Runs a plan under a fresh key."""

    def __init__(self, plan: Plan) -> None:
        program = plan._program
        self._recurrence = program.recurrence
        key = SecretKey(open_scheme(program.parameters))
        self.sensor, self.actuator = Sensor(program, key), Actuator(program, key)
        self.evaluator = Evaluator(make_setup(program, key.scheme.modulus, key.encrypt))
        self._monitor, self._key = Monitor(program), key
        self.step_time, self.latency = Stopwatch(), Stopwatch()
        self._ahead_s = 0.0
        self.bytes_per_step = (0, 0)

    def prepare(self) -> None:
        start = perf_counter()
        self.sensor.prepare()
        self.evaluator.prepare()
        self._ahead_s += perf_counter() - start

    def advance(self, y: Array, r: Array) -> Array:
        start = perf_counter()
        signals = self._signals(y, r)
        self._monitor.admit(signals)
        replies = self.evaluator.step(self.sensor.encrypt(signals))
        results = self.actuator.decrypt(replies)
        self._monitor.record(results)
        u = self._recurrence.output.dot(results)
        latency_s = perf_counter() - start
        self.latency.add(latency_s)
        self.step_time.add(latency_s + self._ahead_s)
        self._ahead_s = 0.0
        if self._monitor.steps == 1:
            sent = map(self._key.encrypt_to_bytes, self.sensor.polynomials(signals))
            received = map(self._key.scheme.to_bytes, replies)
            self.bytes_per_step = (sum(map(len, sent)), sum(map(len, received)))
        return u

    def expected_input(self, r: Array) -> Array:
        y = np.zeros((self._recurrence.outputs, r.shape[1]))
        return self._recurrence.output @ self._monitor.estimate(self._signals(y, r))

    def _signals(self, y: Array, r: Array) -> Array:
        references = self._recurrence.references
        parts = [y, r[references]] if len(references) else [y]
        if self._recurrence.echo:
            # The actuator's last input rides in the same ciphertext as the new measurement.
            parts.append(self._monitor.last_results)
        return np.concatenate(parts) if len(parts) > 1 else y
