"""Methods as the command line spells them: `isl`, `isl:mu=0.3,c2=0.4` or `mine.py:rule`."""

import dataclasses
from typing import Any

import xcg
from xcg.methods import Method
from xcg_benchmarks import user_code
from xcg_benchmarks.errors import UsageError


def parse_method(spec: str) -> Method:
    """Settings are `line_search`, `restart`, the search's constants and the rule's parameters."""
    base: Any
    if user_code.is_reference(spec):
        path, rest = user_code.split_reference(spec)
        name, _, text = rest.partition(":")
        base = user_code.function_at(path, name)
    else:
        base, _, text = spec.partition(":")
    settings = dict(_setting(item, spec) for item in text.split(",") if item)
    try:
        method = xcg.method(base, line_search=settings.pop("line_search", None))
        search: Any = method.line_search
        names = [field.name for field in dataclasses.fields(search) if field.name in settings]
        search = dataclasses.replace(search, **{name: settings.pop(name) for name in names})
        return xcg.method(method, line_search=search, **settings)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from error


def _setting(item: str, spec: str) -> tuple[str, Any]:
    name, equals, text = item.partition("=")
    if not equals:
        raise UsageError(f"in {spec}, write {item!r} as name=value; separate methods by spaces")
    for kind in (int, float):
        try:
            return name, kind(text)
        except ValueError:
            continue
    return name, None if text.lower() == "none" else text
