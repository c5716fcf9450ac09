import json
import re
import shutil
import stat
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import plants
from encrypted_runtime import EncryptedController, LinkError, Remote, Server, provision
from encrypted_runtime.link.messages import Message
from encrypted_runtime.plant_side.provisioned_folder import load_plant_side
from encrypted_runtime.server.provisioned import load_provisioned
from plants import InputError
from synthesis import convert, pid, save_controller
from tests.network import ANY_PORT, ServerProcess, recording, relay
from tests.support import examples, integer_mimo, limited_loop, lqg, plain_loop

MOTOR = plants.built_in("dc-motor")
PID = pid(25.31, 50.77, 0.83, tf=0.05, tt=0.13, dt=MOTOR.dt)
RANGES = {"output_range": 2, "input_range": 60, "reference_range": 1}
WORDS = ["--output-range", 2, "--input-range", 60, "--reference-range", 1]


@pytest.fixture(scope="module")
def converted():
    return convert(MOTOR, PID, plant_state=[0.2, 0]).controller


@pytest.fixture(scope="module")
def folder(tmp_path_factory, converted):
    folder = tmp_path_factory.mktemp("provision")
    provision(MOTOR, converted, folder, **RANGES)
    return folder


def drive(controller, plant, steps, reference, state=None, between=lambda step: None):
    x, inputs = np.zeros(plant.order) if state is None else np.array(state), []
    for step in range(steps):
        between(step)
        inputs.append(controller.step(plant.C @ x, reference))
        x = plant.A @ x + plant.B @ inputs[-1]
    return np.array(inputs)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"monitor": True, "distrust_server": True},
        {"mode": "reencrypt"},
        {"scheme": "bfv", "hide_gains": False},
    ],
)
def test_a_provisioned_loop_through_restarts(tmp_path, converted, options):
    plan = provision(MOTOR, converted, tmp_path, tolerance=0.01, **RANGES, **options)
    expected = plain_loop(MOTOR, converted, 60, [0.2, 0], 1)[1]
    with ServerProcess(tmp_path) as own:

        def restart(step):
            if step in (2, 40):
                own.kill()
                own.start()

        remote = Remote(own.address, tmp_path / "plant", 60)
        with EncryptedController.from_provisioned(tmp_path / "plant", remote) as controller:
            first = drive(controller, MOTOR, 60, 1, [0.2, 0], restart)
            controller.reset()
            again = drive(controller, MOTOR, 60, 1, [0.2, 0])
    assert 0 < np.abs([first - expected, again - expected]).max() <= plan.error_bound
    assert controller.plan._repr_html_() == plan._repr_html_()


