import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import plants
from encrypted_runtime import EncryptedController, Remote, provision
from encrypted_runtime.deployment.bridge import MOST_REFUSALS, Bridge, open_bridge
from encrypted_runtime.deployment.lines import split_lines
from encrypted_runtime.link.messages import Kind, Message
from synthesis import error_transfer_function, stabilize
from tests.network import COMMAND, ENVIRONMENT, ServerProcess, Tunnel, relay, wait_until
from tests.support import examples

LAG = plants.state_space(0.8, 0.2, 1, dt=0.01)
PI = error_transfer_function([1, -0.7], [1, -1], dt=0.01)
RANGES = {"output_range": 2, "input_range": 5, "reference_range": 1}
CART_POLE = """
<mujoco>
  <option timestep="0.005" integrator="RK4"/>
  <worldbody>
    <body>
      <joint name="rail" type="slide" axis="1 0 0" damping="0.1"/>
      <geom type="box" size="0.1 0.05 0.05" mass="1" contype="0"/>
      <body>
        <joint type="hinge" axis="0 1 0"/>
        <geom type="capsule" fromto="0 0 0 0 0 0.6" size="0.02" mass="0.2" contype="0"/>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="rail"/></actuator>
</mujoco>
"""


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bridge")
    provision(LAG, PI, folder, **RANGES)
    with ServerProcess(folder) as server:
        yield folder, server.address


@contextmanager
def bridge(folder, address, *more, terminal=False):
    """Yield a function from a line to its answer, and the process."""
    near, far = os.openpty() if terminal else (None, None)
    words = ["bridge", folder / "plant", "--remote", address, *more]
    words += ["--port", os.ttyname(far)] if terminal else []
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, *map(str, words)], env=ENVIRONMENT, **pipes) as process:
        try:
            assert b"ready" in process.stderr.readline()
            source = os.fdopen(near, "rb") if terminal else process.stdout

            def ask(line):
                os.write(near if terminal else process.stdin.fileno(), line.encode() + b"\r\n")
                return [float(word) for word in source.readline().split(b",")]

            yield ask, process
        finally:
            process.terminate()
            if terminal:
                source.close()
                os.close(far)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.slow
@pytest.mark.parametrize("terminal", [False, True])
def test_mujocos_cart_pole_is_held_through_a_restart(tmp_path, terminal):
    mujoco = pytest.importorskip("mujoco")
    model = mujoco.MjModel.from_xml_string(CART_POLE)
    state, A, B = mujoco.MjData(model), np.zeros((4, 4)), np.zeros((4, 1))
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
    mujoco.mjd_transitionFD(model, state, 1e-6, True, A, B, None, None)
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4
    held = sum(np.linalg.matrix_power(A, k) for k in range(4)) @ B
    plant = plants.state_space(np.linalg.matrix_power(A, 4), held, np.eye(2, 4), dt=0.02)
    ranges = {"output_range": [1, 0.5], "input_range": 100, "reference_range": [0.5, 0]}
    provision(
        plant,
        stabilize(plant).controller,
        tmp_path,
        input_saturation=40,
        **ranges,
    )
    state.qpos[1], path = 0.05, []
    with (
        ServerProcess(tmp_path) as server,
        bridge(tmp_path, server.address, "--timeout", 60, terminal=terminal) as (ask, _),
    ):
        for step in range(2000):
            if step == 1010:
                server.kill()
                server.start()
            state.ctrl[:] = ask(f"{state.qpos[0]},{state.qpos[1]}" + ";0.2,0" * (step == 1000))
            mujoco.mj_step(model, state, 4)
            path.append(state.qpos.copy())
    assert np.abs(path)[:, 1].max() < 0.3
    assert path[-1] == pytest.approx([0.2, 0], abs=5e-3)


def test_faults_get_the_safe_input_and_the_loop_goes_on(tmp_path):
    provision(LAG, PI, tmp_path, **RANGES)
    options = ("--timeout", 2, "--safe-input", -0.5)
    with (
        ServerProcess(tmp_path) as server,
        bridge(tmp_path, server.address, *options) as (ask, process),
    ):
        assert ask("0;1") == pytest.approx([1], abs=5e-3)
        for line, cause in [
            ("oops", "not a number"),
            ("7", "y1 is 7"),
            ("0;3", "r1 is 3"),
            ("0;;1", "no limits"),
        ]:
            assert ask(line) == [-0.5]
            assert cause in process.stderr.readline().decode()
        server.kill()
        assert ask("1") == ask("-1") == [-0.5]
        assert b"did not answer within 2 s" in process.stderr.readline()
        server.start()
        assert ask("0") == pytest.approx([1.3], abs=5e-3)
        assert ask("reset") == [-0.5]
        assert ask("0") == pytest.approx([1], abs=5e-3)
        process.stdin.close()
        assert process.wait(30) == 0


