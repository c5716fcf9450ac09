"""Attempts to break what SECURITY.md promises, and demonstrations of what it admits."""

import itertools
import json
import re
import socket
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zstandard
from flint import nmod_mat

import plants
from encrypted_runtime import (
    EncryptedController,
    LinkError,
    RangeError,
    Remote,
    ToleranceError,
    provision,
)
from encrypted_runtime.crypto.parameters import Parameters
from encrypted_runtime.crypto.registry import open_scheme
from encrypted_runtime.crypto.scheme import new_ciphertext
from encrypted_runtime.crypto.scratch import ScratchFile
from encrypted_runtime.crypto.screening import SEAL_VERSION
from encrypted_runtime.crypto.secret.key import SecretKey
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.loop.limits import OperatingPoint
from encrypted_runtime.planning.coarse import nearest_power, power_above, power_below
from encrypted_runtime.planning.for_ranges import Ranges, plan_ranges
from encrypted_runtime.planning.goal import Goal
from encrypted_runtime.plant_side.provisioned_folder import load_plant_side
from encrypted_runtime.plant_side.stepper import under_fresh_keys
from encrypted_runtime.server.dispatcher import Dispatcher
from encrypted_runtime.server.evaluator import Evaluator
from plants import InputError
from synthesis import pid
from tests.damage import with_body
from tests.network import ServerProcess, Tunnel
from tests.support import VARIANTS, plain_loop

ROOT = Path(__file__).parents[2]
LAG = plants.state_space(0.8, 0.2, 1, dt=0.1)
PAIR = plants.state_space(np.diag([0.8, 0.7]), [[0.2, 0.03], [0.05, 0.3]], np.eye(2), dt=0.1)
PI = pid(1, 3, tt=0.3, dt=0.1)
RANGES = {"output_range": 3.0, "reference_range": 2.5, "input_range": 7.0}
GAINS = {"static": [1.3, 0, 0], "PI": [1.3, 2.9, 0], "PID": [1.3, 2.9, 0.043]}


def tuned(kind, inputs=1, anti_windup=False, factors=(1, 1, 1)):
    """A plant, and a controller with an integer F on each of its inputs."""
    gains = np.outer(np.multiply(GAINS[kind], factors), [1, 0.71][:inputs])
    controller = pid(*gains, tt=0.31 if anti_windup else None, dt=0.1, sampling="backward")
    return LAG if inputs == 1 else PAIR, controller


def stored(folder, plant, controller, **options):
    provision(plant, controller, folder, **RANGES, **options)
    return json.loads((folder / "plant/provision.json").read_text())


def leaves(value, path=""):
    if not isinstance(value, dict | list):
        yield path, value
        return
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield from leaves(item, f"{path}/{key}")


def planned(plant, controller, held, **goal):
    sizes = (plant.outputs, controller.references, plant.inputs)
    ranges = Ranges(*(np.full(n, size) for n, size in zip(sizes, RANGES.values(), strict=True)))
    return plan_ranges(plant, controller, ranges, 1, Goal(monitor=False, **goal), held)


QUICK = [("static", "limits", "recursive", 1)]
SET_UPS = [
    pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow)
    for case in itertools.product(
        GAINS, ["free", "limits", "anti-windup"], ["recursive", "reencrypt"], [1, 2]
    )
    if case[:2] != ("static", "anti-windup")
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("kind", "actuator", "mode", "inputs"), SET_UPS)
def test_sixteen_close_tunings_leave_at_most_three_values(tmp_path, kind, actuator, mode, inputs):
    values, limits = defaultdict(set), {} if actuator == "free" else {"input_saturation": 5}
    for i, factors in enumerate(np.random.default_rng(0).uniform(1, 1.04, (16, 3))):
        loop = tuned(kind, inputs, actuator == "anti-windup", factors)
        for path, value in leaves(stored(tmp_path / str(i), *loop, mode=mode, **limits)):
            values[path].add(value)
    varied = {path for path, seen in values.items() if len(seen) > 3}
    if mode == "recursive" and inputs > 1:
        varied = {path for path in varied if not path.startswith("/ports/output/")}
    # These three are random, or the checksums of something random.
    assert varied == {"/name", "/sealed_sha256", "/sha256"}


def test_the_known_recoveries_give_only_a_rough_size():
    """Scale squared times range follows `kp`, and so does the range of what is wanted."""
    gains = np.geomspace(1.3, 3.25, 12)

    def estimates(coarse):
        plans = [planned(LAG, pid(kp, dt=0.1), held=True, coarse=coarse) for kp in gains]
        scaled = [p.scales.channels[0] ** 2 * p.ranges[0] / p.scales.result for p in plans]
        return np.array(scaled), np.array([p.ranges[-1] for p in plans])

    (fine_scaled, fine_wanted), (scaled, wanted) = estimates(False), estimates(True)
    assert fine_wanted / (1.01 * (3.0 + 2.5)) == pytest.approx(gains, rel=1e-9)
    assert fine_scaled / gains == pytest.approx(fine_scaled[0] / gains[0], rel=0.05)
    assert set(wanted) == {8, 16, 32}
    assert np.all(np.log2(scaled / 3.0) % 1 == 0)
    assert len(set(zip(scaled, wanted, strict=True))) <= 5


