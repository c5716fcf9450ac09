"""``sense``, ``actuate`` and ``serve`` as a rig meets them."""

import re
import subprocess
import sys
import time

import numpy as np
import pytest

import plants
import synthesis
from encrypted_runtime import LinkError, Remote, provision, simulate
from tests.network import COMMAND, ENVIRONMENT, ServerProcess, Tunnel, wait_until
from tests.streams import CASCADE, LAG, PI, STREAM, TWO_LAGS

DOUBLE_PENDULUM = """
<mujoco>
  <option timestep="0.005" integrator="RK4"/>
  <worldbody>
    <body>
      <joint name="rail" type="slide" axis="1 0 0" damping="0.05"/>
      <geom type="box" size="0.1 0.05 0.05" mass="2" contype="0"/>
      <body>
        <joint type="hinge" axis="0 1 0" damping="0.005"/>
        <geom type="capsule" fromto="0 0 0 0 0 0.6" size="0.02" mass="0.3" contype="0"/>
        <body pos="0 0 0.6">
          <joint type="hinge" axis="0 1 0" damping="0.005"/>
          <geom type="capsule" fromto="0 0 0 0 0 0.6" size="0.02" mass="0.3" contype="0"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="rail"/></actuator>
</mujoco>
"""


class Process:
    def __init__(self, folder, name, address, *more):
        command = "actuate" if name == "actuator" else "sense"
        words = [*COMMAND, *map(str, [command, folder / name, "--remote", address, *more])]
        self._log = folder / f"{name}-{time.monotonic_ns()}.log"
        with self._log.open("w") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            self.process = subprocess.Popen(words, env=ENVIRONMENT, bufsize=0, **pipes)

    @property
    def said(self):
        return self._log.read_text()

    def send(self, line):
        self.process.stdin.write(line.encode() + b"\n")

    def read(self):
        tag, value, status = re.split("[:;]", self.process.stdout.readline().decode().strip())
        return int(tag), float(value), status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.__exit__(None, None, None)


def test_they_start_in_any_order_and_outlive_a_lost_connection(cli, tmp_path):
    plants.save_plant(TWO_LAGS, "plant.json")
    synthesis.save_controller(CASCADE, "cascade.json")
    words = ["provision", "plant.json", "cascade.json", "-o", ".", "--sensors", "1;2"]
    words += ["--output-range", 2, "--input-range", 5, "--reference-range", 1]
    assert "Add --scheme stream" in cli(*words).err
    assert cli(*words, "--scheme", "stream").status == 0
    assert "never overwritten" in cli(*words, "--scheme", "stream").err
    assert {p.name for p in tmp_path.iterdir() if p.is_dir()} == {
        "sensor-1",
        "sensor-2",
        "actuator",
        "server",
    }
    with (
        Tunnel() as tunnel,
        Process(tmp_path, "sensor-2", tunnel.address, "--timeout", 100) as second,
        Process(tmp_path, "actuator", tunnel.address, "--timeout", 100) as actuator,
        Process(tmp_path, "sensor-1", tunnel.address, "--timeout", 100) as first,
        ServerProcess(tmp_path) as server,
    ):
        tunnel.server = server.address
        for step in range(4):
            first.send(f"{step}:0;1")
            second.send("0")
            assert actuator.read() == (step, pytest.approx(0.9 + 0.2 * step, abs=1e-6), "ok")
            if step == 1:
                tunnel.drop()
        with pytest.raises(LinkError, match="serves only sense and actuate"):
            simulate(LAG, PI, steps=1, remote=Remote(server.address, tmp_path / "sensor-1", 60))
        second.process.stdin.close()
        assert actuator.read() == (4, 0, "safe")
        assert second.process.wait(60) == 0 and not second.process.stdout.read()
        wait_until(lambda: "fault: sensor 2 has stopped" in actuator.said)
        assert "Traceback" not in first.said + second.said + actuator.said


def test_each_command_wants_its_own_folder(cli, tmp_path):
    provision(TWO_LAGS, CASCADE, tmp_path, sensors="1;2", **STREAM)
    for command, folder, cause in [
        ("sense", "actuator", "the actuator's folder. Give the sensor's"),
        ("sense", ".", "DIR/sensor-1"),
        ("actuate", "sensor-1", "the sensor's folder. Give the actuator's"),
        ("bridge", "actuator", "Give the plant's"),
    ]:
        outcome = cli(command, folder, "--remote", "tcp://127.0.0.1:9")
        assert outcome.status == 2 and cause in outcome.err
    (tmp_path / "sensor-2/shares.bin").write_bytes(b"damaged")
    assert "damaged" in cli("sense", "sensor-2", "--remote", "tcp://127.0.0.1:9").err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_a_stranger_is_refused_and_a_stopped_actuator_leaves_the_safe_input(tmp_path):
    for name in ("own", "other"):
        provision(TWO_LAGS, CASCADE, tmp_path / name, sensors="1,2", safe_input=1, **STREAM)
    with (
        ServerProcess(tmp_path / "own") as server,
        Process(tmp_path / "other", "sensor-1", server.address) as stranger,
        Process(tmp_path / "own", "sensor-1", server.address, "--timeout", 100) as sensor,
        Process(tmp_path / "own", "actuator", server.address, "--timeout", 100) as actuator,
    ):
        assert stranger.process.wait(60) == 1 and "one run of cipherloop" in stranger.said
        sensor.send("0,0")
        assert actuator.read() == (0, 0, "ok")
        actuator.process.terminate()
        assert actuator.read() == (1, 1, "safe")


@pytest.mark.slow
def test_mujocos_double_pendulum_is_held_by_two_sensors(tmp_path):
    mujoco = pytest.importorskip("mujoco")
    model = mujoco.MjModel.from_xml_string(DOUBLE_PENDULUM)
    state, A, B = mujoco.MjData(model), np.zeros((6, 6)), np.zeros((6, 1))
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
    mujoco.mjd_transitionFD(model, state, 1e-6, True, A, B, None, None)
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4
    plant = plants.state_space(A @ A, B + A @ B, np.eye(3, 6), dt=0.01)
    ranges = {"output_range": [2, 0.5, 0.5], "input_range": 500, "scheme": "stream"}
    plan = provision(
        plant, synthesis.stabilize(plant).controller, tmp_path, sensors="1;2,3", **ranges
    )
    assert plan.mode == "recursive"
    state.qpos[1:], path, pushes = [0.01, -0.01], [], np.random.default_rng(0)
    with (
        ServerProcess(tmp_path) as server,
        Process(tmp_path, "sensor-1", server.address, "--timeout", 100) as cart,
        Process(tmp_path, "sensor-2", server.address, "--timeout", 100) as poles,
        Process(tmp_path, "actuator", server.address, "--timeout", 100) as actuator,
    ):
        for step in range(10_000):
            cart.send(f"{step}:{state.qpos[0]}")
            poles.send(f"{step}:{state.qpos[1]},{state.qpos[2]}")
            tag, u, status = actuator.read()
            assert (tag, status) == (step, "ok")
            state.ctrl[0] = u + pushes.normal(0, 0.3)
            mujoco.mj_step(model, state, 2)
            path.append(state.qpos.copy())
    print(np.abs(path).max(axis=0), np.abs(path)[1000:].max(axis=0))
    assert np.abs(path)[1000:, 1:].max() < 0.05 and np.abs(path)[:, 0].max() < 1
