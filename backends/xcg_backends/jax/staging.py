"""User functions, traced once, with what they capture turned into explicit inputs.

That keeps large arrays out of the compiled program, and lets derivatives flow to them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any

import jax
import numpy as np

TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@dataclass(frozen=True, eq=False)
class Staged:
    jaxpr: Any
    output: Any  # the structure of the result

    def __call__(self, captured: list[Any], *inputs: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.jaxpr, captured, *jax.tree.leaves(inputs))
        return self.output.unflatten(flat)


def stage(function: Callable[..., Any], *inputs: Any) -> tuple[Staged, list[Any]]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    return Staged(closed.jaxpr, jax.tree.structure(shapes)), list(closed.consts)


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
        self.fixed = [leaf for leaf in leaves if not varies(leaf)]

    def signature(self) -> tuple[Any, ...]:
        return self._structure, self._varying, *map(jax.typeof, self.numbers)

    def with_numbers(self, numbers: list[Any]) -> tuple[Any, ...]:
        sources = {True: iter(numbers), False: iter(self.fixed)}
        return tuple(jax.tree.unflatten(self._structure, [next(sources[k]) for k in self._varying]))


def ways_to_split(args: tuple[Any, ...]) -> list[Arguments]:
    """From the most reusable to the least: a function may need an integer for a shape, or a float
    for an `if`.
    """
    kinds = (), (Integral,), (Number, np.ndarray)
    ways = [Arguments(args, fixed) for fixed in kinds]
    return list({len(way.numbers): way for way in ways}.values())
