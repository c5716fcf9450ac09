"""The stream scheme, wherever the other schemes work."""

import json
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

import plants
import scenarios
import synthesis
from cipherloop_core.errors import InfeasibleError, InputError
from encrypted_runtime import (
    EncryptedController,
    LinkError,
    RangeError,
    Remote,
    ToleranceError,
    provision,
    simulate,
)
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.stream import ring
from encrypted_runtime.stream.shape import DEGREE
from tests.network import ServerProcess, Tunnel, relay, unreliable, wait_until
from tests.rigs import BridgeProcess
from tests.streams import LAG, PI, STREAM, FixedPoint, MockServer
from tests.support import (
    TILTED,
    assert_follows,
    examples,
    integer_mimo,
    limited_loop,
    lqg,
    random_plant,
    seeds,
)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stream")
    provision(LAG, PI, folder, **STREAM)
    with ServerProcess(folder) as server:
        yield folder, server


def test_the_papers_controllers_take_one_prime_and_two(pendulum, paper_design, paper_converted):
    run = assert_follows(
        pendulum, paper_design.controller, 400, TILTED, scheme="stream", tolerance=0.02
    )
    assert run.bytes_sent + run.bytes_received == 176
    assert run.plan.worst_case_error == run.plan.error_bound
    assert (run.plan.verified, run.plan.monitor, run.summary()["encryption"]["scheme"]) == (
        True,
        False,
        "stream",
    )
    fine = {"scheme": "stream", "tolerance": 1e-5}
    run = assert_follows(pendulum, paper_converted.controller, 400, [0, 0, 0.01, -0.1], 2.0, **fine)
    assert run.plan._program.parameters.plain_bits == 2 * 59


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_several_inputs_references_and_an_initial_state(mode):
    plant, controller = integer_mimo(0)
    assert_follows(plant, controller, 60, [1, 0, -1], [1, 2, 3], scheme="stream", mode=mode)


@examples(8)
@given(seeds)
def test_the_bound_holds_for_random_loops_with_and_without_feedthrough(seed):
    plant = random_plant(seed, proper=seed % 3 == 0)
    state = np.ones(plant.order)
    assert_follows(plant, lqg(plant), 80, state, 0.5, scheme="stream", mode="reencrypt")


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_limits_with_anti_windup(mode):
    controller = synthesis.with_anti_windup(LAG, PI)
    limits = {"input_min": -0.2, "input_max": 1.05, "reference": 1, "tolerance": 1e-5}
    run = simulate(LAG, controller, steps=100, scheme="stream", mode=mode, **limits)
    assert run.saturated_steps
    assert run.encrypted.u == pytest.approx(
        limited_loop(LAG, controller, 100, 1, -0.2, 1.05)[1], abs=1e-5
    )


def test_a_narrow_network_that_ciphertexts_cannot_cross():
    options = {"steps": 200, "reference": 1, "network": {"delay_s": 0.01, "bandwidth_mbps": 0.5}}
    run = simulate(LAG, PI, scheme="stream", **options)
    assert run.network.stable and run.age[-1] > 0
    assert run.max_input_error <= run.input_error_bound
    with pytest.raises(InfeasibleError, match="bandwidth"):
        simulate(LAG, PI, **options)


@pytest.mark.parametrize(
    ("options", "alternative"),
    [
        ({"loops": 2}, '"ckks" for a fleet'),
        ({"hide_state_matrix": True}, "re-encrypting mode"),
        ({"hide_gains": False}, "always hides the gains"),
        ({"rekey_every": 5}, "Drop rekey_every"),
    ],
)
def test_what_it_does_not_offer_is_refused_with_the_alternative(options, alternative):
    with pytest.raises(InputError, match=alternative):
        simulate(LAG, PI, steps=5, scheme="stream", **options)


def test_what_is_out_of_its_reach_is_refused():
    with pytest.raises(ToleranceError, match=r"reach for the stream scheme.*more margin\.$"):
        simulate(LAG, PI, steps=5, reference=1, scheme="stream", tolerance=1e-20)
    wide = plants.state_space(0.5 * np.eye(30), np.eye(30), np.eye(30), dt=1)
    gains = synthesis.Controller(J=-0.1 * np.eye(30), dt=1)
    with pytest.raises(InfeasibleError, match=r"above the stream's limit of 512\. Use CKKS"):
        simulate(wide, gains, steps=5, scheme="stream")


