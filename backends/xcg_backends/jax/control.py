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


def _typed_like(new: T, old: T) -> T:
    typed: T = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)
    return typed


def _as_arrays(state: T) -> T:
    arrays: T = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    return arrays


class Flow:
    """Loops and branches that XLA must run in the order written.

    XLA copies an array before updating it unless it can prove that every reader has finished.
    So each branch is made to depend on the one before, through a flag that is always false.
    """

    def __init__(self) -> None:
        self._after: Any = False

    def loop(self, keep_going: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
        start, outside = _as_arrays(state), self._after

        def body(now: T) -> T:
            self._after = False
            return _typed_like(advance(now), start)

        try:
            return lax.while_loop(keep_going, body, start)
        finally:
            self._after = outside

    def when(self, condition: Any, action: Callable[..., T], state: T, *args: Any) -> T:
        """A loop of at most one trip. Unlike a conditional, that updates arrays in place, and
        under vmap it is skipped when no member needs it. Unlike a select, it keeps XLA from
        repeating the action's arithmetic in a kernel for each of its results.
        """
        start = condition | self._after, state
        self._after, state = self.loop(
            lambda now: now[0], lambda now: (False, action(now[1], *args)), start
        )
        return state


def apart(true: Any, compute: Callable[[], T]) -> T:
    """`compute()`, stored before it is used. XLA must not be able to tell that `true` is."""
    result: T = lax.cond(true, compute, lambda: jax.tree.map(jnp.zeros_like, compute()))
    return result
