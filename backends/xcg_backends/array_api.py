"""The generic backend: any array library that follows the array API standard."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import array_api_compat
import numpy as np

from xcg_backends import scalars
from xcg_backends.base import Backend, Small, T, Term, Tree, Vector
from xcg_backends.layout import Layout, one_real_number
from xcg_backends.scalars import FALSE, Flag, Scalar


@dataclass(slots=True)
class Stack:
    """Room for some vectors. Those past `used` count as zero and are never read."""

    data: Any
    used: int = 0


def significant(terms: tuple[Term, ...]) -> list[tuple[float, Vector]]:
    """The first term and the others that are not zero. Python weights do not widen float32."""
    return [(float(w), v) for k, (w, v) in enumerate(terms) if w != 0 or k == 0]


class ArrayBackend(Backend):
    """A vector is one flat real array; scalars and control flow stay on the host."""

    small = np
    when = staticmethod(scalars.when)

    def __init__(self, layout: Layout) -> None:
        self.layout, self.xp = layout, layout.xp
        self.size, self.precision = layout.size, layout.precision
        self.dtype = self.xp.result_type(*layout.part_dtypes)
        with self.on_device():
            self.start = self.combine((1.0, self._join(layout.start)))

    def unpack(self, vector: Vector) -> Tree:
        return self.layout.tree(self.layout.cut(vector))

    def pack(self, tree: Tree, what: str) -> Vector:
        return self._join(self.layout.parts(tree, what))

    def _join(self, parts: list[Any]) -> Vector:
        flat = [self.xp.reshape(part, (-1,)) for part in parts]
        return flat[0] if len(flat) == 1 else self.xp.concat(flat)

    def as_value(self, value: Any) -> Scalar:
        if isinstance(value, float):
            return np.float64(value)
        array = one_real_number(value)
        if array_api_compat.is_torch_array(array):
            array = array.detach()
        return np.float64(float(array[(0,) * array.ndim] if array.ndim else array))

    def user_value(self, value: Scalar) -> float:
        return float(value)

    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], state: T) -> T:
        while keep_going(state):
            state = advance(state)
        return state

    def notify(self, condition: Flag, listener: Any, news: Callable[[], Any]) -> Flag:
        return np.bool_(listener(news())) if condition else FALSE

    def new_log(self, capacity: int, width: int) -> list[tuple[Scalar, ...]]:
        return []

    def write_log(self, log: Any, condition: Flag, index: Scalar, entry: tuple[Scalar, ...]) -> Any:
        if condition:
            log[index:] = [entry]
        return log

    def read_log(self, log: Any) -> Small:
        return np.array(log, dtype=float)

    def release(self, vector: Vector) -> None:
        return None

    def zeros_like(self, vector: Vector) -> Vector:
        return self.xp.zeros_like(vector)

    def combine(self, *terms: Term, reuse: bool = False) -> Vector:
        (weight, vector), *others = significant(terms)
        total = vector if weight == 1 and others else weight * vector
        for weight, vector in others:
            total = total + weight * vector
        return total

    def dot(self, a: Vector, b: Vector) -> Scalar:
        return np.float64(float(a @ b))

    def max_abs(self, vector: Vector) -> Scalar:
        return np.float64(float(self.xp.max(self.xp.abs(vector))))

    def norm(self, vector: Vector, order: float) -> Scalar:
        xp = self.xp
        if True in self.layout.complex:
            leaves = self.layout.leaves(self.layout.cut(vector))
            vector = self._join([xp.abs(leaf) for leaf in leaves])
        if order == -math.inf:
            return np.float64(float(xp.min(xp.abs(vector))))
        largest = self.max_abs(vector)
        if order == math.inf or not 0 < largest < math.inf:
            return largest
        return largest * float(xp.sum(xp.abs(vector / float(largest)) ** order)) ** (1 / order)

    def zero_rows(self, count: int, like: Vector) -> Stack:
        return Stack([like] * count)

    def clear_rows(self, rows: Stack) -> Stack:
        rows.used = 0
        return rows

    def set_row(self, rows: Stack, index: Scalar, terms: tuple[Term, ...], other: Term) -> Stack:
        if other[0] != 0:
            terms = (*terms, (other[0], rows.data[int(other[1])]))
        self._store(rows.data, int(index), terms)
        if index >= rows.used:
            rows.used = int(index) + 1
        return rows

    def _store(self, data: Any, index: int, terms: tuple[Term, ...]) -> None:
        data[index] = self.combine(*terms)

    def project(self, rows: Stack, vector: Vector) -> Small:
        products = np.zeros(len(rows.data))
        if rows.used:
            products[: rows.used] = self._products(rows.data[: rows.used], vector)
        return products

    def _products(self, rows: Any, vector: Vector) -> Any:
        return [self.dot(row, vector) for row in rows]

    def mix(self, weights: Small, rows: Stack, extra: Term, scratch: Vector) -> Vector:
        return self.combine(extra, *zip(weights[: rows.used], rows.data, strict=False))

    def to_small(self, vector: Vector) -> Small:
        if hasattr(vector, "tolist"):  # one transfer, where the library has it
            return np.array(vector.tolist())
        return np.array([float(vector[k]) for k in range(self.size)])

    def from_small(self, values: Small) -> Vector:
        return self.xp.asarray(values, dtype=self.dtype, device=self.layout.device)

    def assign(self, array: Small, index: Any, values: Small) -> Small:
        array[index] = values
        return array
