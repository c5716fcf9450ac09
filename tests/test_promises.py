"""Exports and stored files of earlier releases. Add to these; never change or remove."""

import importlib
from contextlib import closing
from pathlib import Path

import pytest

import plants
import scenarios
import synthesis
from encrypted_runtime import EncryptedController, create_credentials
from tests.network import ServerProcess
from tests.streams import MockServer, running

STORED = Path(__file__).with_name("stored")
EXPORTS = {
    "plants": [
        "CipherloopError",
        "FmuPlant",
        "InfeasibleError",
        "InputError",
        "NonlinearPlant",
        "Plant",
        "built_in",
        "cart_pendulum",
        "from_system",
        "load_plant",
        "nonlinear_cart_pendulum",
        "save_plant",
        "state_space",
        "transfer_function",
        "zero_pole_gain",
    ],
    "synthesis": [
        "Certificate",
        "Controller",
        "Design",
        "PaperTrace",
        "bezout_map",
        "certify",
        "convert",
        "error_transfer_function",
        "load_controller",
        "match_transient",
        "pid",
        "save_controller",
        "stabilize",
        "with_anti_windup",
    ],
    "encrypted_runtime": [
        "EncryptedController",
        "LinkError",
        "NetworkVerdict",
        "Plan",
        "RangeError",
        "Remote",
        "Reply",
        "Run",
        "RunInterrupted",
        "RunStoppedError",
        "Server",
        "Timing",
        "ToleranceError",
        "Trajectory",
        "check_network",
        "create_credentials",
        "provision",
        "simulate",
    ],
    "scenarios": ["Scenario", "load_scenario", "plot_design", "save_run", "sweep"],
}


@pytest.mark.parametrize("package", EXPORTS)
def test_exports(package):
    assert importlib.import_module(package).__all__ == EXPORTS[package]


def test_version_1_files_open_whole():
    scenario = scenarios.load_scenario(STORED / "scenario-1.toml")
    certificate = synthesis.certify(scenario.plant, scenario.controller)
    assert certificate.holds
    assert (certificate.order, certificate.baseline.order) == (3, 2)
    run = scenario.run()
    # This takes the stored initial state and the stored original.
    assert run.encrypted.u == pytest.approx(run.original.u, abs=1.001e-3)
    assert run.reference[-1] == 2


def test_a_version_2_plant_opens_whole():
    assert plants.load_plant(STORED / "plant-2.json").output_labels == ("speed (rad/s)",)


def test_a_version_2_scenario_and_controller_open_whole():
    scenario = scenarios.load_scenario(STORED / "scenario-2.toml")
    assert scenario.controller.L.any()
    assert scenario.controller.original.L[0] == pytest.approx(0.05 / 0.13)
    run = scenario.run()
    assert (run.encrypted.u.max(), run.actual_plant.order) == (46, 2)
    assert run.encrypted.y[-1] == pytest.approx(43, abs=1e-3)


def copy_folders(name, target):
    """Their keys were made for these tests, and guard nothing."""
    for path in (STORED / name).glob("*/*"):
        (target / path.parent.name).mkdir(0o700, exist_ok=True)
        (target / path.parent.name / path.name).touch(0o600)
        (target / path.parent.name / path.name).write_bytes(path.read_bytes())


def test_version_3_provisions_open_whole(tmp_path):
    copy_folders("provision-3", tmp_path)
    with closing(MockServer(tmp_path).controller(tmp_path)) as controller:
        inputs = [controller.step(0.0, 1.0, None)[0] for _ in range(3)]
    assert inputs == pytest.approx([1, 1.3, 1.6], abs=1e-3)
    (apart := tmp_path / "apart").mkdir()
    copy_folders("provision-3-sensors", apart)
    with running(apart) as rig:
        assert rig.step(1, "0", "0") == (1, pytest.approx(0.55), "ok")


def test_a_version_1_provision_opens_whole(tmp_path):
    create_credentials(tmp_path)
    copy_folders("provision-1", tmp_path)
    with (
        ServerProcess(tmp_path) as server,
        EncryptedController.from_provisioned(tmp_path, server.address) as controller,
    ):
        inputs = [controller.step(42, 43)[0] for _ in range(3)]
    assert inputs == pytest.approx([31, 31.3, 31.5], abs=controller.plan.error_bound)
    assert controller.plan.monitor
