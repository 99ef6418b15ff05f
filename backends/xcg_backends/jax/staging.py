"""User functions, traced, with what they capture turned into explicit inputs.

That keeps their data out of the compiled program, and lets derivatives flow to it.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from xcg_backends.arrays.layout import is_traced
from xcg_backends.jax.hidden_data import holds_data, needs_opening, run_opened
from xcg_backends.jax.program_key import is_literal, program_key

T = TypeVar("T", bound=Any)
U = TypeVar("U")
TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
FAST_POWERS = (2, 1, 0.5, -0.5, -1)


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """For the solver's own arithmetic. Stricter settings of the user's apply only to their code."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def is_under_jit() -> bool:
    """Whether `jit` is tracing. There even a constant is traced."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def is_batched(tree: Any) -> bool:
    """Whether vmap is seen to be at work. An enclosing jit can hide it."""
    return any(hasattr(type(leaf), "batch_dim") for leaf in jax.tree.leaves(tree))


@dataclass(frozen=True, eq=False)
class Staged:
    """A traced function. Two are equal if they compute the same from the same inputs."""

    jaxpr: Any
    output: Any  # the structure of the result
    lifted: int = 0  # so many of the first captured arrays each hold several scalar inputs

    def __call__(self, captured: list[Any], *inputs: Any) -> Any:
        scalars = [scalar for run in captured[: self.lifted] for scalar in jax.numpy.unstack(run)]
        captured = [*scalars, *captured[self.lifted :]]
        flat = jax.core.eval_jaxpr(self.jaxpr, [], *captured, *jax.tree.leaves(inputs))
        return self.output.unflatten(flat)

    @property
    def holds_data(self) -> bool:
        return holds_data(self.jaxpr)

    @functools.cached_property
    def key(self) -> Hashable:
        return program_key(self.jaxpr), self.output, self.lifted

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
    staged, captured = Staged(jaxpr, jax.tree.structure(shapes)), list(closed.consts)
    is_written = any(type(effect).__name__ != "ReadEffect" for effect in closed.effects)
    if is_written or not any(map(is_ref, captured)):
        return staged, captured
    # A `Ref` that is only read becomes an array, which every transformation can take.
    arrays = [value[...] if is_ref(value) else value for value in captured]

    def with_own_refs(*given: Any) -> Any:
        pairs = zip(arrays, captured, strict=True)
        return staged([jax.new_ref(new) if is_ref(old) else new for new, old in pairs], *given)

    return stage(with_own_refs, *inputs)


def is_ref(value: Any) -> bool:
    return isinstance(value, jax.Ref)


def without_hidden_data(staged: Staged, captured: list[Any]) -> tuple[Staged, list[Any]]:
    """The same values from a program that is safe to keep. It has lost any custom derivatives."""
    if not any(map(needs_opening, staged.jaxpr.eqns)):
        return staged, captured
    inputs = [variable.aval for variable in staged.jaxpr.invars[len(captured) :]]
    opened, all_captured = stage(functools.partial(run_opened, staged.jaxpr, *captured), *inputs)
    return Staged(opened.jaxpr, staged.output), all_captured


def kept_if_safe(make: Callable[[T], U], most: int) -> Callable[[T], U]:
    """An LRU cache that skips any program that holds data, which the user may change in place."""
    kept = functools.lru_cache(maxsize=most)(make)
    return lambda program: make(program) if program.holds_data else kept(program)


def with_literals_lifted(staged: Staged, captured: list[Any]) -> tuple[Staged, list[Any]]:
    """Makes the program's numbers inputs, so that new ones in `args` do not compile it again.

    The commonest powers stay, since the compiler has faster ways for them.
    """
    jaxpr, runs = staged.jaxpr, dict[Any, list[tuple[Any, Any]]]()

    def lifted(atom: Any, is_power: bool = False) -> Any:
        if not is_literal(atom) or atom.aval.shape or np.dtype(atom.aval.dtype).kind not in "iufc":
            return atom
        if is_power and np.asarray(atom.val).item() in FAST_POWERS:
            return atom
        variable = type(jaxpr.invars[-1])(atom.aval)
        runs.setdefault(atom.aval.dtype, []).append((variable, np.asarray(atom.val)))
        return variable

    equations = [
        e.replace(invars=[lifted(v, e.primitive.name == "pow") for v in e.invars])
        for e in jaxpr.eqns
    ]
    variables = [variable for run in runs.values() for variable, _ in run]
    values = [np.array([value for _, value in run]).astype(dtype) for dtype, run in runs.items()]
    inputs, nameless = [*variables, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    jaxpr = jaxpr.replace(invars=inputs, eqns=equations, debug_info=nameless)
    return Staged(jaxpr, staged.output, len(values)), [*values, *captured]


class IndexedByTracers(np.ndarray):
    """A NumPy array that turns into JAX's only for what NumPy's cannot do."""

    def __getitem__(self, index: Any) -> Any:
        return jax.numpy.asarray(self)[index] if is_traced(index) else super().__getitem__(index)

    @property
    def at(self) -> Any:
        return jax.numpy.asarray(self).at


def with_indexable_arrays(tree: Any) -> Any:
    """The same tree, in the same order, for a function that takes its NumPy arrays for JAX's."""
    if type(tree) is dict:
        return {key: with_indexable_arrays(item) for key, item in tree.items()}
    if type(tree) is np.ndarray:
        return tree.view(IndexedByTracers)
    structure: Any
    branches, structure = jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)
    is_leaf = len(branches) == 1 and branches[0] is tree
    return tree if is_leaf else structure.unflatten(map(with_indexable_arrays, branches))