@pytest.mark.parametrize("mode", ["recursive", "reencrypt"])
def test_a_start_with_no_bump_and_a_reset_need_no_new_session(tmp_path, mode):
    pid = synthesis.pid(0.5, 20, 0.002, tf=0.02, dt=0.01)
    controller = pid if mode == "reencrypt" else synthesis.convert(LAG, pid).controller
    plan, server = provision(LAG, controller, tmp_path, mode=mode, **STREAM), MockServer(tmp_path)
    live = server.controller(tmp_path)
    for _ in range(2):
        assert live.step(0.6, 0.6, 0.6) == pytest.approx([0.6], abs=plan.tolerance)
        assert live.step(0.6, 0.6, None) == pytest.approx([0.6], abs=plan.tolerance)
        live.reset()
    assert live.step(0.25, 1, None).tolist() == FixedPoint(plan).step(0.25, 1.0).tolist()
    assert sum(len(request.pack()) > 2000 for request in server.requests) == 1


def test_one_stream_takes_over_from_another_scheme():
    options = STREAM | {"tolerance": 1e-4}
    old, new = (EncryptedController(LAG, PI, **options | {"scheme": s}) for s in ("ckks", "stream"))
    for _ in range(5):
        old.step(0.1, 0.3)
    new.take_over(old)
    assert new.step(0.2, 0.3, applied=None) == pytest.approx(old.step(0.2, 0.3), abs=2e-4)


def test_an_input_beyond_its_range_is_not_applied_and_the_loop_goes_on():
    with EncryptedController(LAG, PI, **STREAM | {"input_range": 1}) as controller:
        fixed = FixedPoint(controller.plan)
        assert controller.step(0, 0.5) == fixed.step(0.0, 0.5)
        for _ in range(4):
            with pytest.raises(
                RangeError, match=r"^the input u1 would be too large, outside .* \+/-1$"
            ):
                controller.step(-1, 1)
            controller.resume()
        assert controller.step(0.5, 0.5) == fixed.step(0.5, 0.5)


def test_no_step_does_a_blocks_work_or_carries_more_than_a_piece(monkeypatch):
    server, real, reads = MockServer(), ring.coefficients, Counter()
    with EncryptedController(LAG, PI, remote=server, **STREAM) as controller:

        def counted(holder):
            job = real(holder)
            while True:
                try:
                    next(job)
                except StopIteration as end:
                    return end.value
                reads[len(server.requests)] += 1
                yield

        monkeypatch.setattr(ring, "coefficients", counted)
        for _ in range(DEGREE + 10):
            controller.step(0, 0)
    assert sum(reads.values()) > 150 and max(reads.values()) <= 2
    sizes = [len(each.pack()) for each in (*server.requests[1:], *server.answers[1:])]
    assert max(sizes) < 300
    assert sum(sizes) / (DEGREE + 10) == pytest.approx(sum(controller._live.stepper.traffic), abs=2)


def test_a_run_through_a_server_that_restarts(keys):
    with ServerProcess(keys) as server:

        def restart(step, _):
            if step == 32:
                server.kill()
                server.start()

        options = {"steps": 80, "reference": 1, "scheme": "stream"}
        run = simulate(
            LAG, PI, remote=Remote(server.address, keys, 60), progress=restart, **options
        )
    assert np.array_equal(run.encrypted.u, simulate(LAG, PI, **options).encrypted.u)
    assert any("lost the session" in warning for warning in run.warnings)


def test_lost_late_and_repeated_messages_change_no_bit(served):
    (folder, server), counts = served, Counter()
    with relay(folder, server.address, unreliable(0, counts)) as address:
        options = {"remote": Remote(address, folder, 60), "deadline_s": 0.001, **STREAM}
        with EncryptedController(LAG, PI, **options) as paced:
            fixed, wanted = FixedPoint(paced.plan), []
            for step in range(120):
                wanted.append(fixed.step(y := np.sin(step).item(), 0.0))
                u = paced.step(y)
                assert paced.age > step or u == wanted[step - paced.age]
                time.sleep(0.005)
            wait_until(lambda: paced._live.stepper._stepper.steps == 120)
            assert paced._live.stepper._stepper.actuator._latest == fixed.v[0]
            assert not paced._live.stepper._stepper.restarts
    assert counts["drop"] and counts["repeat"]


