"""Dicts, lists and tuples of arrays, taken apart and put together again."""

import numbers
import sys
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any, Protocol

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


def branches_beside(skeleton: Any, tree: Any) -> list[tuple[Any, Any]]:
    """Each branch of the skeleton, with the tree's. A `ValueError` says where they differ."""
    if isinstance(skeleton, dict):
        if not isinstance(tree, Mapping) or tree.keys() != skeleton.keys():
            raise ValueError(f"expected a dict with the keys {list(skeleton)}")
        return [(branch, tree[key]) for key, branch in skeleton.items()]
    if isinstance(skeleton, list | tuple):
        fields = getattr(skeleton, "_fields", ())
        if fields and set(getattr(tree, "_fields", ())) == set(fields):
            tree = [getattr(tree, name) for name in fields]
        if not isinstance(tree, list | tuple) or len(tree) != len(skeleton):
            raise ValueError(f"expected a list or tuple of {len(skeleton)} items")
        return list(zip(skeleton, tree, strict=True))
    if type(skeleton) is int:
        raise ValueError("expected a pair")
    # Any other node is one that JAX knows.
    branches, nesting = sys.modules["jax"].tree.flatten(skeleton, lambda node: node is not skeleton)
    if skeleton is None or not branches:
        return []
    return list(
        zip(branches, tree if type(tree) is list else nesting.flatten_up_to(tree), strict=True)
    )


class TreeStructure(Protocol):
    """The nesting of a tree. The methods are named as in JAX's PyTreeDef."""

    num_nodes: int
    settings: Container[int] = ()  # the places of leaves that are numbers, but not unknowns

    def flatten_up_to(self, tree: Any) -> list[Any]: ...

    def unflatten(self, leaves: Iterable[Any]) -> Any: ...


class Structure(TreeStructure):
    """Of dicts, lists and tuples, without JAX."""

    def __init__(self, tree: Any) -> None:
        keys = _keys(tree)
        self._kind = type(tree)
        self._children = None if keys is None else {key: Structure(tree[key]) for key in keys}
        self.num_nodes: int = 1 + sum(child.num_nodes for child in (self._children or {}).values())
        self._is_flat_list = (
            self._children is not None
            and self._kind in (list, tuple)
            and all(c._children is None for c in self._children.values())
        )

    def flatten_up_to(self, tree: Any) -> list[Any]:
        if self._children is None:
            return [tree]
        if self._is_flat_list and type(tree) is self._kind and len(tree) == len(self._children):
            return list(tree)
        branches = branches_beside(self._node(self._children), tree)
        return [leaf for child, branch in branches for leaf in child.flatten_up_to(branch)]

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        return self._kind(leaves) if self._is_flat_list else self._build(iter(leaves))

    def _build(self, leaves: Iterator[Any]) -> Any:
        if self._children is None:
            return next(leaves)
        return self._node({key: child._build(leaves) for key, child in self._children.items()})

    def _node(self, parts: dict[Any, Any]) -> Any:
        if issubclass(self._kind, dict):
            return parts if hasattr(self._kind, "default_factory") else self._kind(parts)
        return getattr(self._kind, "_make", self._kind)(parts.values())  # _make: a named tuple
