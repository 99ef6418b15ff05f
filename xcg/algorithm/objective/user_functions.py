"""Calls the user's functions, and checks what they return."""

import contextvars
import copy
import dataclasses
import types
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from xcg.algorithm.lookup import look_up
from xcg_backends.arrays import Array, ArrayAdapter, Vector
from xcg_backends.arrays.array_likes import type_name
from xcg_backends.arrays.layout import one_real_number
from xcg_backends.scalars import Scalar

Function = Callable[..., Any]
GRADIENT_CHOICES = (
    "pass jac=<function>, jac=True if fun returns (f, gradient), or jac='2-point' or '3-point' "
    "for finite differences"
)
SCHEMES = {name: name for name in ("2-point", "3-point")}


class Functions(NamedTuple):
    """The user's code. `jac` is True if `fun` returns the gradient too, and None for autodiff."""

    fun: Function
    jac: Function | str | bool | None
    has_aux: bool = False

    def pair(self, answer: Any) -> Any:
        """Checks that what `fun` has returned, or the part of it that holds aux, is a pair."""
        if isinstance(answer, tuple | list) and len(answer) == 2:
            return answer
        with_gradient = self.jac is True
        options = " and ".join(["jac=True"] * with_gradient + ["has_aux=True"] * self.has_aux)
        form = "(f, aux)" if self.has_aux else "f"
        form = f"({form}, gradient)" if with_gradient else form
        raise TypeError(f"with {options}, fun must return {form}, not {type_name(answer)}")


def checked_functions(fun: Any, jac: Any, has_aux: Any = False) -> Functions:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type_name(fun)}")
    if jac is True and has_aux is False:
        return Functions(fun, True)
    if isinstance(jac, np.bool_):
        jac = bool(jac)
    if isinstance(jac, str):
        jac = look_up("finite-difference scheme", jac, SCHEMES)
    if not (jac is None or callable(jac) or isinstance(jac, bool | str)):
        raise TypeError(f"jac cannot be a {type_name(jac)}: {GRADIENT_CHOICES}")
    if not isinstance(has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, not {has_aux!r}")
    return Functions(fun, None if jac is False else jac, bool(has_aux))


class ValueFunction(Protocol):
    """What finite differences need of an objective."""

    def value(self, point: Vector) -> tuple[Array, Any]:
        """f and aux."""


class Evaluator(ValueFunction, Protocol):
    """What the loop needs of an objective. Values and gradients may still be the user's arrays."""

    def evaluate(self, new_point: Callable[[], Vector]) -> tuple[Array, Vector, Any]:
        """Returns f, the gradient and aux. Each user function gets its own copy of the point."""


class Objective(Evaluator):
    """Calls the user's functions on arrays that are theirs to keep or change."""

    def __init__(self, adapter: ArrayAdapter, functions: Functions, args: tuple[Any, ...]) -> None:
        self.adapter, self.functions, self.args = adapter, functions, args
        # User code keeps the caller's NumPy error settings, not the solver's.
        self._run = adapter.guarded(contextvars.copy_context().run)

    def value(self, point: Vector) -> tuple[Array, Any]:
        value, _, aux = self._call_fun(point)
        return one_real_number(value), aux

    def evaluate(self, new_point: Callable[[], Vector]) -> tuple[Array, Vector, Any]:
        value, gradient, aux = self._call_fun(new_point())
        if callable(jac := self.functions.jac):
            gradient = self._run(jac, self.adapter.unpack(new_point()), *self.args)
        return *self.adapter.take(value, gradient), aux

    def checked(self, answer: Any) -> tuple[Scalar, Vector]:
        """Checks and converts an answer that the C++ loop cannot read directly."""
        adapter: Any = self.adapter
        if type(answer) is tuple and len(answer) == 2 and adapter.is_plain_answer(*answer):
            return answer
        with np.errstate(all="ignore"):
            value, gradient = adapter.take(*self.functions.pair(answer))
            stays_on_gpu = adapter.gpu and adapter.is_on_device(value)
            return value if stays_on_gpu else adapter.as_scalar(value), gradient

    def _call_fun(self, point: Vector) -> tuple[Any, Any, Any]:
        functions, gradient, aux = self.functions, None, None
        value = self._run(functions.fun, self.adapter.unpack(point), *self.args)
        if functions.jac is True:
            value, gradient = functions.pair(value)
        if functions.has_aux:
            value, aux = functions.pair(value)
        return value, gradient, aux


def own_copy(aux: Any) -> Any:
    """`aux` with its containers and arrays copied, since the user may write to them again."""
    if isinstance(aux, dict):
        copied = copy.copy(aux)
        copied.update({key: own_copy(item) for key, item in aux.items()})
        return copied
    if isinstance(aux, list | tuple):
        return getattr(type(aux), "_make", type(aux))(map(own_copy, aux))
    if hasattr(aux, "aval"):  # JAX's arrays never change
        return aux
    if hasattr(aux, "shape"):
        return aux.clone() if hasattr(aux, "clone") else copy.deepcopy(aux)
    if isinstance(aux, types.SimpleNamespace):
        return types.SimpleNamespace(**own_copy(vars(aux)))
    if dataclasses.is_dataclass(aux) and not isinstance(aux, type):
        twin = copy.copy(aux)
        for field in dataclasses.fields(aux):
            object.__setattr__(twin, field.name, own_copy(getattr(aux, field.name)))
        return twin
    return aux
