"""Calls from a compiled solve to a listener on the host.

The program takes an integer ticket in place of the listener, so that a new callback needs no
recompilation.
"""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xcg_backends.jax.adapter import is_sharded
from xcg_backends.jax.staging import is_under_jit

_numbers = itertools.count()
_subscriptions: weakref.WeakValueDictionary[int, "Subscription"] = weakref.WeakValueDictionary()


class Subscription:
    """A listener's ticket. It lasts as long as the call or the traced program that owns it."""

    def __init__(self, listener: Callable[..., bool]) -> None:
        self.listener, self._number = listener, next(_numbers)
        self.error: BaseException | None = None
        self.is_awaited = not is_under_jit()  # under jit the solve runs later, perhaps many times
        _subscriptions[self._number] = self

    def ticket(self) -> Any:
        if self.is_awaited:
            return np.int32(self._number)
        kind = jax.ShapeDtypeStruct((), jnp.int32)
        return jax.pure_callback(lambda: np.int32(self._number), kind)


class Pauses:
    """A listener that stops the loop, so that the real one runs between two pieces of the solve.

    Inside the loop it would get arrays on the first CPU. And it could not use the solve's own
    device there, since that device is waiting for it.
    """

    def __init__(self, listener: Callable[..., bool], x0: tuple[Any, ...]) -> None:
        self._listener, self._reports = listener, list[tuple[Any, ...]]()
        self._shardings = tuple(part.sharding if part.committed else None for part in x0)
        self._device = x0[0].device if x0[0].committed and not is_sharded(x0[0]) else None

    def __call__(self, *report: Any) -> bool:
        self._reports.append(jax.tree.map(np.array, report))  # XLA may reuse their memory
        return True

    def resumed(self, is_stopped: Any) -> Any:
        """The loop's flag, once the listener has had the report that stopped it."""
        if not self._reports:
            return is_stopped
        report, *arrays = self._reports.pop()
        places = self._shardings, self._shardings, self._device
        return is_stopped & self._listener(report, *map(jax.device_put, arrays, places))


def _deliver(ticket: Any, stepped: Any, report: Any) -> Any:
    if not np.asarray(stepped):
        return np.False_
    subscription = _subscriptions.get(int(np.asarray(ticket)))
    if subscription is None or subscription.error is not None:  # nobody listens any more
        return np.True_
    try:
        return np.bool_(subscription.listener(*report))
    except BaseException as error:  # XLA would turn it into an error of its own
        if not subscription.is_awaited:
            raise
        subscription.error = error
        return np.True_


def call_host(ticket: Any, stepped: Any, report: Any) -> Any:
    """The listener's answer. A pure callback, because no other kind runs in a batched loop."""
    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(_deliver, answer, ticket, stepped, report, vmap_method="sequential")


def keep_running(value: Any) -> None:
    """Stop JAX from pruning what made `value`, and its callbacks, when the result goes unused."""
    jax.debug.callback(_ignore, value)


def _ignore(value: Any) -> None:
    """The call itself is the effect."""
