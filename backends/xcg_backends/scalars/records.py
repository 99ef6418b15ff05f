"""Records, and trees of them: the values that a loop carries, whether run, recorded or traced."""

import contextlib
import operator
import sys
from collections.abc import Callable, Iterator
from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeVar, dataclass_transform

import numpy as np

T = TypeVar("T")
Builder = Callable[[Iterator[float]], Any]

_FIELDS: dict[type, dict[str, Any]] = {}  # each record's annotations
_UNREGISTERED: list[type] = []
_HOST_KINDS: dict[Any, Callable[[float], Any]] = {
    bool: np.bool_,
    bool | None: np.bool_,
    int: np.int64,
}


@dataclass_transform()
def record(cls: type[T]) -> type[T]:
    """Makes the class a dataclass with slots, which is also a pytree once JAX has been imported."""
    made: type[T] = dataclass(slots=True, eq=False)(cls)
    _FIELDS[made] = cls.__annotations__
    _UNREGISTERED.append(made)
    register_with_jax()
    return made


def restore_fields(instance: Any, state: Any, renamed: dict[str, str] | None = None) -> None:
    """A `__setstate__` for a record that old pickles hold. A field they lack takes its default."""
    stored = {(renamed or {}).get(name, name): value for name, value in state[1].items()}
    for field in fields(instance):
        value = stored[field.name] if field.default is MISSING else field.default
        setattr(instance, field.name, stored.get(field.name, value))


def register_with_jax() -> None:
    """Registers the records as pytrees, if JAX has been imported. Importing it is slow."""
    if _UNREGISTERED and "jax" in sys.modules and hasattr(sys.modules["jax"], "tree_util"):
        for cls in _UNREGISTERED[:]:
            with contextlib.suppress(ValueError):  # it has been registered already
                sys.modules["jax"].tree_util.register_dataclass(cls)
                _UNREGISTERED.remove(cls)


def replace(old: T, **changes: Any) -> T:
    """As `dataclasses.replace`, in a third of the time."""
    kind: Any = type(old)
    new: T = kind(*[getattr(old, name) for name in _FIELDS[kind]])
    for name, value in changes.items():
        setattr(new, name, value)
    return new


def _branches(tree: Any) -> dict[Any, Any] | None:
    """What a record, dict, list or tuple holds, by name. None for a leaf: a number or an array."""
    if (names := _FIELDS.get(type(tree))) is not None:
        return {name: getattr(tree, name) for name in names}
    if isinstance(tree, tuple | list):
        return dict(enumerate(tree))
    return tree if type(tree) is dict else None


def _rebuilt(tree: Any, branches: list[Any]) -> Any:
    if type(tree) is dict:
        return dict(zip(tree, branches, strict=True))
    return type(tree)(branches) if type(tree) in (tuple, list) else type(tree)(*branches)


def map_leaves(function: Callable[..., Any], tree: T, *others: T) -> T:
    """A tree like these, of what the function makes of their leaves. None stays None."""
    if (branches := _branches(tree)) is None:
        return tree if tree is None else function(tree, *others)
    read: Any = getattr if type(tree) in _FIELDS else operator.getitem
    mapped: T = _rebuilt(
        tree,
        [
            map_leaves(function, branch, *[read(other, name) for other in others])
            for name, branch in branches.items()
        ],
    )
    return mapped


def named_leaves(tree: Any, path: str = "") -> dict[str, Any]:
    """Each leaf under its path, such as "trial.step"."""
    if (branches := _branches(tree)) is None:
        return {} if tree is None else {path: tree}
    leaves: dict[str, Any] = {}
    for name, branch in branches.items():
        leaves |= named_leaves(branch, f"{path}.{name}" if path else str(name))
    return leaves


def with_leaves(tree: T, leaves: dict[str, Any]) -> T:
    """The tree, with these in place of any leaves that have the same paths."""
    chosen = iter([leaves.get(path, leaf) for path, leaf in named_leaves(tree).items()])
    return map_leaves(lambda _: next(chosen), tree)


def flattened(leaves: Any) -> list[Any]:
    """The entries of numbers and arrays, end to end."""
    entries = []
    for leaf in leaves:
        entries += leaf.ravel().tolist() if type(leaf) is np.ndarray else [leaf]
    return entries


def builder(tree: Any, annotation: Any = float) -> Builder:
    """A function that makes a host tree like this one from its flattened leaves."""
    if tree is None:
        return lambda numbers: None
    if type(tree) is np.ndarray:
        size, shape = tree.size, tree.shape
        return lambda numbers: np.fromiter(numbers, float, size).reshape(shape)
    if (branches := _branches(tree)) is None:
        convert = np.bool_ if type(tree) is np.bool_ else _HOST_KINDS.get(annotation, np.float64)
        return lambda numbers: convert(next(numbers))
    annotations = _FIELDS.get(type(tree), {})
    builders = [builder(branch, annotations.get(name)) for name, branch in branches.items()]
    return lambda numbers: _rebuilt(tree, [build(numbers) for build in builders])
