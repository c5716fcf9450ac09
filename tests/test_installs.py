"""Trials in environments of their own. They download packages."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from cipherloop.cli.main import COMMANDS
from tests.network import COMMAND, ServerProcess

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent


def call(folder, *words, **more):
    words = list(map(str, words))
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, **more)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def installed(folder, *requirements):
    call(folder, sys.executable, "-m", "venv", "env")
    call(folder, folder / "env/bin/pip", "install", *requirements)
    return folder / "env/bin/cipherloop"


def test_the_oldest_allowed_dependencies(tmp_path):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    command = installed(tmp_path, ROOT, *(re.sub(r">=([\d.]+).*", r"==\1", need) for need in needs))
    assert "bound" in call(tmp_path, command, "run", "pendulum")
    for words in [[], *([name] for name in COMMANDS)]:
        assert "Usage" in call(tmp_path, command, *words, "--help")


def released(folder, commit):
    call(folder, "git", "clone", ROOT, "release")
    call(folder / "release", "git", "checkout", commit)
    return installed(folder, folder / "release")


def test_release_0_1_runs_through_this_server(tmp_path, keys):
    command = released(tmp_path, "a933ec0")
    with ServerProcess(keys) as server:
        out = call(tmp_path, command, "run", "pendulum", "--remote", server.address, "--keys", keys)
    assert "54-bit" in out


def test_release_0_2_works_with_this_one_on_either_side(tmp_path, keys):
    old = [released(tmp_path, "fbd5ac3")]
    with ServerProcess(keys) as server:
        call(tmp_path, *old, "run", "heater", "--remote", server.address, "--keys", keys)
    (tmp_path / "p.toml").write_text("A = 0.8\nB = 0.2\nC = 1\ndt = 0.1")
    (tmp_path / "c.toml").write_text('kp = 1\nki = 3\nsampling = "forward"')
    ranges = ["--output-range", 2, "--input-range", 5, "--reference-range", 1]
    with ServerProcess(keys, command=old) as server:
        link = ["--remote", server.address, "--keys", keys]
        call(tmp_path, *COMMAND, "run", "heater", *link)
        call(tmp_path, *COMMAND, "run", "pendulum-two-sensors", *link, "--deadline", 0.01)
    mixes = [(old, COMMAND, COMMAND), (COMMAND, old, COMMAND), (old, old, COMMAND)]
    for number, (owner, plant_side, serving) in enumerate([*mixes, (COMMAND, COMMAND, old)]):
        folder = tmp_path / f"rig-{number}"
        call(tmp_path, *owner, "provision", "p.toml", "c.toml", "-o", folder, *ranges)
        with ServerProcess(folder, command=serving) as server:
            words = [*plant_side, "bridge", folder / "plant", "--remote", server.address]
            answers = call(tmp_path, *words, input="0;1\n0\n").split()
        assert list(map(float, answers)) == pytest.approx([1, 1.3], abs=5e-3)
