"""What a new session of separate sensors must not get wrong."""

import gc
import shutil
from dataclasses import replace

import numpy as np
import pytest

from cipherloop_core.errors import InputError
from encrypted_runtime import provision
from encrypted_runtime.deployment.stream_folders import load_sensor_side
from encrypted_runtime.deployment.timeliness import Timeliness
from encrypted_runtime.link.credentials import load_credentials
from encrypted_runtime.link.gathering import Notice, State, packed, unpacked
from encrypted_runtime.link.messages import Kind, Message
from encrypted_runtime.link.party import Party, SessionEnded
from encrypted_runtime.plant_side.refusals import Refusals
from encrypted_runtime.stream.clock import Stamp
from tests.streams import CASCADE, STREAM, TWO_LAGS, running

ACTUATOR = 2


@pytest.fixture
def folder(tmp_path):
    provision(TWO_LAGS, CASCADE, tmp_path, sensors="1;2", safe_input=-0.25, **STREAM)
    return tmp_path


def near(u):
    return pytest.approx(u, abs=1e-6)


def test_the_server_cannot_have_a_sample_applied_twice(folder):
    def from_step_0(party, to_server, m):
        if party != ACTUATOR and m.kind == Kind.TELL and len(m.parts) == 4:
            numbers = packed(unpacked(m.parts[1:], 2)[0], 0)
            return [replace(m, parts=[m.parts[0], numbers, *m.parts[2:]])]
        return [m]

    with running(folder, safe="hold", treat=from_step_0) as rig:
        assert rig.step(1, "0", "0") == (1, near(0.55), "ok")
        rig.restart_server()
        assert [rig.read()[1:] for _ in range(3)] == [(near(0.55), "safe")] * 3
        rig.await_saying("the server asked for step 1 again")


def test_a_restarted_sensor_does_not_take_the_reference_for_zero(folder):
    with running(folder) as rig:
        rig.kill(0)
        rig.start(0)
        assert rig.read()[2] == "safe"
        assert rig.step(2, "0.5", "0.5") == (2, -0.25, "safe")
        rig.await_saying("has had no references")
        assert rig.step(3, "0.5;0.5", "0.5") == (3, near(-0.25), "ok")


def test_a_restarted_actuator_holds_what_the_plant_has(folder):
    with running(folder, safe="hold") as rig:
        rig.kill(ACTUATOR)
        rig.applied = np.array([0.45])
        rig.start(ACTUATOR)
        rig.await_saying("the plant keeps its last input")
        assert rig.step(1, "0.5", "0.5") == (1, near(0.45), "ok")


def test_a_session_that_was_replaced_is_not_blamed_on_the_server(folder):
    with running(folder) as rig:
        epoch = rig.hub._session.epoch
        assert rig.step(1, "0", "nan")[2] == "safe"
        assert rig.step(2, "0", "0")[2] == "ok"
        with rig.lock:
            ((_, told),) = rig.hub.answers(0, b"0", Message(Kind.ASK, epoch, 1, [b"pulse"]).pack())
        assert Notice.unpack(Message.unpack(told).parts)[:2] == (State.FAULTY, 2)


def test_an_actuator_that_is_told_nothing_keeps_no_records(tmp_path):
    provision(TWO_LAGS, CASCADE, tmp_path, sensors="1;2", mode="reencrypt", **STREAM)
    with running(tmp_path) as rig:
        rig.treat = lambda party, _, m: [m] * ((party, m.kind) != (ACTUATOR, Kind.TELL))
        for step in range(1, 40):
            assert rig.step(step, "0", "0")[2] == "ok"
        parties = [each for each in gc.get_objects() if type(each) is Party]
        (own,) = [each for each in parties if each._transport is rig.wires[ACTUATOR]]
        assert own.unchecked < 5


@pytest.mark.parametrize(
    ("gap_s", "apart_s", "refused"), [(0.05, 0.1, True), (0.05, 0.06, False), (1e-4, 5, False)]
)
def test_sensors_that_fall_out_of_step_in_real_time_are_refused(gap_s, apart_s, refused):
    times, applied = Timeliness(0.05), 0
    try:
        for step in range(30):
            # One line that is read late is forgiven.
            late_s = apart_s * (step == 3 or step >= 10)
            times.follow([Stamp(step, step * gap_s + each, 0) for each in (0, late_s)])
            applied += 1
    except SessionEnded as error:
        assert "the same tag" in str(error)
    assert applied == (17 if refused else 30)


def test_the_first_samples_may_be_a_period_and_20_ms_apart():
    def begin(apart_s):
        Timeliness(0.05).begin([Stamp(9, each, each + 0.05) for each in (0, apart_s)])

    begin(0.069)
    with pytest.raises(SessionEnded, match="71 ms apart"):
        begin(0.071)


@pytest.mark.parametrize("contents", [None, "", '{"a": '])
def test_a_damaged_folder_gets_a_remedy_that_suits_it(folder, contents):
    shutil.copytree(folder / "sensor-1", folder / "copy")
    for path, read in (
        (folder / "sensor-1/credentials.json", lambda own: load_credentials(own, "plant")),
        (folder / "copy/provision.json", load_sensor_side),
        (folder / "actuator/refusals.json", Refusals),
    ):
        if contents is None and not path.exists():
            continue
        path.unlink() if contents is None else path.write_text(contents)
        with pytest.raises(InputError, match=r"rovision anew\.$"):
            read(path.parent)
    with pytest.raises(InputError, match="sense and actuate"):
        load_credentials(folder, "plant")
