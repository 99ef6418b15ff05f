"""User functions, traced, with what they capture turned into explicit inputs.

That keeps their data out of the compiled program, and lets derivatives flow to it.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any

import jax
import numpy as np

from xcg_backends.jax.program_key import is_literal, program_key

TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
CALLS = {  # primitives that only wrap a program, and the parameter that holds it
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def is_batched(tree: Any) -> bool:
    """Whether vmap is seen to be at work. An enclosing jit can hide it."""
    return any(hasattr(type(leaf), "batch_dim") for leaf in jax.tree.leaves(tree))


@dataclass(frozen=True, eq=False)
class Staged:
    """A traced function. Two are equal if they compute the same from the same inputs."""

    jaxpr: Any
    output: Any  # the structure of the result

    def __call__(self, captured: list[Any], *inputs: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.jaxpr, [], *captured, *jax.tree.leaves(inputs))
        return self.output.unflatten(flat)

    @functools.cached_property
    def key(self) -> Hashable:
        return program_key(self.jaxpr), self.output

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Staged) and self.key == other.key


def stage(function: Callable[..., Any], *inputs: Any) -> tuple[Staged, list[Any]]:
    # Through a new wrapper, or JAX would answer from its cache on the function's identity.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*inputs)
    # Some versions of JAX keep the constants' values in the jaxpr, unless they are made inputs.
    variables = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=variables)
    return Staged(jaxpr, jax.tree.structure(shapes)), list(closed.consts)


def without_hidden_data(staged: Staged, captured: list[Any]) -> tuple[Staged, list[Any]]:
    """The same values from a program that is safe to keep. It has lost any custom derivatives.

    An inner `jit` holds its own constants, and a custom derivative its closure. Both are opened.
    """
    if not any(map(_hides_data, staged.jaxpr.eqns)):
        return staged, captured
    inputs = [variable.aval for variable in staged.jaxpr.invars[len(captured) :]]
    opened, all_captured = stage(lambda *rest: _run_opened(staged.jaxpr, captured, rest), *inputs)
    return Staged(opened.jaxpr, staged.output), all_captured


def _hides_data(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in CALLS:
        return False
    inner = equation.params[CALLS[name]]
    return bool(name.startswith("custom") or inner.consts or any(map(_hides_data, inner.eqns)))


def _run_opened(jaxpr: Any, constants: Any, inputs: Any) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Any) -> list[Any]:
        return [v.val if is_literal(v) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        primitive, given = equation.primitive, read(equation.invars)
        if _hides_data(equation):
            inner = equation.params[CALLS[primitive.name]]
            results = _run_opened(inner.jaxpr, inner.consts, given)
        else:
            results = _run_alone(jaxpr, equation, values)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _run_alone(jaxpr: Any, equation: Any, values: dict[Any, Any]) -> list[Any]:
    """One equation, by JAX's own interpreter, which knows how to bind each primitive."""
    inputs = list(dict.fromkeys(v for v in equation.invars if not is_literal(v)))
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
    return list(jax.core.eval_jaxpr(alone, [], *(values[v] for v in inputs)))


class Arguments:
    """`args`, split into the numbers that a compiled program takes and the rest, which it fixes."""

    def __init__(self, args: tuple[Any, ...], fixed: tuple[type, ...]) -> None:
        leaves, self._structure = jax.tree.flatten(args)

        def varies(leaf: Any) -> bool:
            if isinstance(leaf, fixed):
                return False
            if isinstance(leaf, np.ndarray | np.generic):
                return leaf.dtype.kind in "biufc"
            return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)

        self._varying = tuple(map(varies, leaves))
        self.numbers = [leaf for leaf in leaves if varies(leaf)]
        self._fixed = [leaf for leaf in leaves if not varies(leaf)]

    def with_numbers(self, numbers: list[Any]) -> tuple[Any, ...]:
        sources = {True: iter(numbers), False: iter(self._fixed)}
        return tuple(jax.tree.unflatten(self._structure, [next(sources[k]) for k in self._varying]))


def ways_to_split(args: tuple[Any, ...]) -> list[Arguments]:
    """From the most reusable to the least: a function may need an integer for a shape, or a float
    for an `if`.
    """
    kinds = (), (Integral,), (Number, np.ndarray)
    ways = [Arguments(args, fixed) for fixed in kinds]
    return list({len(way.numbers): way for way in ways}.values())
