"""Mutable records that a tracing backend can carry through a compiled loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

T = TypeVar("T")

_CLASSES: list[type] = []
_REGISTRARS: list[Callable[[type], object]] = []


@dataclass_transform()
def record(cls: type[T]) -> type[T]:
    """A dataclass with slots, which becomes a pytree once JAX is in use."""
    made: type[T] = dataclass(slots=True, eq=False)(cls)
    _CLASSES.append(made)
    for register in _REGISTRARS:
        register(made)
    return made


def register_records(register: Callable[[type], object]) -> None:
    """Pass every record class, present and future, to `register`."""
    _REGISTRARS.append(register)
    for cls in _CLASSES:
        register(cls)
