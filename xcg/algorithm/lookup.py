"""Errors for names and parameters that do not exist."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


def look_up(kind: str, name: object, table: Mapping[str, T]) -> T:
    """The entry for a name in any letter case, with _ standing for -."""
    if type(name) is str and name in table:
        return table[name]
    if not isinstance(name, str):
        raise TypeError(f"{name!r} is not a {kind}; choose from {', '.join(table)}")
    key = name.lower().replace("_", "-")
    if key not in table:
        import difflib

        close = difflib.get_close_matches(key, table, n=1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise ValueError(f"unknown {kind} {name!r}; {hint}choose from {', '.join(table)}")
    return table[key]


def check_parameters(
    name: str, function: Callable[..., Any], given: Mapping[str, Any], skip: int = 0
) -> None:
    if not given:
        return
    parameters = list(inspect.signature(function).parameters.values())
    if any(p.kind == p.VAR_KEYWORD for p in parameters):
        return
    known = [
        p.name for p in parameters[skip:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    ]
    if unknown := [parameter for parameter in given if parameter not in known]:
        choices = f"it takes {', '.join(known)}" if known else "it takes none"
        raise TypeError(f"{name} has no parameter {unknown[0]!r}; {choices}")
