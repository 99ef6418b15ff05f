"""Adapters between the user's arrays, trees and bounds, and the solver's flat vectors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from xcg_backends.arrays.layout import Layout, one_real_number
from xcg_backends.scalars.records import record

Array: TypeAlias = Any  # of whichever library; only backends compute with one
Tree: TypeAlias = Any  # the unknowns in the user's structure


class Vector(Protocol):
    """The unknowns, or anything of their size, in a backend's own form. It has no arithmetic."""

    def __len__(self) -> int: ...


@record
class Box:
    """Bounds. Each side is a vector or one number, and infinite where there is no bound."""

    lower: Array
    upper: Array


class ArrayAdapter(ABC):
    def __init__(self, layout: Layout) -> None:
        self.layout, self.size, self.precision = layout, layout.size, layout.precision

    def guarded(self, user_code: Callable[..., Any]) -> Callable[..., Any]:
        """Wraps user code, so that it does no harm if it leaves another device current."""
        return user_code

    @abstractmethod
    def unpack(self, vector: Vector, is_gradient: bool = False) -> Tree:
        """The vector in x0's structure, shapes and dtypes. It may share the vector's memory."""

    @abstractmethod
    def from_parts(self, parts: list[Array]) -> Vector: ...

    def pack(self, tree: Tree, what: str) -> Vector:
        """The inverse of `unpack`; raises, naming `what`, unless the tree is like x0."""
        return self.from_parts(self.layout.parts(tree, what))

    def take(self, value: Any, gradient: Tree) -> tuple[Array, Vector]:
        """Checks and converts f and a gradient. The value may stay on the device."""
        return one_real_number(value), self.pack(gradient, "the gradient")

    def pack_bounds(self, box: Box | None) -> Box | None:
        """Converts checked bounds to vectors. A side that is one number stays one."""
        return None if box is None else Box(self._pack_side(box.lower), self._pack_side(box.upper))

    @abstractmethod
    def _pack_side(self, leaves: list[Array]) -> Array: ...