def test_a_late_reply_is_not_taken_for_the_next(served):
    def late(data, to_server):
        message = Message.unpack(data)
        return [(1.2 * ((message.kind, message.epoch) == (Kind.RESULT, 1)), data)]

    with relay(served[0], served[1], late) as address:
        remote = Remote(address, served[0], 1)
        with open_bridge(served[0], remote) as link:
            assert link.answer(b"0;1")[0] == "0.0"
            assert float(link.answer(b"0.5")[0]) == pytest.approx(-0.5, abs=5e-3)


def test_a_server_whose_replies_are_refused_is_given_up(served):
    results = []

    def spoil(data, to_server):
        message = Message.unpack(data)
        if message.kind == Kind.RESULT and len(results) < MOST_REFUSALS:
            results.append(message)
            data = replace(message, parts=[b""]).pack()
        return [(0, data)]

    with (
        relay(served[0], served[1], spoil) as address,
        open_bridge(served[0], Remote(address, served[0])) as link,
    ):
        answers = [link.answer(b"0;1") for _ in range(MOST_REFUSALS + 1)]
        assert {line for line, _ in answers} == {"0.0"}
        assert "no longer asked" in answers[-1][1]
        link.answer(b"reset")
        assert float(link.answer(b"0;1")[0]) == pytest.approx(1, abs=5e-3)


@pytest.fixture(scope="module")
def link(served):
    with EncryptedController.from_provisioned(*served) as controller:
        yield Bridge(controller._live, 0.25)


@examples(200)
@given(st.binary(max_size=12) | st.text("0123456789.,;e+-_ naif٣", max_size=9).map(str.encode))
@example(line=b"8:\xc7")
@example(line=b"8:1;0.5")
def test_any_line_gets_the_laws_input_or_the_safe_one_with_a_reason(link, line):
    link.answer(b"reset")
    link.answer(b"0;0")
    answer, fault = link.answer(line)
    if tag := re.match(rb"\s*(-?\d+)\s*:", line):
        assert answer.startswith(tag[1].decode() + ":") and answer.endswith(
            "safe" if fault else "ok"
        )
        line, answer = line[tag.end() :], re.split("[:;]", answer)[1]
    if fault:
        assert answer == "0.25"
        assert "\n" not in fault
        assert float(link.answer(b"1")[0]) == pytest.approx(-1, abs=5e-3)
    else:
        y, r, *_ = (
            float(part.strip() or 0) for part in (line.decode("utf-8-sig") + ";").split(";")
        )
        assert float(answer) == pytest.approx(r - y, abs=5e-3)


@given(
    st.lists(st.sampled_from([b"\n", b"\r", b"\r\n"]), min_size=3, max_size=3), st.integers(1, 9)
)
def test_lines_end_in_any_way_and_come_in_any_pieces(ends, size):
    data = b"".join(line + end for line, end in zip((b"1", b"2,3", b"4;5"), ends, strict=True))
    pieces = iter([data[i : i + size] for i in range(0, len(data), size)])
    assert list(split_lines(lambda: next(pieces, b""))) == [b"1", b"2,3", b"4;5"]


def test_a_port_that_is_not_there(cli, served):
    outcome = cli("bridge", served[0], "--remote", served[1], "--port", "no-such-port")
    assert (outcome.status, "cannot open the port" in outcome.err) == (2, True)


def answered(link):
    fault = link.answer(b"0")[1]
    link.prepare()
    time.sleep(0.5)
    return fault is None


def test_a_link_with_room_for_one_round_trip_recovers_from_a_late_reply(served):
    def slow(data, to_server):
        message = Message.unpack(data)
        return [(1 if (message.kind, message.epoch) == (Kind.RESULT, 1) else 0.2, data)]

    with relay(*served, slow) as address:
        remote = Remote(address, served[0], 0.7)
        with open_bridge(served[0], remote) as link:
            assert not answered(link)
            wait_until(lambda: answered(link), 20)


def test_a_half_open_connection_is_remade_under_a_short_timeout(served):
    with Tunnel(served[1]) as tunnel:
        remote = Remote(tunnel.address, served[0], 0.3)
        with open_bridge(served[0], remote) as link:
            tunnel.vanish()
            wait_until(lambda: answered(link), 30)
        assert tunnel.accepted > 1


def test_the_bridge_may_start_before_its_server(served):
    with Tunnel() as tunnel, bridge(served[0], tunnel.address, "--timeout", 0.5) as (ask, process):
        assert b"server is not up" in process.stderr.readline()
        assert ask("0;1") == [0]
        tunnel.server = served[1]
        wait_until(lambda: ask("0;1") != [0])
