"""The gate between the solver and the user's functions."""

import contextvars
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from xcg.differences import SCHEMES, Differences
from xcg.naming import look_up
from xcg_backends.base import Backend, Vector
from xcg_backends.layout import type_name
from xcg_backends.scalars import Scalar

Function = Callable[..., Any]
GRADIENT_CHOICES = (
    "pass jac=<function>, jac=True if fun returns (f, gradient), or jac='2-point' or '3-point' "
    "for finite differences"
)


@dataclass(frozen=True)
class Functions:
    """The user's code. `jac` is True if `fun` returns the gradient too, and None for autodiff."""

    fun: Function
    jac: Function | Differences | bool | None
    precondition: Function | None = None


def checked_functions(fun: Any, jac: Any, precondition: Any = None) -> Functions:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type_name(fun)}")
    if precondition is not None and not callable(precondition):
        raise TypeError(
            f"precondition must be a function, not {type_name(precondition)}; "
            "for a matrix M, pass lambda g: M @ g"
        )
    if isinstance(jac, str):
        jac = look_up("finite-difference scheme", jac, SCHEMES)
    if not (jac is None or callable(jac) or isinstance(jac, bool | Differences)):
        raise TypeError(f"jac cannot be a {type_name(jac)}: {GRADIENT_CHOICES}")
    return Functions(fun, None if jac is False else jac, precondition)


class Evaluator(Protocol):
    """What the loop needs of an objective."""

    cost: int  # calls of `fun` in one evaluation
    precondition: Callable[[Vector], Vector] | None

    def evaluate(self, new_point: Callable[[], Vector]) -> tuple[Any, Vector]:
        """The value and gradient, both still the user's. Each call of theirs gets a new point."""


class Objective(Evaluator):
    """Calls the user's functions on arrays that are theirs to keep or change."""

    def __init__(self, backend: Backend, functions: Functions, args: tuple[Any, ...]) -> None:
        self.backend, self.args = backend, args
        self.fun, self.jac = functions.fun, functions.jac
        self._precondition = functions.precondition
        self.precondition = None if functions.precondition is None else self._preconditioned
        self.cost = self.jac.cost(backend.size) if isinstance(self.jac, Differences) else 1
        # User code keeps the caller's NumPy error settings, not the solver's.
        self.call = contextvars.copy_context().run

    def evaluate(self, new_point: Callable[[], Vector]) -> tuple[Any, Vector]:
        backend, jac = self.backend, self.jac
        answer = self._call(self.fun, new_point())
        if jac is True:
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise TypeError(
                    f"with jac=True, fun must return (f, gradient), not {type_name(answer)}"
                )
            return answer[0], backend.pack(answer[1], "the gradient")
        if isinstance(jac, Differences):
            f = backend.as_value(answer)
            return f, jac.gradient(backend, self.value, new_point(), f)
        assert callable(jac)
        return answer, backend.pack(self._call(jac, new_point()), "the gradient")

    def value(self, point: Vector) -> Scalar:
        answer = self._call(self.fun, point)
        return self.backend.as_value(answer[0] if self.jac is True else answer)

    def _call(self, function: Function, point: Vector) -> Any:
        return self.call(function, self.backend.unpack(point), *self.args)

    def _preconditioned(self, g: Vector) -> Vector:
        backend = self.backend
        assert self._precondition is not None
        answer = self.call(self._precondition, backend.unpack(backend.combine((1.0, g))))
        return backend.combine((1.0, backend.pack(answer, "the preconditioner's result")))
