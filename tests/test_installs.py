"""Trials in environments of their own. They download packages."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from cipherloop.cli.main import app
from tests.network import ServerProcess

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent
FIRST_RELEASE = "a933ec0"


def call(folder, *words):
    done = subprocess.run(list(map(str, words)), cwd=folder, capture_output=True, text=True)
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
    for words in [[], *([entry.callback.__name__] for entry in app.registered_commands)]:
        assert "Usage" in call(tmp_path, command, *words, "--help")


def test_the_first_release_runs_through_this_server(tmp_path, keys):
    call(tmp_path, "git", "clone", ROOT, "release")
    call(tmp_path / "release", "git", "checkout", FIRST_RELEASE)
    command = installed(tmp_path, tmp_path / "release")
    with ServerProcess(keys) as server:
        out = call(tmp_path, command, "run", "pendulum", "--remote", server.address, "--keys", keys)
    assert "54-bit" in out
