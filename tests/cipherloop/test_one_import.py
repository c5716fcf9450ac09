"""``import cipherloop``: what it gives, and what it leaves unloaded."""

import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cipherloop
from cipherloop_core.exports import PACKAGES
from tests.network import ServerProcess
from tests.support import TILTED

ROOT = Path(__file__).parents[2]


def python(*words, cwd=None):
    return subprocess.run([sys.executable, *words], cwd=cwd, capture_output=True, text=True)


def test_it_has_every_public_name_and_each_is_documented():
    modules = [importlib.import_module(package) for package in PACKAGES[:-1]]
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    assert cipherloop.__all__ == sorted(public)
    assert set(public) <= set(dir(cipherloop))
    page = (ROOT / "docs/api.md").read_text()
    for name, value in public.items():
        assert getattr(cipherloop, name) is value
        assert value.__doc__ and f"`{name}" in page, name
    assert not hasattr(cipherloop, "stabilise")


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["convert", "--help"]])
@pytest.mark.parametrize("module", ["cipherloop", "scenarios"])
def test_help_loads_no_numerical_library(module, words):
    outcome = python("-X", "importtime", "-m", module, *words)
    assert outcome.returncode == 0 and "cipherloop" in outcome.stdout
    assert "typer" in outcome.stderr and "numpy" not in outcome.stderr


def test_a_serving_process_loads_nothing_of_the_trusted_side(keys, pendulum, paper_design):
    with ServerProcess(keys, python_options=["-v"]) as server:
        remote = cipherloop.Remote(server.address, keys / "plant")
        cipherloop.simulate(
            pendulum, paper_design.controller, steps=5, initial_state=TILTED, remote=remote
        )
    lines = server.log.read_text().splitlines()
    loaded = [line.split("'")[1] for line in lines if line.startswith("import '")]
    assert "encrypted_runtime.server.evaluator" in loaded
    rooms = ("crypto.secret", "planning", "plant_side")
    trusted = ["matplotlib", "scipy", "synthesis", "plants"]
    assert not {*trusted, *(f"encrypted_runtime.{room}" for room in rooms)} & set(loaded)


@pytest.mark.parametrize("name", ["plants.py", "scenarios.py", "synthesis/__init__.py"])
def test_a_file_that_hides_a_package_is_named(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("raise SystemExit('the file of the user was run')")
    library = python("-c", "import cipherloop; cipherloop.load_scenario", cwd=tmp_path)
    command = python("-m", "cipherloop", "run", "pendulum", cwd=tmp_path)
    for outcome in (library, command):
        assert f"{tmp_path / Path(name).parts[0]} hides" in outcome.stderr
        assert "Rename it" in outcome.stderr
    assert command.returncode == 2 and "Traceback" not in command.stderr


def test_a_lower_package_works_beside_a_file_named_like_a_higher_one(tmp_path):
    (tmp_path / "scenarios.py").write_text("")
    assert python("-c", "import synthesis; synthesis.pid(1, dt=1)", cwd=tmp_path).returncode == 0


@pytest.mark.slow
def test_mypy_sees_the_types():
    code = "import cipherloop; reveal_type(cipherloop.cart_pendulum()); cipherloop.stabilise"
    report = python(
        "-m", "mypy", "--config-file=", "--follow-imports=silent", "-c", code, cwd=ROOT
    ).stdout
    assert 'Revealed type is "plants.linear.Plant"' in report
    assert 'no attribute "stabilise"' in report


@pytest.mark.slow
def test_mypy_sees_every_keyword():
    names = ["simulate", "EncryptedController", "provision", "stabilize", "convert", "Server"]
    code = "import cipherloop\n" + "".join(f"reveal_type(cipherloop.{name})\n" for name in names)
    code += "cipherloop.stabilize(plant=cipherloop.cart_pendulum(), max_order='3')"
    words = ["-m", "mypy", "--config-file=", "--follow-imports=silent", "-c", code]
    *types, error, _ = python(*words, cwd=ROOT).stdout.splitlines()
    for name, revealed in zip(names, types, strict=True):
        for keyword in inspect.signature(getattr(cipherloop, name)).parameters:
            assert re.search(rf"[( ]{keyword}: ", revealed), (name, keyword)
    assert 'Argument "max_order"' in error
