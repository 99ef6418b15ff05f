"""Branches and loops over records, for tracing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from xcg_backends.records import register_records

T = TypeVar("T")

register_records(jax.tree_util.register_dataclass)


def select(condition: Any, if_true: T, if_false: T) -> T:
    def choose(a: Any, b: Any) -> Any:
        return a if a is b else jnp.where(condition, a, b)

    chosen: T = jax.tree.map(choose, if_true, if_false)
    return chosen


def select_outcome(condition: Any, action: Callable[..., T], state: T, *args: Any) -> T:
    """Always act, on a copy of the records, and then choose."""
    return select(condition, action(jax.tree.map(lambda leaf: leaf, state), *args), state)


def _typed_like(new: T, old: T) -> T:
    typed: T = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)
    return typed


def _as_arrays(state: T) -> T:
    arrays: T = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    return arrays


def loop(keep_going: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    start = _as_arrays(state)
    return lax.while_loop(keep_going, lambda now: _typed_like(advance(now), start), start)


def branch(condition: Any, action: Callable[..., T], state: T, *args: Any) -> T:
    """Act only if the condition holds, as a loop of at most one trip.

    XLA copies the arrays that a conditional passes through, but updates those of a loop in place.
    """
    start = condition, state
    return loop(lambda now: now[0], lambda now: (False, action(now[1], *args)), start)[1]