@pytest.mark.parametrize(
    ("scheme", "hidden"),
    [pytest.param(*v, marks=[pytest.mark.slow] * (v == ("bfv", True))) for v in VARIANTS],
)
@pytest.mark.parametrize(("mode", "inputs"), [("reencrypt", 1), ("recursive", 2)])
def test_a_coarse_plan_keeps_its_bound(scheme, hidden, mode, inputs):
    plant, controller = tuned("PID", inputs, anti_windup=True)
    options = {"scheme": scheme, "hide_gains": hidden, "mode": mode, "tolerance": 0.05}
    program = planned(plant, controller, held=True, coarse=True, **options)
    powers = [*program.scales.channels, program.scales.result, *program.ranges[-inputs:]]
    assert np.all(np.log2(powers) % 1 == 0)
    assert program.ranges[: 2 * inputs].tolist() == [3.0] * inputs + [2.5] * inputs
    stepper = under_fresh_keys(program, OperatingPoint.of(None, plant, inputs), None)
    x, r = np.zeros((plant.order, 1)), np.repeat([[2.0], [0.0]], inputs, axis=0)
    for expected in plain_loop(plant, controller, 15, reference=2)[1]:
        u = stepper.advance(plant.C @ x, r)
        assert np.abs(u[:, 0] - expected).max() <= program.error_bound <= 0.05
        x = plant.A @ x + plant.B @ u


def test_a_coarse_plan_of_a_pid_keeps_its_ring():
    fine, coarse = (planned(*tuned("PID", 1, True), held=True, coarse=c) for c in (False, True))
    assert coarse.parameters == fine.parameters
    # The scales may cost 2.5 times, and the bound is then rounded up to a power of four.
    assert coarse.error_bound < 4 * 2.5 * fine.error_bound


def test_powers_of_two():
    values = [0, 0.3, 0.4, 1, np.nextafter(2.0**60, 0), np.nextafter(2.0**60, np.inf)]
    assert power_below(values).tolist() == [0, 0.25, 0.25, 1, 2**59, 2**60]
    assert power_above(values).tolist() == [0, 0.5, 0.5, 1, 2**60, 2**61]
    assert nearest_power(values).tolist() == [0, 0.25, 0.5, 1, 2**60, 2**60]


@pytest.mark.parametrize(
    ("option", "signal"), [("output_range", "measurement y1"), ("input_range", "input u1")]
)
def test_a_range_that_is_too_narrow_is_named_with_a_figure_that_works(option, signal):
    options = RANGES | {option: 1e-13, "tolerance": 0.01, "monitor": False}
    with pytest.raises(ToleranceError, match=f"widen {option} from 1e-13 .*{signal}") as refusal:
        EncryptedController(LAG, PI, **options)
    needed = float(re.search(r"to over (\S+)", str(refusal.value))[1])
    assert EncryptedController(LAG, PI, **options | {option: 1.1 * needed}).plan.error_bound < 0.01


def tamper(monkeypatch, change):
    """Make each evaluator reply with `change(scheme, layout, fresh, reply)`. It gets no key."""
    start, step = Evaluator.__init__, Evaluator.step

    def dishonest_start(self, setup, scheme):
        start(self, setup, scheme)
        self.step = lambda inputs: [change(scheme, setup.layout, inputs[0], *step(self, inputs))]

    monkeypatch.setattr(Evaluator, "__init__", dishonest_start)


def probe(channel, multiple, guess=0):
    """Adds ``multiple * (channel - guess)`` to the result, in the integers that are encrypted."""

    def change(scheme, layout, fresh, reply):
        at, term = layout.span - 1, new_ciphertext()
        moved = multiple * np.eye(at + 1)
        scheme.ops.multiply_plain(fresh, scheme.encode(moved[at - channel]), term)
        scheme.ops.sub_plain_inplace(term, scheme.encode(moved[at] * guess))
        scheme.ops.add_inplace(term, reply)
        return term

    return change


def steps_until_a_stop(controller, references):
    x = np.zeros(1)
    for step, r in enumerate(references):
        try:
            x = LAG.A @ x + LAG.B @ controller.step(x, r)
        except RangeError:
            return step
    return None


