import json
import os
from pathlib import Path

import numpy as np
import pytest

import synthesis
from scenarios import paper_conversion, paper_stabilization

SCENARIO = """
[plant]
file = "plant.json"
initial_state = [0, 0, 0.1, -0.1]
[controller]
file = "{controller}"
[encryption]
{encryption}
[run]
steps = 80
"""
LAG = {"num": [1], "den": [1, -0.5], "dt": 0.1}
GAIN = {"num": [0.1], "den": [1, -0.25], "dt": 0.1}


def read(path):
    return json.loads(Path(path).read_text())


def test_the_built_in_pendulum(cli):
    outcome = cli("run", "pendulum")
    assert outcome.status == 0
    summary = read("out/pendulum/summary.json")
    assert 0 < summary["max_input_error"] <= summary["input_error_bound"] <= summary["tolerance"]
    assert summary["encryption"]["security_bits"] == 128
    assert 0 < summary["latency_ms"]["median"] < summary["step_ms"]["median"]
    table = np.genfromtxt("out/pendulum/trajectory.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "y1", "u1", "y1_plain", "u1_plain")
    assert len(table) == summary["steps"]
    assert np.abs(table["u1"] - table["u1_plain"]).max() == summary["max_input_error"]
    assert Path("out/pendulum/run.png").read_bytes().startswith(b"\x89PNG")
    assert "visible to the server" in outcome.out


def test_a_scenario_converts_a_real_controller(cli, write, pendulum_files):
    write("s.toml", SCENARIO.format(controller="predesigned.json", encryption="tolerance = 1e-3"))
    assert cli("run", "s.toml", "--out", "o").status == 0
    table = np.genfromtxt("o/trajectory.csv", delimiter=",", names=True)
    assert table["u1"] == pytest.approx(table["u1_original"], abs=1.1e-3)
    assert cli("check", "plant.json", "o/integer-controller.json").status == 0


def test_design_convert_and_check(cli, pendulum_files):
    def option(poles):
        return "--initial-poles=" + ",".join(str(pole).strip("()") for pole in poles)

    paper = ["--method", "paper", "-o", "c.json"]
    assert (
        cli("design", "plant.json", option(paper_stabilization.INITIAL_POLES), *paper).status == 0
    )
    written = read("c.json")
    assert [row[0] for row in written["F"]] == [1, 13, 4, -10, 0, 0, 0, 0]
    assert {type(entry) for row in written["F"] for entry in row} == {int}
    assert {*"FGPHJQ", "format", "version", "certificate"} <= written.keys()

    poles = option(paper_conversion.INITIAL_POLES)
    assert cli("convert", "plant.json", "predesigned.json", poles, *paper).status == 0
    checked = cli("check", "plant.json", "c.json")
    assert checked.status == 0
    assert "27" in checked.out and "reference response" in checked.out
    assert cli("check", "plant.json", "predesigned.json").status == 1


def test_a_stored_certificate_is_not_trusted(cli, write, pendulum_files):
    forged = read("integer.json")
    forged["G"][0][0] *= 1.1
    outcome = cli("check", "plant.json", write("forged.json", forged))
    assert outcome.status == 1
    assert "does not stabilise" in outcome.err


@pytest.mark.parametrize(
    ("plant", "controller", "status", "words"),
    [
        ({"A": [[1, 0]], "B": [1], "C": [1], "dt": 0.1}, GAIN, 2, ["p.json", "A is 1 x 2"]),
        (LAG | {"num": [float("nan")]}, GAIN, 2, ["num", "NaN"]),
        (LAG, GAIN | {"dt": 0.2}, 2, ["0.1", "0.2", "period"]),
        (LAG | {"continous": True}, GAIN, 2, ["'continous'", "'continuous'"]),
        (LAG, GAIN | {"format": "cipherloop-controller", "version": 9}, 2, ["9", "Upgrade"]),
        (LAG, {"F": 0, "G": [[1, 1]], "H": 1, "dt": 0.1}, 2, ["1 output", "measures 2"]),
        (LAG, GAIN | {"num": [50]}, 1, ["does not stabilise", "radius"]),
        (LAG | {"num": [2, 0]}, GAIN | {"num": [-0.5, 0]}, 2, ["algebraic loop", "J"]),
    ],
)
def test_bad_input_leaves_the_output_alone(cli, write, plant, controller, status, words):
    kept = write("kept.json", "precious")
    outcome = cli("convert", write("p.json", plant), write("c.json", controller), "-o", kept)
    assert outcome.status == status
    assert all(word in outcome.err for word in words), outcome.err
    assert outcome.err.count("\n") == 1
    assert kept.read_text() == "precious"


def test_a_plant_that_cannot_be_stabilised(cli, write):
    plant = {"A": [[1.5, 0], [0, 0.5]], "B": [0, 1], "C": [1, 1], "dt": 1}
    outcome = cli("design", write("p.json", plant), "-o", "c.json")
    assert outcome.status == 1
    assert "cannot be stabilised" in outcome.err and "1.5" in outcome.err
    assert not Path("c.json").exists()


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("tolerence = 0.1", 2, "[encryption]: unknown key 'tolerence'. Did you mean 'tolerance'?"),
        ('scheme = "rsa"', 2, "'ckks', 'bfv' or 'stream'"),
        ("tolerance = -1", 2, "above zero"),
        ("tolerance = 1e-14", 1, "out of reach"),
    ],
)
def test_bad_scenarios_write_nothing(cli, write, pendulum_files, line, status, message):
    outcome = cli(
        "run", write("s.toml", SCENARIO.format(controller="integer.json", encryption=line))
    )
    assert outcome.status == status
    assert message in outcome.err
    assert not Path("out").exists()


