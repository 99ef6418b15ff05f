"""What the solver asks of a backend."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from xcg_backends.precision import Precision
from xcg_backends.scalars import Flag, Scalar

Vector: TypeAlias = Any  # the unknowns, or anything of their shape, in the backend's own form
Rows: TypeAlias = Any  # a stack of vectors
Small: TypeAlias = Any  # an array of the `small` namespace, whose size does not grow with n
Tree: TypeAlias = Any  # the unknowns in the user's structure
Term: TypeAlias = tuple[Scalar, Vector]
T = TypeVar("T")


class Backend(ABC):
    """Vector operations and control flow for the unknowns of one solve."""

    start: Vector  # the solver's own copy of x0
    size: int  # the number of real unknowns
    precision: Precision
    small: Any  # NumPy or its like
    sharded = False

    def on_device(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which to use this backend."""
        return contextlib.nullcontext()

    # The user's side

    @abstractmethod
    def unpack(self, vector: Vector) -> Tree:
        """The vector in x0's structure, shapes and dtypes. It may share the vector's memory."""

    @abstractmethod
    def pack(self, tree: Tree, what: str) -> Vector:
        """The inverse of `unpack`; raises, naming `what`, unless the tree is like x0."""

    @abstractmethod
    def as_value(self, value: Any) -> Scalar:
        """The objective's value as a scalar; raises unless it is one real number."""

    @abstractmethod
    def user_value(self, value: Scalar) -> Any:
        """The inverse of `as_value`."""

    # Control flow

    @abstractmethod
    def loop(self, keep_going: Callable[[T], Flag], advance: Callable[[T], T], state: T) -> T: ...

    @abstractmethod
    def when(self, condition: Flag, action: Callable[..., T], state: T, *args: Any) -> T:
        """As `scalars.when`, for actions that work on vectors."""

    @abstractmethod
    def notify(self, condition: Flag, listener: Any, news: Callable[[], Any]) -> Flag:
        """If the condition holds, call `listener(news())` on the host and return its answer."""

    @abstractmethod
    def new_log(self, capacity: int, width: int) -> Any: ...

    @abstractmethod
    def write_log(self, log: Any, condition: Flag, index: Scalar, entry: tuple[Scalar, ...]) -> Any:
        """If the condition holds, set row `index`, which is the last row or the next."""

    @abstractmethod
    def read_log(self, log: Any) -> Small:
        """The log as a matrix."""

    # Vectors

    def release(self, vector: Vector) -> Vector:
        """What to keep in place of a vector that will not be read again."""
        return vector

    @abstractmethod
    def zeros_like(self, vector: Vector) -> Vector: ...

    @abstractmethod
    def combine(self, *terms: Term, reuse: bool = False) -> Vector:
        """The sum of weight * vector, as a new vector or, with `reuse`, over the first."""

    def point(self, x: Vector, step: Scalar, direction: Vector, reuse: bool = False) -> Vector:
        """x + step * direction, rounded the same way with and without `reuse`."""
        return self.combine((1.0, x), (step, direction), reuse=reuse)

    @abstractmethod
    def dot(self, a: Vector, b: Vector) -> Scalar: ...

    @abstractmethod
    def max_abs(self, vector: Vector) -> Scalar:
        """The largest magnitude; not finite if any entry is not."""

    @abstractmethod
    def norm(self, vector: Vector, order: float) -> Scalar:
        """The norm of the unpacked vector, in which a complex entry counts by its modulus."""

    def measure(
        self, value: Any, gradient: Vector, scale: Scalar, previous: Vector, direction: Vector
    ) -> tuple[Scalar, Vector, Scalar, Scalar]:
        """Take in an evaluation: f, the solver's own copy g of scale * gradient, g.g and g.d."""
        g = self.combine((scale, gradient))
        return self.as_value(value), g, self.dot(g, g), self.dot(g, direction)

    def change(self, g: Vector, previous: Vector, gg: Scalar, pp: Scalar) -> tuple[Scalar, ...]:
        """g.p, g.y and y.y for y = g - p."""
        gp = self.dot(g, previous)
        gy = gg - gp
        yy = gy + (pp - gp)

        def from_the_difference(_: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
            y = self.combine((1.0, g), (-1.0, previous))
            return gp, self.dot(g, y), self.dot(y, y)

        cancels = yy < 0.01 * gg
        return self.when(cancels, from_the_difference, (gp, gy, yy))

    # Stacks of vectors

    @abstractmethod
    def zero_rows(self, count: int, like: Vector) -> Rows: ...

    @abstractmethod
    def clear_rows(self, rows: Rows) -> Rows: ...

    @abstractmethod
    def set_row(self, rows: Rows, index: Scalar, terms: tuple[Term, ...], other: Term) -> Rows:
        """Set a row to the sum of the terms and of `other`, a weight and another row's index.

        Rows are first set in order.
        """

    @abstractmethod
    def project(self, rows: Rows, vector: Vector) -> Small:
        """Each row's inner product with the vector."""

    @abstractmethod
    def mix(self, weights: Small, rows: Rows, extra: Term, scratch: Vector) -> Vector:
        """The weighted sum of the rows and one more term. It may take the place of `scratch`."""

    @abstractmethod
    def to_small(self, vector: Vector) -> Small:
        """A short vector as a flat array of the `small` namespace."""

    @abstractmethod
    def from_small(self, values: Small) -> Vector: ...

    def matvec(self, matrix: Small, vector: Small) -> Small:
        return matrix.dot(vector)

    def inner(self, a: Small, b: Small) -> Scalar:
        return a.dot(b)

    @abstractmethod
    def assign(self, array: Small, index: Any, values: Small) -> Small:
        """`array[index] = values`, returning the array."""
