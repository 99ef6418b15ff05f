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

MOST_OBJECTS = 2000  # looked into, nearest first
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "logging", "builtins", "xcg", "array_api_compat")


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
    values = [value for name, value in outside.items() if name not in assigned]
    spaces = [v for v in values if isinstance(v, type | types.ModuleType) and not _in_library(v)]
    members = [vars(space).get(name) for space in spaces for name in sorted(mentioned - assigned)]
    return values + defaults + members


def _contents(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        return [] if _in_library(value) else _reads(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, type | types.ModuleType) or _in_library(type(value)):
        return []
    methods = [item for item in vars(type(value)).values() if isinstance(item, types.FunctionType)]
    return [*getattr(value, "__dict__", {}).values(), *methods]


def _in_library(owner: Any) -> bool:
    name = owner.__name__ if isinstance(owner, types.ModuleType) else owner.__module__
    return str(name).partition(".")[0] in LIBRARIES


def _mark(value: Any) -> Hashable:
    if value is None or isinstance(value, int | float | complex | str | np.generic):
        return type(value).__name__, repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype, zlib.crc32(value.ravel().view(np.uint8).data)
    return None if isinstance(value, types.MethodType) else Same(value)  # made anew at each access


def fingerprint(value: Any) -> Hashable:
    found, opened = [value], set()
    for item in found:  # which grows as it is walked
        if len(found) < MOST_OBJECTS and id(item) not in opened:
            opened.add(id(item))
            found += _contents(item)[:MOST_OBJECTS]
    return tuple(map(_mark, found))
