"""The user's functions as JAX traces them; and compiled on their own, for a loop on the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from xcg.algorithm.objective.user_functions import GRADIENT_CHOICES, Functions, Objective
from xcg_backends.arrays import Array, Vector
from xcg_backends.arrays.layout import Layout, is_traced
from xcg_backends.jax.adapter import JaxAdapter
from xcg_backends.jax.staging import (
    TRACING_ERRORS,
    Staged,
    is_ref,
    is_under_jit,
    kept_if_safe,
    stage,
    standard_promotion,
    with_indexable_arrays,
    with_literals_lifted,
    without_hidden_data,
)

KEPT_OBJECTIVES = 64


class StagedCall(NamedTuple):
    staged: Staged  # from x to f, the gradient (None with differences) and aux
    captured: list[Any]
    has_numbers: bool  # whether `args` holds anything but arrays

    def reusable(self) -> tuple[Staged, list[Any]]:
        """In a form that holds none of the user's data, so that it can serve the next call too."""
        bare = without_hidden_data(self.staged, self.captured)
        return with_literals_lifted(*bare) if self.has_numbers and not is_under_jit() else bare


def stage_call(
    adapter: JaxAdapter, functions: Functions, given: tuple[Any, ...], x: Any
) -> StagedCall:
    """Traces the objective. `args` is passed untraced, or JAX would round, cast and reorder it."""

    def evaluate(args: tuple[Any, ...], point: Array) -> Any:
        objective = Objective(adapter, functions, args)

        def value(point: Array) -> tuple[Array, Any]:
            f, aux = objective.value(point)
            return _floating(f), aux

        if functions.jac is None:
            (f, aux), gradient = jax.value_and_grad(value, has_aux=True)(point)
        elif isinstance(functions.jac, str):
            (f, aux), gradient = value(point), None
        else:
            f, gradient, aux = objective.evaluate(lambda: point)
        return _floating(f), gradient, _numbers_only(aux)

    return staged_with(evaluate, given, x)


def staged_with(evaluate: Callable[..., Any], given: tuple[Any, ...], x: Any) -> StagedCall:
    """`evaluate` takes the user's `args`, and then x."""
    leaves = _leaves(given)
    try:
        try:
            staged = stage(functools.partial(evaluate, given), x)
        except (*TRACING_ERRORS, AttributeError):
            if not any(type(leaf) is np.ndarray for leaf in leaves):
                raise
            staged = stage(functools.partial(evaluate, with_indexable_arrays(given)), x)
    except TRACING_ERRORS as error:
        error.add_note(
            "xcg: JAX cannot trace the objective. Write it in jax.numpy; or, outside jit and "
            f"vmap, {GRADIENT_CHOICES}."
        )
        raise
    return StagedCall(*staged, has_numbers=not all(isinstance(a, jax.Array) for a in leaves))


def staged_for_host(
    layout: Layout, functions: Functions, args: tuple[Any, ...]
) -> StagedCall | None:
    """None for an objective that JAX cannot trace, but that brings its own gradient."""
    x = jax.ShapeDtypeStruct((layout.size,), np.result_type(*layout.part_dtypes))
    try:
        return stage_call(JaxAdapter(layout, flat=True), functions, args, (x,))
    except TRACING_ERRORS:
        if functions.jac is None or is_traced(args):
            raise
        return None


def _leaves(args: Any) -> list[Any]:
    try:
        return jax.tree.leaves(args)
    except (TypeError, ValueError):  # JAX sorts a dict's keys, which not all keys allow
        return [args]


def _floating(value: Array) -> Array:
    array = jnp.reshape(value, ())
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _numbers_only(aux: Any) -> Any:
    for leaf in jax.tree.leaves(aux):
        if not (hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)):
            raise TypeError(
                f"under JAX, aux must be a pytree of arrays and numbers, but it holds {leaf!r:.60}"
            )
    return aux


class CompiledObjective:
    """It takes and gives flat NumPy vectors, which JAX reads and writes in place on the CPU."""

    def __init__(self, objective: StagedCall, wrap: Callable[[Any], Any]) -> None:
        staged, captured = objective.reusable()
        self._call = _compiled(staged)
        self._captured = [a if is_ref(a) else wrap(a) for a in captured]
        self.value_dtype = staged.jaxpr.outvars[0].aval.dtype
        # Left to itself, a compiled function runs on JAX's default device.
        anchor = wrap(np.zeros((), np.float32))
        self._anchor = anchor if anchor.committed else None

    def on_device(self, point: Array) -> Any:
        """f, the parts of the gradient, and aux, as JAX's arrays."""
        return self._call(self._captured, point, self._anchor)

    def value(self, point: Vector) -> tuple[Array, Any]:
        f, _, aux = self.on_device(point)
        return np.asarray(f), aux

    def evaluate(self, new_point: Callable[[], Vector]) -> tuple[Array, Array, Any]:
        f, gradient, aux = self.on_device(new_point())
        return np.asarray(f), None if gradient[0] is None else np.asarray(gradient[0]), aux


def _compile(staged: Staged) -> Callable[..., Any]:
    def objective(captured: list[Any], point: Array, anchor: Any) -> Any:
        with standard_promotion():
            return staged(captured, point)

    return jax.jit(objective, keep_unused=True)


_compiled = kept_if_safe(_compile, KEPT_OBJECTIVES)
