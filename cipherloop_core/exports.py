"""Export a package's names without importing them until they are used."""

import ast
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

from cipherloop_core.errors import InputError

# Each needs those before it.
PACKAGES = ("plants", "synthesis", "encrypted_runtime", "scenarios", "cipherloop")


class HiddenPackageError(InputError, ImportError):
    """Python finds one of the user's files in the place of one of cipherloop's packages."""


def lazy_exports(package: str) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The ``__getattr__`` and ``__dir__`` that serve the imports under ``if TYPE_CHECKING``.

    That block of the package's ``__init__`` is the one list of where each name lives, so Python,
    type checkers, editors and the import contracts cannot disagree about it.
    """
    module = sys.modules[package]

    def get(name: str) -> object:
        if name not in module.__all__:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        require_unhidden(package)
        value = getattr(importlib.import_module(_origins(package)[name]), name)
        setattr(module, name, value)
        return value

    return get, lambda: sorted({*module.__all__, *(n for n in vars(module) if n.startswith("__"))})


def require_unhidden(package: str) -> None:
    """Raise unless the packages that `package` needs are the ones installed beside this one."""
    home = Path(__file__).resolve().parent.parent
    for name in PACKAGES[: PACKAGES.index(package)]:
        spec = importlib.util.find_spec(name)
        place = next(iter(spec.submodule_search_locations or ()), spec.origin) if spec else None
        if place and Path(place).resolve() != (home / name).resolve():
            raise HiddenPackageError(
                f"{place} hides cipherloop's own package {name!r}, as Python finds it first. "
                f"Rename it, for example to my_{Path(place).name}."
            )


@cache
def _origins(package: str) -> dict[str, str]:
    tree = ast.parse(inspect.getsource(sys.modules[package]))
    return {
        alias.name: node.module
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module
        for alias in node.names
    }
