"""The part of the benchmark that starts real commands: ``run``, ``serve`` and ``bridge``."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np

import plants
import synthesis
from cipherloop.benchmark import STREAM_STEPS, Case
from encrypted_runtime import Remote, create_credentials, provision, simulate
from encrypted_runtime.crypto.secret.round_trip import round_trip_s
from encrypted_runtime.link.link import DirectLink
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.server.dispatcher import Dispatcher

_Rows: TypeAlias = list[tuple[str, ...]]
_Progress: TypeAlias = Callable[[int, int], None]

_COMMAND = [sys.executable, "-m", "cipherloop"]
# The short run is long enough for its plots to cost what the long one's do.
_SHORT_STEPS, _CIPHERTEXT_STEPS = 3000, 6000
_RATES_HZ = (500, 750, 1000, 1250, 1500, 2000)


def command_rows(quick: bool, progress: _Progress) -> _Rows:
    ckks, stream = (Goal(tolerance=0.02, scheme=scheme) for scheme in ("ckks", "stream"))
    cases = [Case("CKKS", ckks), Case("stream", stream)]
    cases += [Case(f"{c.label}, order 256", replace(c.goal, tolerance=1e-3), 256) for c in cases]
    rows: _Rows = [("Whole commands", "round trips", "through serve", "bytes a step", "set-up kB")]
    with tempfile.TemporaryDirectory() as name, _serving(create_credentials, Path(name)) as address:
        served = ["--remote", address, "--keys", name]
        for case in cases:
            progress(len(rows) - 1, len(cases))
            steps = STREAM_STEPS if case.goal.is_stream else _CIPHERTEXT_STEPS
            costs = [
                _cost(case, steps, Path(name), more, 1 if quick else 5) for more in ([], served)
            ]
            each, once = _traffic(case, steps)
            rows.append((case.label, *costs, f"{each:,.0f}", f"{once / 1e3:,.0f}"))
    return rows


def rig_rows(quick: bool, progress: _Progress) -> _Rows:
    rows: _Rows = [("A stream through bridge and serve", "late", "late with a deadline", "held")]
    for rate_hz in _RATES_HZ:
        progress(len(rows) - 1, len(_RATES_HZ))
        steps = 10 * rate_hz if quick else STREAM_STEPS
        shares = [_late_shares(rate_hz, steps, False)[0], *_late_shares(rate_hz, steps, True)]
        rows.append((f"{rate_hz:,} Hz, {steps:,} steps", *(f"{share:.2%}" for share in shares)))
    return rows


def _cost(case: Case, steps: int, folder: Path, more: list[str], repeats: int) -> str:
    """A long run less a short one, with the unit measured around each pair."""
    plant, controller, state = case.loop()
    plants.save_plant(plant, folder / "plant.json")
    synthesis.save_controller(controller, folder / "controller.json")

    def seconds(count: int) -> float:
        (folder / "case.toml").write_text(
            f'plant = {{file = "plant.json", initial_state = {state}}}\n'
            f'controller = {{file = "controller.json"}}\nrun = {{steps = {count}}}\n'
            f'encryption = {{scheme = "{case.goal.scheme}", tolerance = {case.goal.tolerance}}}\n'
        )
        start = time.perf_counter()
        words = [*_COMMAND, "run", str(folder / "case.toml"), "--out", str(folder / "out"), *more]
        subprocess.run(words, check=True, capture_output=True)
        return time.perf_counter() - start

    ratios = []
    for _ in range(repeats):
        before, short_s = round_trip_s(300), seconds(_SHORT_STEPS)
        between, long_s = round_trip_s(300), seconds(_SHORT_STEPS + steps)
        ratios.append(
            (long_s - short_s) / steps / statistics.median([before, between, round_trip_s(300)])
        )
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


class _Meter(DirectLink):
    """A link to a server's dispatcher that counts the bytes of the steps, and of all else."""

    carries_bytes = True

    def __init__(self) -> None:
        super().__init__(self)
        self._dispatcher, self.of_steps, self.of_setups = Dispatcher(1, np.inf), 0, 0

    def open_link(self) -> "_Meter":
        return self

    def post(self, message: Message) -> None:
        pass

    def prepare(self) -> None:
        pass

    def answer(self, message: Message) -> Message:
        reply = self._dispatcher.answer(b"plant", data := message.pack()) or b""
        self.of_steps += (len(data) + len(reply)) * (message.kind == Kind.STEP)
        self.of_setups += (len(data) + len(reply)) * (message.kind != Kind.STEP)
        return Message.unpack(reply)


def _traffic(case: Case, steps: int) -> tuple[float, int]:
    """The bytes of a step, blocks included, and of the set-up."""
    (plant, controller, state), meter = case.loop(), _Meter()
    options: dict[str, Any] = {"scheme": case.goal.scheme, "tolerance": case.goal.tolerance}
    simulate(
        plant, controller, steps=steps, initial_state=state, remote=cast(Remote, meter), **options
    )
    return meter.of_steps / steps, meter.of_setups


def _late_shares(rate_hz: float, steps: int, paced: bool) -> tuple[float, float]:
    """A step is late unless its own input is back when the next sample is due. After a stall the
    rig catches up, so every sample that fell due meanwhile is late too.

    The plant is at rest. The words that are worked on are as random as for any other signal.
    """
    period_s = 1 / rate_hz
    # The same difference equations, stepped at this rate.
    plant, controller = (replace(each, dt=period_s) for each in cast(Any, Case("").loop()[:2]))

    def make(folder: Path) -> None:
        provision(plant, controller, folder, scheme="stream", output_range=50, input_range=500)

    with tempfile.TemporaryDirectory() as name, _serving(make, Path(name)) as address:
        words = ["bridge", name, "--remote", address, *["--deadline", str(0.9 * period_s)] * paced]
        with _started(words) as bridge:
            assert bridge.stdin and bridge.stdout
            # The first line waits for the bridge to start.
            os.write(bridge.stdin.fileno(), b"0\n")
            bridge.stdout.readline()
            late, held, due = 0, 0, time.perf_counter() + 0.1
            for step in range(steps):
                time.sleep(max(due - time.perf_counter(), 0))
                os.write(bridge.stdin.fileno(), b"%d:0.000000\n" % step)
                is_own, due = b";ok" in bridge.stdout.readline(), due + period_s
                late += not is_own or time.perf_counter() > due
                held += not is_own
    return late / steps, held / steps


@contextmanager
def _serving(make: Callable[[Path], object], folder: Path) -> Iterator[str]:
    make(folder)
    with _started(["serve", "--keys", str(folder), "--listen", "tcp://127.0.0.1:*"]) as server:
        assert server.stdout
        yield server.stdout.readline().split()[-1].decode()


@contextmanager
def _started(words: list[str]) -> Iterator["subprocess.Popen[bytes]"]:
    pipe, quiet = subprocess.PIPE, subprocess.DEVNULL
    with subprocess.Popen([*_COMMAND, *words], stdin=pipe, stdout=pipe, stderr=quiet) as process:
        try:
            yield process
        finally:
            process.terminate()