def test_version(cli):
    assert cli("--version").out.startswith("cipherloop 0.")


def test_wrong_paths(cli, write, pendulum_files):
    assert "Did you mean 'pendulum'?" in cli("run", "pendulm").err
    assert cli("check", "missing.json", "integer.json").status == 2
    assert "order of the files" in cli("check", "integer.json", "plant.json").err
    assert cli("run", "pendulum", "--out", "plant.json/below").status == 2
    assert "would be lost" in cli("design", "plant.json", "-o", "plant.json").err


def test_a_failed_write_keeps_the_old_file(tmp_path, write, monkeypatch, paper_design):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    kept = write("kept.json", "precious")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ValueError, match="No space left"):
        synthesis.save_controller(paper_design, kept)
    assert list(tmp_path.iterdir()) == [kept]
    assert kept.read_text() == "precious"


@pytest.mark.parametrize(
    ("script", "figure"),
    [(paper_stabilization, "run.png"), (paper_conversion, "cart-and-angle.png")],
)
def test_the_papers_examples(tmp_path, script, figure):
    script.main(str(tmp_path))
    summary = read(tmp_path / "summary.json")
    assert summary["max_input_error"] <= summary["input_error_bound"]
    assert (tmp_path / figure).stat().st_size > 10_000


def test_a_forgotten_continuous_and_an_output_that_is_an_input(cli, write):
    plant = write("p.json", {"num": [1], "den": [1, 3, 2], "dt": 0.05})
    assert "add continuous = true" in cli("design", plant, "-o", "c.json").err
    assert "would be lost" in cli("convert", plant, "c.json", "-o", "c.json").err


def test_the_commands_say_what_they_understood(cli, write):
    tank = {"num": [2, 2], "den": [10, 11, 1], "delay_s": 15, "output_names": "level"}
    files = [write("tank.json", tank | {"output_units": "m"}), "--dt", 2, "--continuous"]
    pi = write("pi.toml", "kp = 0.2\nki = 0.01")
    outcomes = [
        cli("design", *files, "-o", "c.json"),
        cli("convert", *files, pi, "-o", "c.json"),
        cli("check", *files, pi),
    ]
    for outcome in outcomes:
        assert outcome.status == 0
        assert outcome.out.splitlines()[0] == (
            "plant tank: order 9, from u1 to level (m), period 2 s; continuous, sampled by a "
            "zero-order hold; delay 15 s (7.5 samples); the common root s = -1 cancelled"
        )
    assert "controller pi: order 1" in outcomes[2].out and "Tustin's rule" in outcomes[2].out


def test_a_converted_controller_on_another_plant(cli, write):
    write("c.json", GAIN)
    assert cli("convert", write("p.json", LAG), "c.json", "-o", "integer.json").status == 0
    stronger = write("stronger.json", LAG | {"num": [1.2]})
    outcome = cli("check", stronger, "integer.json")
    assert outcome.status == 0
    assert "is stable, but this is not the plant that the controller was made for" in outcome.err
    assert cli("check", stronger, "integer.json", "--original", "c.json").status == 1
    edited = read("integer.json")
    edited["P"][0][0] += 0.01
    assert cli("check", "p.json", write("edited.json", edited)).status == 1