def test_a_step_that_timed_out_is_not_counted(served):
    (folder, server), dropping = served, []

    def treat(data, to_server):
        return [] if dropping and Message.unpack(data).kind in dropping else [(0, data)]

    with relay(folder, server.address, treat) as address:
        controller = EncryptedController.from_provisioned(folder, Remote(address, folder, 60))
        link = controller._live.stepper.link
        first = controller.step(0, 1)
        for kinds in ([Kind.RESULT], [Kind.READY], [Kind.STEP, Kind.SETUP]):
            dropping[:], link.timeout_s = kinds, 0.2
            controller.resume()
            with pytest.raises(LinkError):
                controller.step(-2, 1)
        dropping[:], link.timeout_s = [], 60
        controller.resume()
        assert [*first, *controller.step(0, 1)] == pytest.approx([1, 1.3], abs=1e-6)
        controller.close()
    assert not (folder / "plant" / "refusals.json").exists()


def test_the_bridge_reports_a_restart_and_keeps_the_controllers_state(cli, tmp_path):
    plants.save_plant(LAG, "lag.json")
    synthesis.save_controller(PI, "pi.json")
    flags = ["--output-range", 2, "--input-range", 5, "--reference-range", 1, "--safe-input", 0]
    made = cli("provision", "lag.json", "pi.json", "-o", ".", "--scheme", "stream", *flags)
    assert made.status == 0 and "stream" in made.out and not made.err
    assert json.loads((tmp_path / "plant/provision.json").read_text())["version"] == 3
    with (
        ServerProcess(tmp_path) as server,
        BridgeProcess(tmp_path, server.address, "--timeout", 60, "--out", tmp_path / "out") as rig,
    ):
        assert rig.step(0, "0.5;0.5;0.4") == (pytest.approx(0.4, abs=1e-5), "ok")
        server.kill()
        server.start()
        assert rig.step(1, "0.5;1") == (pytest.approx(0.9, abs=1e-5), "ok")
        assert rig.step(2, "7") == (0, "safe")
        assert rig.end() == 0
        assert "line 2: the server lost the session" in rig.said
    assert json.loads((tmp_path / "out/summary.json").read_text())["faults"] == 2


def test_another_provision_or_scheme_is_refused_by_name(served, tmp_path):
    folder, server = served
    for scheme in ("stream", "ckks"):
        provision(LAG, PI, tmp_path / scheme, **STREAM | {"scheme": scheme})
        with pytest.raises(LinkError, match="one run of cipherloop provision"):
            EncryptedController.from_provisioned(
                tmp_path / scheme, Remote(server.address, folder, 60)
            )


@pytest.mark.parametrize(
    "attack",
    [
        {"kind": "bias", "size": 1e-6},
        {"kind": "scale", "size": 1.001},
        {"kind": "scale", "size": -1},
        {"kind": "replay", "size": 0.03},
    ],
)
def test_an_attack_is_caught_at_its_first_step(attack):
    with pytest.raises(InfeasibleError, match="the attack was caught") as stop:
        simulate(LAG, PI, steps=40, reference=1, scheme="stream", attack=attack | {"time": 0.2})
    run = stop.value.run
    assert run.steps == 20 and run.attack.caught_s == run.attack.began_s
    assert run.max_input_error <= run.plan.error_bound


def test_the_comparison_shows_the_stream_beside_the_others():
    scenario = scenarios.load_scenario("dc-motor-attack")
    run = replace(scenario).run(scheme="stream", steps=100)
    compared = dict(run.details.compared)
    assert [each.plan.scheme for each in compared.values()] == ["ckks"] * 3 + ["stream"]
    assert run.plan.verified and run.attack.caught_s == run.attack.began_s == 4


@pytest.mark.slow
def test_a_step_takes_under_300_bytes_on_the_wire(pendulum, paper_design, keys):
    """As TCP carries it, with ZeroMQ's framing and encryption."""
    totals = []
    for steps in (1, 1 + 8 * (DEGREE - 8)):
        with ServerProcess(keys) as server, Tunnel(server.address) as tunnel:
            options = {"initial_state": TILTED, "scheme": "stream", "tolerance": 0.02}
            remote = Remote(tunnel.address, keys, 60)
            simulate(pendulum, paper_design.controller, steps=steps, remote=remote, **options)
            totals.append(tunnel.carried)
    print(f"{totals[0]:,} bytes to start, and {(totals[1] - totals[0]) / steps:.1f} a step")
    assert (totals[1] - totals[0]) / steps < 300


@pytest.mark.slow
def test_memory_stays_flat_on_both_sides(served):
    folder, server = served
    with BridgeProcess(folder, server.address, "--timeout", 60) as rig:
        sizes = []
        for step in range(200_001):
            assert rig.step(step, "0.5;0.5")[1] == "ok"
            if step % 50_000 == 0:
                sizes.append([ServerProcess.memory_mb(each) for each in (server, rig)])
    print(np.round(sizes, 1))
    assert np.all(np.subtract(sizes[-1], sizes[1]) < 3)
