import json
import signal
import stat
import subprocess
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import plants
from encrypted_runtime import (
    EncryptedController,
    LinkError,
    Remote,
    RunStoppedError,
    create_credentials,
    simulate,
)
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.plant_side.handover import AsBytes
from encrypted_runtime.plant_side.stepper import EncryptedStepper
from plants import InfeasibleError, InputError
from synthesis import error_transfer_function
from tests.network import COMMAND, ENVIRONMENT, ServerProcess, recording, relay, unreliable
from tests.support import TILTED, VARIANTS, assert_follows, integer_mimo, lqg, plain_loop

LAG = plants.state_space(0.8, 0.2, 1, dt=0.01)
PI = error_transfer_function([1, -0.7], [1, -1], dt=0.01)
SCENARIO = """
plant = { file = "plant.json", initial_state = [0, 0, 0.1, -0.1] }
controller = { file = "integer.json" }
encryption = { tolerance = 0.02 }
run = { steps = %d }
"""


@pytest.fixture(scope="module")
def server(keys):
    with ServerProcess(keys) as process:
        yield process


@pytest.fixture
def remote(server, keys):
    return Remote(server.address, keys / "plant", timeout_s=60)


@pytest.fixture
def balance(pendulum, paper_design):
    def run(steps, **options):
        options = {"tolerance": 0.02} | options
        return assert_follows(pendulum, paper_design.controller, steps, TILTED, **options)

    return run


def test_keygen(cli):
    assert cli("keygen", "k").status == 0
    files = {path: path.read_text() for path in Path("k").glob("*/*")}
    assert sorted(path.parent.name for path in files) == ["plant", "server"]
    for path in files:
        assert [stat.S_IMODE(p.stat().st_mode) for p in (path, path.parent)] == [0o600, 0o700]
    first, second = files.values()
    assert json.loads(first)["secret_key"] not in second
    assert cli("keygen", "k").status == 2
    assert files == {path: path.read_text() for path in Path("k").glob("*/*")}


def test_bad_link_options(cli):
    cli("keygen", "k")
    run, address = ("run", "pendulum", "--remote"), "tcp://127.0.0.1:9"
    assert "--keys" in cli(*run, address).err
    assert "tcp://HOST:PORT" in cli(*run, "127.0.0.1:9", "--keys", "k/plant").err
    assert "server's credentials" in cli(*run, address, "--keys", "k/server").err
    assert "keygen" in cli("serve", "--keys", "nowhere").err
    path = Path("k/plant/credentials.json")
    secret = json.loads(path.read_text())["secret_key"]
    path.write_text(path.read_text().replace(secret, secret[:-1]))
    outcome = cli(*run, address, "--keys", "k/plant")
    assert outcome.status == 2 and "damaged" in outcome.err and secret[:10] not in outcome.err
    path.chmod(0o644)
    assert "chmod 600" in cli(*run, address, "--keys", "k/plant").err


@pytest.mark.parametrize(("scheme", "hidden"), VARIANTS)
@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_every_scheme_and_mode(balance, remote, scheme, hidden, mode):
    run = balance(80, scheme=scheme, hide_gains=hidden, mode=mode, remote=remote)
    polynomial = run.plan._program.parameters.ciphertext_bytes // 3
    # A seeded ciphertext is one polynomial and its headers. The result, compressed, has 2 or 3.
    assert polynomial < run.bytes_sent < polynomial + 256
    assert 0.8 < run.bytes_received / ((2 + hidden) * polynomial) < 1


def test_a_converted_controller_four_tanks_and_a_fleet(pendulum, paper_converted, remote):
    assert_follows(
        pendulum, paper_converted.controller, 100, None, 2.0, tolerance=1e-5, remote=remote
    )
    tanks = plants.built_in("quadruple-tank")
    controller = replace(lqg(tanks), initial_state=[1, 0, -1, 2])
    assert_follows(tanks, controller, 100, [1, 1, 1, 1], mode="reencrypt", remote=remote)
    plant, controller = integer_mimo(1)
    run = simulate(plant, controller, steps=20, loops=1100, initial_spread=1.0, remote=remote)
    assert 0 < run.max_input_error <= run.input_error_bound


