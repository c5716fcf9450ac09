import ast
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = ["plants", "synthesis", "encrypted_runtime", "scenarios"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")[0]


@pytest.mark.parametrize("package", LAYERS)
def test_imports_go_one_way(package):
    forbidden = {*LAYERS[LAYERS.index(package) + 1 :], "pickle"}
    if package in ("plants", "synthesis"):
        forbidden.add("matplotlib")
    for path in (ROOT / package).rglob("*.py"):
        assert not forbidden & set(imports(path)), path


def test_only_the_scheme_modules_import_tenseal():
    paths = (path for package in LAYERS for path in (ROOT / package).rglob("*.py"))
    users = {path.name for path in paths if "tenseal" in imports(path)}
    assert users == {"scheme.py", "ckks.py", "bfv.py"}


@pytest.mark.parametrize("package", LAYERS)
def test_every_export_is_documented(package):
    module, page = importlib.import_module(package), (ROOT / "docs/api.md").read_text()
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
        assert f"`{name}" in page, name
