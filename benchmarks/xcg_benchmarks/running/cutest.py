"""CUTEst problems from sif2jax, each imported on its own.

Importing the package whole builds every problem that it has, which takes minutes and gigabytes.
"""

import functools
import importlib
import importlib.util
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from xcg_benchmarks.errors import UsageError

UNCONSTRAINED = ("_unconstrained_minimisation",)
BOUNDED = ("_bounded_minimisation", "_quadratic_problems")
CLASS_NAMES = {"10FOLDTRLS": "TENFOLDTRLS"}


def cutest_problem(name: str, bounded: bool) -> Any:
    name = CLASS_NAMES.get(name, name)
    module = importlib.import_module(_modules(BOUNDED if bounded else UNCONSTRAINED)[name])
    return getattr(module, name)()


@functools.cache
def _modules(groups: tuple[str, ...]) -> dict[str, str]:
    """The module of each class that these subpackages export."""
    root, modules = _root(), dict[str, str]()
    for package in ("sif2jax", "sif2jax.cutest", *(f"sif2jax.cutest.{group}" for group in groups)):
        if package not in sys.modules:
            sys.modules[package] = ModuleType(package)
            sys.modules[package].__path__ = [str(root.joinpath(*package.split(".")[1:]))]
    for group in groups:
        exports = (root / "cutest" / group / "__init__.py").read_text(encoding="utf-8")
        for module, names in re.findall(r"(?m)^from \.(\w+) import (\([^)]*\)|.*)", exports):
            modules |= dict.fromkeys(re.findall(r"\w+", names), f"sif2jax.cutest.{group}.{module}")
    return modules


@functools.cache
def _root() -> Path:
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or not spec.submodule_search_locations:
        raise UsageError("this needs sif2jax: pip install sif2jax==0.0.8")
    return Path(spec.submodule_search_locations[0])