def test_the_server_learns_only_what_is_listed(balance, server, keys):
    messages = []
    with relay(keys, server.address, recording(messages)) as address:
        balance(3, remote=Remote(address, keys))
    description, *rest = Message.unpack(messages[0]).parts
    assert json.loads(description) == {
        **{"scheme": "ckks", "ring_degree": 2048, "prime_bits": [53], "plain_bits": 0},
        **{"channels": 1, "taps": 9, "rows": 1, "loops": 1, "depth": 9, "shared": False},
        **{"hidden": True, "past_steps": 0},
        "feedback": [[0, 0, 0, 1], [1, 0, 0, 13], [2, 0, 0, 4], [3, 0, 0, -10]],
    }
    steps = [m for m in map(Message.unpack, messages) if m.kind == Kind.STEP and m.parts]
    seeds = {m.parts[0][-64:] for m in steps}
    assert len(seeds) == 3
    # The server loads each other part as a ciphertext, which a key would not pass for.
    assert len(rest) == 9 and all(15_000 < len(part) < 16_000 for part in rest)
    assert all("plant" in line for line in server.log.read_text().splitlines())


def test_other_credentials_are_refused_on_both_sides(server, keys, remote, tmp_path):
    create_credentials(tmp_path)
    # A timeout would give another message, so these were refused well within it.
    with pytest.raises(LinkError, match="failed to authenticate"):
        simulate(LAG, PI, steps=1, remote=Remote(server.address, tmp_path, timeout_s=10))
    path = tmp_path / "plant/credentials.json"
    known = json.loads((keys / "plant/credentials.json").read_text())["peer_public_key"]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"peer_public_key": known}))
    with pytest.raises(LinkError, match="refused this plant's credentials"):
        simulate(LAG, PI, steps=1, remote=Remote(server.address, tmp_path, timeout_s=10))
    assert_follows(LAG, PI, 20, reference=1, remote=remote)


@pytest.mark.parametrize(
    "options", [{}, {"mode": "reencrypt"}, {"scheme": "bfv", "hide_gains": False}]
)
def test_the_server_is_killed_and_restarted(balance, keys, options):
    with ServerProcess(keys) as own:

        def restart(step, steps):
            if step in (0, 32):
                own.kill()
                own.start()

        run = balance(200, remote=Remote(own.address, keys, 60), progress=restart, **options)
    assert run.rebuilds == 2


@pytest.mark.parametrize(
    "options", [{}, {"mode": "reencrypt"}, {"scheme": "bfv", "hide_gains": False}]
)
def test_the_key_changes(balance, remote, monkeypatch, options):
    keys_used, start = [], AsBytes.__init__
    monkeypatch.setattr(
        AsBytes, "__init__", lambda s, p, key: keys_used.append(key) or start(s, p, key)
    )
    assert balance(450, remote=remote, rekey_every=100, **options).key_changes == 4
    assert len(set(keys_used)) == 5


def test_the_key_can_change_at_every_step_of_a_transient():
    plant, controller = integer_mimo(1)
    for mode in ("recursive", "reencrypt"):
        assert_follows(plant, controller, 15, [1, 0, -1], [1, 0, 2], mode=mode, rekey_every=1)
    run = simulate(plant, controller, steps=15, loops=70, initial_spread=1.0, rekey_every=2)
    assert run.max_input_error <= run.input_error_bound


def test_through_an_unreliable_relay(balance, server, keys):
    fates = Counter()
    with relay(keys, server.address, unreliable(1, fates)) as address:
        run = balance(400, remote=Remote(address, keys, 60), rekey_every=50)
    assert min(fates.values()) > 15
    assert run.resends > 15


def test_a_server_that_stays_away(cli, write, keys, pendulum_files, monkeypatch):
    advance = EncryptedStepper.advance
    with ServerProcess(keys) as own:

        def dying(self, *signals):
            if self.steps == 40:
                own.kill()
            return advance(self, *signals)

        monkeypatch.setattr(EncryptedStepper, "advance", dying)
        words = ["run", write("s.toml", SCENARIO % 100), "--remote", own.address, "--keys", keys]
        outcome = cli(*words, "--timeout", 2)
    assert outcome.status == 1
    assert "step 40" in outcome.err and "did not answer within 2 s" in outcome.err
    assert len(Path("out/s/trajectory.csv").read_text().splitlines()) == 41
    assert cli(*words, "--timeout", 0.2, "--out", "never").status == 1
    assert not Path("never").exists()


@pytest.mark.parametrize("forgery", ["another key's", "truncated"])
def test_a_false_reply_is_never_applied(balance, server, keys, forgery):
    earlier = []
    with relay(keys, server.address, recording(earlier)) as address:
        balance(40, remote=Remote(address, keys, 60))
    foreign = {m.step: m.parts[0] for m in map(Message.unpack, earlier) if m.kind == Kind.RESULT}

    def forge(data, to_server):
        message = Message.unpack(data)
        if message.kind == Kind.RESULT and message.step >= 10:
            part = foreign[message.step] if forgery != "truncated" else message.parts[0][:-9]
            data = replace(message, parts=[part]).pack()
        return [(0, data)]

    with relay(keys, server.address, forge) as address, pytest.raises(RunStoppedError) as stop:
        balance(40, remote=Remote(address, keys, 60))
    run = stop.value.run
    assert "server" in run.stopped
    assert run.steps == 10
    assert run.max_input_error <= run.input_error_bound


