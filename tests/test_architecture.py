"""The import contracts, and what they cannot see."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cipherloop_core.exports import PACKAGES

ROOT = Path(__file__).parent.parent
SOURCE = ["cipherloop_core", *PACKAGES]


def lint_imports(folder):
    code = (
        "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"
    )
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | {"COLUMNS": "200"},
        capture_output=True,
        text=True,
    )


def test_the_contracts_hold():
    outcome = lint_imports(ROOT)
    assert outcome.returncode == 0, outcome.stdout


SERVER = "The server knows nothing of the trusted side"


@pytest.mark.parametrize(
    ("module", "line", "contract"),
    [
        (
            "encrypted_runtime/server/evaluator",
            "import encrypted_runtime.crypto.secret.key",
            SERVER,
        ),
        ("encrypted_runtime/server/service", "from encrypted_runtime import simulate", SERVER),
        ("encrypted_runtime/stream/evaluator", "import encrypted_runtime.stream.actuator", SERVER),
        ("encrypted_runtime/link/setup", "import synthesis", SERVER),
        ("encrypted_runtime/crypto/layout", "import matplotlib", SERVER),
        (
            "encrypted_runtime/planning/plan",
            "import tenseal",
            "Only crypto and stream import TenSEAL",
        ),
        ("plants/linear", "import synthesis", "Packages import downwards"),
        ("synthesis/search/family", "import synthesis.search.fit", "No import cycles"),
    ],
)
def test_a_planted_import_breaks_its_contract(tmp_path, module, line, contract):
    for package in SOURCE:
        shutil.copytree(ROOT / package, tmp_path / package)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (tmp_path / f"{module}.py").open("a") as file:
        file.write(line)
    outcome = lint_imports(tmp_path)
    assert outcome.returncode == 1
    assert f"{contract} BROKEN" in outcome.stdout


@pytest.mark.parametrize("package", SOURCE)
def test_nothing_private_is_imported_and_each_room_says_what_it_may_import(package):
    for path in (ROOT / package).rglob("*.py"):
        tree = ast.parse(path.read_text())
        if path.name == "__init__.py":
            assert "import" in ast.get_docstring(tree), path
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module != "__future__":
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not [name for name in names if name.startswith("_")], path
