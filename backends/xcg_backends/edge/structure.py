"""Dicts, lists and tuples of arrays, taken apart and put together again."""

import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np


def is_plain(node: Any) -> bool:
    """Whether this is a number or a nested list of numbers, which count as one array."""
    if type(node) in (list, tuple):
        return all(map(is_plain, node))
    return isinstance(node, numbers.Number | np.number | np.bool_)


def _keys(node: Any) -> Iterable[Any] | None:
    if isinstance(node, dict):
        return list(node)
    if isinstance(node, list | tuple) and not is_plain(node):
        return range(len(node))
    return None


class Structure:
    """The nesting of a tree. The methods are named as in JAX's PyTreeDef, which can stand in."""

    def __init__(self, tree: Any) -> None:
        keys = _keys(tree)
        self._kind = type(tree)
        self._children = None if keys is None else {key: Structure(tree[key]) for key in keys}
        self.num_nodes: int = 1 + sum(child.num_nodes for child in (self._children or {}).values())

    def flatten_up_to(self, tree: Any) -> list[Any]:
        if self._children is None:
            return [tree]
        if issubclass(self._kind, dict):
            if not isinstance(tree, dict) or tree.keys() != self._children.keys():
                raise ValueError(f"expected a dict with the keys {list(self._children)}")
        elif not isinstance(tree, list | tuple) or len(tree) != len(self._children):
            raise ValueError(f"expected a list or tuple of {len(self._children)} items")
        return [
            leaf for key, child in self._children.items() for leaf in child.flatten_up_to(tree[key])
        ]

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        return self._build(iter(leaves))

    def _build(self, leaves: Iterator[Any]) -> Any:
        if self._children is None:
            return next(leaves)
        parts = {key: child._build(leaves) for key, child in self._children.items()}
        if issubclass(self._kind, dict):
            return parts if hasattr(self._kind, "default_factory") else self._kind(parts)
        return getattr(self._kind, "_make", self._kind)(parts.values())  # _make: a named tuple
