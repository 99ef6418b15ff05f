"""Calls from a compiled solve to a listener on the host.

The program holds a ticket, not the listener, so a new callback does not compile it again.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

_tickets = itertools.count()
_subscriptions: dict[int, "Subscription"] = {}


@dataclass
class Subscription:
    listener: Callable[[Any], bool]
    ticket: int = 0
    error: BaseException | None = None
    awaited: bool = True  # whether someone is there to raise `error` afterwards

    def __post_init__(self) -> None:
        self.ticket = next(_tickets)
        _subscriptions[self.ticket] = self

    def close(self) -> None:
        del _subscriptions[self.ticket]
        if self.error is not None:
            raise self.error


def _deliver(ticket: Any, is_news: Any, news: Any) -> Any:
    if not np.asarray(is_news):
        return np.False_
    subscription = _subscriptions.get(int(np.asarray(ticket)))
    if subscription is None:  # the caller was interrupted and has gone
        return np.True_
    try:
        return np.bool_(subscription.listener(news))
    except BaseException as error:  # XLA would turn it into an error of its own
        if not subscription.awaited:
            raise
        subscription.error = error
        return np.True_


def call_host(ticket: Any, is_news: Any, news: Any) -> Any:
    """The listener's answer. A pure callback, because no other kind runs in a batched loop."""
    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(_deliver, answer, ticket, is_news, news, vmap_method="sequential")