@pytest.mark.slow
def test_eight_plants_at_once(server, keys, write, tmp_path, pendulum_files):
    words = ["run", write("s.toml", SCENARIO % 400), "--remote", server.address, "--keys", keys]
    with ServerProcess(keys, "--max-plants", 8) as own:
        words[3] = own.address
        plants_ = [
            subprocess.Popen(
                [*COMMAND, *map(str, words), "--timeout", "60", "--out", tmp_path / str(i)],
                stdout=subprocess.DEVNULL,
                env=ENVIRONMENT,
            )
            for i in range(8)
        ]
        assert [process.wait(300) for process in plants_] == [0] * 8
    present = np.cumsum(
        [1 if "joined" in line else -1 for line in own.log.read_text().splitlines()]
    )
    assert present.max() > 1
    for i in range(8):
        summary = json.loads((tmp_path / f"{i}/summary.json").read_text())
        assert 0 < summary["max_input_error"] <= summary["input_error_bound"]


def test_eight_loops_interleaved_step_by_step(remote):
    ranges = {"output_range": 10, "input_range": 20, "reference_range": 8, "remote": remote}
    with ExitStack() as stack:
        loops = [stack.enter_context(EncryptedController(LAG, PI, **ranges)) for _ in range(8)]
        states, inputs = np.zeros(8), []
        for _ in range(40):
            inputs.append([loop.step(states[i], i + 1)[0] for i, loop in enumerate(loops)])
            states = 0.8 * states + 0.2 * np.array(inputs[-1])
    expected = plain_loop(LAG, PI, 40, reference=1)[1] * np.arange(1, 9)
    assert np.abs(inputs - expected).max() <= loops[0].plan.error_bound


def test_limits_idle_plants_and_shutdown(keys):
    ranges = {"output_range": 2, "input_range": 5, "reference_range": 1}
    with ServerProcess(keys, "--max-plants", 1, "--idle-timeout", 2) as own:
        remote = Remote(own.address, keys)
        with EncryptedController(LAG, PI, remote=remote, **ranges) as first:
            assert first.step(0, 1) == pytest.approx([1], abs=first.plan.error_bound)
            with pytest.raises(LinkError, match="limit of 1 plant"):
                EncryptedController(LAG, PI, remote=remote, **ranges)
            for _ in range(600):
                if "idle" not in own.log.read_text():
                    time.sleep(0.1)
            assert first.step(0, 1) == pytest.approx([1.3], abs=first.plan.error_bound)
            assert first._live.stepper.session.rebuilds == 1
        with pytest.raises(InfeasibleError, match="closed"):
            first.step(0, 1)
        # Dropped without closing, each frees the server's one place for the next.
        for _ in range(2):
            EncryptedController(LAG, PI, remote=remote, **ranges).step(0, 1)
            for _ in range(600):
                if "left" not in own.log.read_text().splitlines()[-1]:
                    time.sleep(0.1)
        taps = error_transfer_function([0.1], np.eye(1, 41)[0], dt=0.01)
        with pytest.raises(LinkError, match="cannot run remotely"):
            simulate(LAG, taps, steps=1, loops=60_000, initial_spread=1.0, remote=remote)
        own.process.send_signal(signal.SIGTERM)
        assert own.process.wait(30) == 0


def test_rounding_u_is_counted_in_the_bound(balance):
    fine, coarse = balance(200), balance(200, input_quantum=1e-5)
    assert coarse.encrypted.u / 1e-5 == pytest.approx(np.rint(coarse.encrypted.u / 1e-5), abs=1e-6)
    assert coarse.input_error_bound > fine.input_error_bound + 0.5e-5
    with pytest.raises(InfeasibleError, match="input_quantum"):
        balance(200, input_quantum=0.01)
    with pytest.raises(InputError, match="rekey_every"):
        balance(200, rekey_every=0)


def test_pacing_counts_missed_deadlines(monkeypatch):
    clock = [0.0]

    class Clock:
        perf_counter = staticmethod(lambda: clock[0])
        sleep = staticmethod(lambda seconds: clock.__setitem__(0, clock[0] + seconds))

    def stall(step, steps):
        clock[0] += 0.035 * (step in (3, 7))

    monkeypatch.setattr("encrypted_runtime.plant_side.timing.time", Clock)
    run = simulate(LAG, PI, steps=20, reference=1, realtime=True, progress=stall)
    # Each stall ends a period and a half after the next step was due.
    assert run.missed_deadlines == 4
    assert clock[0] == pytest.approx(0.19 + 2 * 0.015)