def numbers_in(data):
    """Every decimal number in it, and the double at every offset."""
    texts = re.findall(rb"-?\d+\.?\d*(?:e[-+]?\d+)?", data)
    doubles = [
        np.frombuffer(data, "<f8", (len(data) - i) // 8, i) for i in range(min(8, len(data) - 8))
    ]
    return np.concatenate([np.array([float(t) for t in texts]), *doubles])


def holds_a_gain(data, plan, controller):
    program = plan._program
    gains = np.concatenate(
        [
            m.ravel()
            for m in (
                controller.G,
                controller.P,
                controller.J,
                controller.Q,
                program.recurrence.gains,
                MOTOR.A,
                MOTOR.B,
            )
        ]
    )
    scaled = np.rint(program.recurrence.gains * program.scales.result / program.scales.channels)
    found = numbers_in(data)
    found = np.abs(found[np.isfinite(found)])
    real = any(np.any(np.abs(found - abs(g)) < 1e-9 * abs(g)) for g in gains[gains % 1 != 0])
    return real or any(struct.pack("<q", int(g)) in data for g in scaled[np.abs(scaled) > 1e3])


@pytest.mark.parametrize(
    ("options", "exposed"),
    [({}, set()), ({"monitor": True}, {"plant"}), ({"hide_gains": False}, {"server"})],
)
def test_who_holds_a_gain_in_the_clear_and_who_the_key(tmp_path, converted, options, exposed):
    plan, messages = provision(MOTOR, converted, tmp_path, **RANGES, **options), []
    held = {
        side: b"".join(p.read_bytes() for p in (tmp_path / side).iterdir())
        for side in ("plant", "server")
    }
    with (
        ServerProcess(tmp_path) as own,
        relay(tmp_path, own.address, recording(messages)) as address,
        EncryptedController.from_provisioned(tmp_path, address) as controller,
    ):
        drive(controller, MOTOR, 5, 1)
    held["link"] = b"".join(messages)
    assert {name for name, data in held.items() if holds_a_gain(data, plan, converted)} == exposed
    key = (tmp_path / "plant/secret-key.seal").read_bytes()
    assert {name for name, data in held.items() if key[200:232] in data} == {"plant"}
    # All else that the server holds is a description, and parts that it screens as ciphertexts.
    assert {p.name for p in (tmp_path / "server").iterdir()} == {
        "credentials.json",
        "provision.json",
        "controller.seal",
    }
    assert (
        load_provisioned(tmp_path).parts
        == Message.unpack((tmp_path / "server/controller.seal").read_bytes()).parts
    )
    assert len(json.loads((tmp_path / "server/provision.json").read_text())) == 6


def test_the_command_takes_limits_and_never_overwrites(cli):
    plants.save_plant(MOTOR, "plant.json")
    save_controller(PID, "pid.json")
    limits = ["--operating-point", "u=30,y=42", "--input-min", 14, "--input-max", 46]
    words = ["provision", "plant.json", "pid.json", "-o", "d", *WORDS, *limits]
    assert cli(*words).status == 0
    files = {path: path.read_bytes() for path in Path("d").glob("*/*")}
    assert {stat.S_IMODE(p.stat().st_mode) for path in files for p in (path, path.parent)} == {
        0o600,
        0o700,
    }
    assert "never overwritten" in cli(*words).err
    assert files == {path: path.read_bytes() for path in Path("d").glob("*/*")}
    with (
        ServerProcess(Path("d")) as own,
        EncryptedController.from_provisioned("d", own.address) as controller,
    ):
        x = np.zeros(2)
        for expected in limited_loop(MOTOR, PID, 40, 1, -16, 16)[1]:
            u = controller.step(42 + MOTOR.C @ x, 43) - 30
            assert u == pytest.approx(expected, abs=0.06)
            x = MOTOR.A @ x + MOTOR.B @ u
    for more, message in [
        (["--distrust-server"], "Add --monitor"),
        (["--rekey-every", 5], "Provision anew"),
        (["--input-max", "high"], "--input-max"),
        (["--operating-point", "30"], "u=30,y=42"),
    ]:
        outcome = cli(*words, "-o", "e", *more)
        assert (outcome.status, message in outcome.err, Path("e").exists()) == (2, True, False)


def test_several_inputs_leave_no_matrix_by_the_plant(cli):
    tanks = plants.built_in("quadruple-tank")
    plants.save_plant(tanks, "plant.json")
    save_controller(replace(lqg(tanks)), "c.json")
    assert "re-encrypting" in cli("provision", "plant.json", "c.json", "-o", "d", *WORDS).err
    program = load_plant_side("d")[0]
    assert program.recurrence is None
    assert np.array_equal(program.ports.output, np.eye(2))
    assert provision(*integer_mimo(1), "e", output_range=2, input_range=60).mode == "reencrypt"


def test_a_server_with_another_controller_or_none(folder, converted, tmp_path):
    provision(MOTOR, converted, tmp_path, **RANGES)
    shutil.copy(folder / "server/credentials.json", tmp_path / "server")
    for message in ("another provisioned", "no provisioned"):
        with ServerProcess(tmp_path) as own, pytest.raises(LinkError, match=message):
            EncryptedController.from_provisioned(folder, own.address)
        for name in ("provision.json", "controller.seal"):
            (tmp_path / "server" / name).unlink(missing_ok=True)
    with pytest.raises(InputError, match="server's"):
        EncryptedController.from_provisioned(folder / "server", own.address)
    with pytest.raises(InputError, match="plant's"):
        Server(folder / "plant", ANY_PORT)


@examples(150)
@given(st.data())
def test_a_damaged_file_gets_a_clear_error(folder, data):
    path = data.draw(
        st.sampled_from(sorted(p for p in folder.glob("*/*") if "credentials" not in p.name))
    )
    sound = path.read_bytes()
    at = data.draw(st.integers(0, len(sound) - 1))
    damaged = (
        sound[:at]
        + data.draw(st.binary(max_size=3))
        + sound[data.draw(st.sampled_from([at + 1, at + 9, len(sound)])) :]
    )
    load = load_plant_side if path.parent.name == "plant" else load_provisioned
    try:
        path.write_bytes(damaged)
        load(path.parent)
    except InputError as error:
        assert path.name in str(error)
        assert "\n" not in str(error)
    else:
        assert damaged == sound or json.loads(damaged) == json.loads(sound)
    finally:
        path.write_bytes(sound)
