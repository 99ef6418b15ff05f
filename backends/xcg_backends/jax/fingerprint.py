"""A cache key for a function that changes when the numbers it reads from outside do.

JAX keys a compiled function on its identity alone, so a changed global would go unnoticed. Users
of `minimize` never asked for `jit`, and do not expect that.
"""

import dis
import functools
import types
import zlib
from collections.abc import Hashable
from typing import Any

import numpy as np

DEPTH = 6
MOST_ITEMS = 1000
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "logging", "builtins")


class Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The names that the code mentions, and those outside it that it assigns."""
    stores = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    mentioned = set(code.co_names)
    assigned = {op.argval for op in dis.get_instructions(code) if op.opname in stores}
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = _names(constant)
            mentioned |= inner[0]
            assigned |= inner[1]
    return frozenset(mentioned), frozenset(assigned)


def _reads(function: types.FunctionType) -> list[Any]:
    """What the function reads from outside. What it assigns, such as a counter, is left out."""
    mentioned, assigned = _names(function.__code__)
    outside = {name: function.__globals__.get(name) for name in sorted(mentioned)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            outside[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return [value for name, value in outside.items() if name not in assigned] + defaults


def _contents(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        return _reads(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, type | types.ModuleType) or _library(type(value)) in LIBRARIES:
        return []
    return list(getattr(value, "__dict__", {}).values())


def _library(owner: Any) -> str:
    return str(getattr(owner, "__module__", "")).partition(".")[0]


def fingerprint(value: Any, depth: int = DEPTH) -> Hashable:
    if value is None or isinstance(value, int | float | complex | str | np.generic):
        return type(value).__name__, repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype, zlib.crc32(value.ravel().view(np.uint8).data)
    is_library_function = isinstance(value, types.FunctionType) and _library(value) in LIBRARIES
    contents = [] if depth == 0 or is_library_function else _contents(value)[:MOST_ITEMS]
    made_on_access = isinstance(value, types.MethodType) and depth > 0
    identity = None if made_on_access else Same(value)
    return identity, *(fingerprint(item, depth - 1) for item in contents)
