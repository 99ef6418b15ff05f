"""Records: the values that a loop carries, on the host or compiled."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")

_READERS: dict[type, Callable[[Any], Any]] = {}  # from a record to the values of its fields
_REGISTRARS: list[Callable[[type], object]] = []


@dataclass_transform()
def record(cls: type[T]) -> type[T]:
    """A dataclass with slots, which becomes a pytree once JAX is in use."""
    made: type[T] = dataclass(slots=True, eq=False)(cls)
    _READERS[made] = operator.attrgetter(*cls.__annotations__)
    for register in _REGISTRARS:
        register(made)
    return made


def replace(old: T, **changes: Any) -> T:
    """As `dataclasses.replace`, in a fifth of the time."""
    kind: Any = type(old)
    new: T = kind(*_READERS[kind](old))
    for name, value in changes.items():
        setattr(new, name, value)
    return new


def register_records(register: Callable[[type], object]) -> None:
    """Pass every record class, present and future, to `register`."""
    _REGISTRARS.append(register)
    for cls in _READERS:
        register(cls)
