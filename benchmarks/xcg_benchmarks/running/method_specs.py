"""Methods as the command line spells them: `isl`, `isl:mu=0.3,c2=0.4` or `mine.py:rule`."""

import dataclasses
import re
from typing import Any

import xcg
from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES
from xcg.algorithm.methods import Method
from xcg.line_searches import LineSearch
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
        if reference := own_search(spec):
            settings["line_search"] = _search_at(reference, settings)
        method = xcg.method(base, line_search=settings.pop("line_search", None))
        search: Any = method.line_search
        names = [field.name for field in dataclasses.fields(search) if field.name in settings]
        search = dataclasses.replace(search, **{name: settings.pop(name) for name in names})
        return xcg.method(method, line_search=search, **settings)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from error


def own_search(spec: str) -> str:
    """The `mine.py:Class` that a method names as its search, or nothing."""
    found = re.search("line_search=([^,]*)", spec)
    return found[1] if found and user_code.is_reference(found[1]) else ""


def _search_at(reference: str, settings: dict[str, Any]) -> Any:
    """Its constants are taken out of the settings."""
    kind = user_code.function_at(*user_code.split_reference(reference))
    if not (
        isinstance(kind, type) and issubclass(kind, LineSearch) and dataclasses.is_dataclass(kind)
    ):
        raise UsageError(
            f"{reference} must be a dataclass that derives from xcg.line_searches.LineSearch"
        )
    names = [field.name for field in dataclasses.fields(kind) if field.name in settings]
    return kind(**{name: settings.pop(name) for name in names})


def search_and_restart(spec: str) -> dict[str, str]:
    """With every constant, in the spelling of --line-search and --restart."""
    method, names = parse_method(spec), {kind: name for name, kind in LINE_SEARCHES.items()}
    search = method.line_search
    constants = [
        f"{field.name}={getattr(search, field.name)}" for field in dataclasses.fields(search)
    ]
    name = own_search(spec) or names[type(search)]
    restarts = [f"powell:{method.powell}"] * bool(method.powell) + [
        f"every {method.period}"
    ] * bool(method.period)
    return {
        "line_search": f"{name}:{','.join(constants)}".rstrip(":"),
        "restart": " and ".join(restarts) or "never",
    }


def with_line_search(spec: str, search: str) -> str:
    """The method with this search, unless it names its own.

    The search is `name` or `mine.py:Class`, with any constants as in `name:c2=0.4`.
    """
    if "line_search=" in spec:
        return spec
    path, rest = (
        user_code.split_reference(search) if user_code.is_reference(search) else ("", search)
    )
    name, _, constants = rest.partition(":")
    name = f"{path}:{name}" if path else name
    return with_settings(spec, f"line_search={name},{constants.replace(':', ',')}".rstrip(","))


def with_restart(spec: str, restart: str) -> str:
    return spec if "restart=" in spec else with_settings(spec, f"restart={restart}")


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
