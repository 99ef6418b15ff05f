"""Methods as the command line spells them: `isl`, `isl:mu=0.3,c2=0.4` or `mine.py:rule`."""

import dataclasses
from typing import Any

import xcg
from xcg.line_searches.catalogue import LINE_SEARCHES
from xcg.methods import Method
from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.running import user_code


def parse_method(spec: str) -> Method:
    """Settings are `line_search`, `restart`, the search's constants and the rule's parameters."""
    base: Any
    if user_code.is_reference(spec):
        path, rest = user_code.split_reference(spec)
        name, _, text = rest.partition(":")
        base = user_code.function_at(path, name)
    else:
        base, _, text = spec.partition(":")
    settings = settings_in(text, spec)
    try:
        method = xcg.method(base, line_search=settings.pop("line_search", None))
        search: Any = method.line_search
        names = [field.name for field in dataclasses.fields(search) if field.name in settings]
        search = dataclasses.replace(search, **{name: settings.pop(name) for name in names})
        return xcg.method(method, line_search=search, **settings)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from error


def with_line_search(spec: str, search: str) -> str:
    """The method with this search, given as `name` or `name:c2=0.4`, unless it names its own."""
    if ".py:" in search or search.endswith(".py"):
        raise UsageError(
            f"a line search cannot come from a file, as {search} would; write one of "
            f"{', '.join(LINE_SEARCHES)}, with any constants as in wolfe:c2=0.4"
        )
    if "line_search=" in spec:
        return spec
    name, _, constants = search.partition(":")
    return with_settings(spec, f"line_search={name},{constants}".rstrip(","))


def with_settings(spec: str, settings: str) -> str:
    return f"{spec}{',' if '=' in spec else ':'}{settings}"


def settings_in(text: str, spec: str) -> dict[str, Any]:
    return dict(_setting(item, spec) for item in text.split(",") if item)


def _setting(item: str, spec: str) -> tuple[str, Any]:
    name, equals, text = item.partition("=")
    if not equals:
        raise UsageError(f"in {spec}, write {item!r} as name=value; separate methods by spaces")
    for kind in (int, float):
        try:
            return name, kind(text)
        except ValueError:
            continue
    return name, {"none": None, "true": True, "false": False}.get(text.lower(), text)