@pytest.mark.parametrize("quiet", [3, 11])
def test_a_stop_tells_a_tampering_server_when_the_actuator_saturated(monkeypatch, quiet):
    def run(last):
        controller = EncryptedController(LAG, PI, input_saturation=1, **RANGES)
        return steps_until_a_stop(controller, [0.2] * quiet + [last] * 5)

    assert run(2.0) is None
    tamper(monkeypatch, probe(channel=2, multiple=10**6))
    # The cut of the first saturated step is sent with the next one.
    assert (run(0.3), run(2.0)) == (None, quiet + 1)


def test_a_tampering_server_can_test_a_guess_about_a_signal(monkeypatch):
    scale = EncryptedController(LAG, PI, **RANGES).plan._program.scales.channels[1]

    def survives(guess):
        with monkeypatch.context() as patch:
            tamper(patch, probe(channel=1, multiple=10**6, guess=round(guess * scale)))
            controller = EncryptedController(LAG, PI, **RANGES)
            return steps_until_a_stop(controller, [1.25] * 5) is None

    assert [survives(guess) for guess in (1.2, 1.25, 1.3)] == [False, True, False]


def test_with_no_monitor_the_limits_or_else_the_range_hold_a_chosen_input(monkeypatch):
    def applied(wanted, **limits):
        def chosen(scheme, layout, fresh, reply):
            added = np.eye(layout.span)[-1] * wanted * controller.plan._program.scales.result
            for _ in range(64):
                scheme.ops.add_plain_inplace(reply, scheme.encode(np.rint(added / 64)))
            return reply

        with monkeypatch.context() as patch:
            tamper(patch, chosen)
            controller = EncryptedController(LAG, PI, monitor=False, **RANGES, **limits)
            return controller.step(0, 0)[0]

    assert applied(6.9) == pytest.approx(6.9, abs=0.01)
    with pytest.raises(RangeError):
        applied(7.1)
    assert applied(10, input_saturation=5) == 5
    # A side with no limit is held only by the room that the controller has to wind up.
    assert applied(10, input_min=-5) == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize("hidden", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_exact_inputs_and_their_replies_give_the_key(monkeypatch, hidden):
    """A reply decrypts to ``c0 + c1 s``, or with hidden gains to ``c0 + c1 s + c2 s^2``."""
    replies, unknowns = [], 1024 * (1 + hidden)

    def record(scheme, layout, fresh, reply):
        plain, screen = new_ciphertext(), scheme.screen(2 + hidden, False)
        scheme.ops.transform_from_ntt(reply, plain)
        # The screen expects the flag of the transformed form, so the words are cut out by hand.
        body = zstandard.ZstdDecompressor().stream_reader(scheme.to_bytes(plain)[16:]).read()
        words = np.frombuffer(body[screen.first_polynomial.start - 16 :], "<i8")
        replies.append((words.reshape(-1, 1024), layout.span - 1, scheme.primes[0]))
        return reply

    tamper(monkeypatch, record)
    options = {"output_range": 1, "input_range": 1, "tolerance": 0.2, "hide_gains": hidden}
    controller = EncryptedController(LAG, pid(0.1, dt=0.1), **options)
    assert controller.plan.ring_degree == 1024
    scale, rows, values = controller.plan._program.scales.result, [], []
    for _ in range(unknowns):
        u = controller.step(0.5)[0]
        (first, *others), at, q = replies.pop()
        powers = at - np.arange(1024)
        rows.append(np.concatenate([np.where(powers < 0, -1, 1) * c[powers] for c in others]))
        values.append([round(u * scale) - int(first[at])])
    solved = nmod_mat(np.array(rows).tolist(), q).solve(nmod_mat(values, q))
    # Anything but the key would be spread over all the residues.
    assert {int(value) for value in solved.entries()[:1024]} == {0, 1, q - 1}


class Overheard:
    """A link to a server in this process, which keeps what is sent and may `change` an answer."""

    carries_bytes, resends = True, 0

    def __init__(self, change=lambda answer: answer):
        self.sent, self._change, self._server = [], change, Dispatcher(1, 60)

    def request(self, message, *_):
        self.sent.append(message)
        return self._change(Message.unpack(self._server.answer(b"a", message.pack())))

    post = request

    def deadline(self, *_):
        return np.inf

    idle = close = deadline

    def open_link(self):
        return self


def over(link, **goal):
    program = planned(LAG, PI, held=True, **goal)
    stepper = under_fresh_keys(program, OperatingPoint.of(None, LAG, 1), link)
    return lambda y, cut=0.0: stepper.advance(np.array([[y]]), np.array([[0.0], [cut]]))


def test_a_saturated_step_looks_like_any_other():
    step = over(link := Overheard())
    for cut in (0.0, 0.0, -1.5, 0.0):
        step(0.1, cut)
    steps = link.sent[-4:]
    assert {(m.kind, *map(len, m.parts)) for m in steps} == {(Kind.STEP, len(steps[0].parts[0]))}
    assert len({m.parts[0] for m in steps}) == 4


def test_a_server_that_feigns_restarts_gets_no_mask_twice_and_no_key(monkeypatch):
    keys, new, count = [], SecretKey.__init__, itertools.count()
    monkeypatch.setattr(SecretKey, "__init__", lambda key, s: (new(key, s), keys.append(key))[0])

    def forgetful(answer):
        forgets = answer.kind == Kind.RESULT and next(count) % 3 < 2
        return replace(answer, kind=Kind.FORGOTTEN, parts=[]) if forgets else answer

    step = over(link := Overheard(forgetful))
    for y in (0.1, 0.2, 0.2, 0.3):
        step(y)
    by_seed, inflater = defaultdict(set), zstandard.ZstdDecompressor()
    for part in (p for m in link.sent for p in m.parts if len(p) > 10_000):
        body = inflater.stream_reader(part[16:]).read() if part[5] else part[16:]
        by_seed[body[-64:]].add(body)
    assert len(by_seed) > 8
    assert {len(bodies) for bodies in by_seed.values()} == {1}
    key = inflater.stream_reader(keys[0].to_store()[16:]).read()
    assert not any(key[200:232] in body for (body,) in by_seed.values())


def test_each_key_is_new():
    scheme = open_scheme(Parameters("ckks", 2048, (53,)))
    assert len({SecretKey(scheme).to_store() for _ in range(4)}) == 4
    assert not [p for p in (ROOT / "encrypted_runtime").rglob("*.py") if "PRNG" in p.read_text()]


@pytest.mark.parametrize(
    "damage",
    [
        lambda part: [part, part],
        lambda part: [part[:-9]],
        lambda part: [with_body(part, zstandard.compress(bytes(10**7)))],
        lambda part: [with_body(part, zstandard.compress(b"x" * len(part)))],
    ],
)
def test_seal_sees_no_byte_of_a_reply_that_fails_a_check(monkeypatch, damage):
    def spoil(answer):
        if answer.kind != Kind.RESULT:
            return answer
        damaged, load = damage(answer.parts[0]), ScratchFile.load
        # The sensor's own pads still pass through SEAL, and those are seeded.
        monkeypatch.setattr(
            ScratchFile, "load", lambda s, data, f: (loaded.append(data), load(s, data, f))
        )
        return replace(answer, parts=damaged)

    loaded = []
    with pytest.raises(LinkError, match="reply was not used"):
        over(Overheard(spoil))(0.1)
    assert loaded == []


def test_the_seal_release_is_the_one_screened_for_and_nothing_is_unpickled():
    assert f"carries SEAL {SEAL_VERSION}," in (ROOT / "SECURITY.md").read_text()
    unsafe = re.compile(r"pickle|pyobj|marshal|\beval\(|np\.load\(")
    sources = list((ROOT / "encrypted_runtime").rglob("*.py"))
    assert sources and not [path for path in sources if unsafe.search(path.read_text())]


def test_the_network_sees_no_byte_of_a_message(keys, monkeypatch):
    carried, send = [], socket.socket.sendall
    monkeypatch.setattr(
        socket.socket, "sendall", lambda s, data: (carried.append(data), send(s, data))
    )
    with (
        ServerProcess(keys) as server,
        Tunnel(server.address) as tunnel,
        EncryptedController(LAG, PI, remote=Remote(tunnel.address, keys), **RANGES) as controller,
    ):
        controller.step(0.1)
    wire = b"".join(carried)
    assert b"CURVE" in wire and len(wire) > 50_000
    # Every message starts with the first, and a setup has the second in the clear.
    assert b"CLOP\x01" not in wire and b"ring_degree" not in wire


@pytest.mark.parametrize("name", ["secret-key.seal", "provision.json"])
def test_a_provisioned_file_that_others_can_read_is_refused(tmp_path, name):
    stored(tmp_path, *tuned("static"))
    (tmp_path / "plant" / name).chmod(0o640)
    with pytest.raises(InputError, match="chmod 600"):
        load_plant_side(tmp_path)


def test_whoever_runs_the_plant_can_work_out_the_gains():
    controller, y = EncryptedController(LAG, PI, monitor=False, **RANGES), [1.0, -0.5, 0.3]
    u = np.array([controller.step(value)[0] for value in y])
    kp, ki = np.linalg.lstsq(-np.c_[y, 0.1 * (np.cumsum(y) - y)], u, rcond=None)[0]
    assert (kp, ki) == pytest.approx((1, 3), rel=0.2)


def test_every_test_that_the_page_names_exists():
    named = set(re.findall(r"`(test_\w+)`", (ROOT / "SECURITY.md").read_text()))
    source = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert named and named <= set(re.findall(r"def (test_\w+)", source))
