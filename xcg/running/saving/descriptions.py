"""JSON descriptions of a method and of the layout of x0."""

import dataclasses
import importlib
import math
import sys
from typing import Any

import numpy as np

from xcg.algorithm import methods
from xcg.algorithm.directions.auto import Auto
from xcg.algorithm.directions.by_rule import ByRule
from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES, as_line_search
from xcg.running.saving.archive import CannotLoad
from xcg_backends.arrays.layout import Layout, Start
from xcg_backends.choose import read_x0

# A file may name these to be imported, and no others.
LIBRARIES = ("numpy", "cupy", "jax.numpy", "torch", "array_api_strict")
DTYPES = ("float32", "float64", "complex64", "complex128")
RULES = {
    name: method.directions.rule
    for name, method in methods.METHODS.items()
    if isinstance(method.directions, ByRule)
}
FORMULAS = {
    name: type(method.directions) for name, method in methods.METHODS.items() if name not in RULES
}
OWN = "(your own)"


def of_method(method: methods.Method) -> dict[str, Any]:
    """None stands for parameters that are not plain numbers."""
    directions, search = method.directions, method.line_search
    if isinstance(directions, Auto):
        name, parameters = "auto", dataclasses.asdict(directions)
        if not directions.bold:  # format 1 had no such parameter at first
            del parameters["bold"]
    elif not isinstance(directions, ByRule):
        name = next((name for name, kind in FORMULAS.items() if kind is type(directions)), OWN)
        parameters = dataclasses.asdict(directions)
    else:
        name = next((name for name, rule in RULES.items() if rule is directions.rule), OWN)
        parameters = dict(directions.parameters)
    kind = next((name for name, kind in LINE_SEARCHES.items() if kind is type(search)), OWN)
    return {
        "name": name,
        "parameters": _plain(parameters),
        "line_search": kind,
        "constants": _plain({f.name: getattr(search, f.name) for f in dataclasses.fields(search)}),
        "restart": method.restart,
        "period": method.period,
    }


def _plain(values: dict[str, Any]) -> dict[str, Any] | None:
    values = {name: v.item() if isinstance(v, np.generic) else v for name, v in values.items()}
    is_plain = all(v is None or type(v) in (bool, int, float, str) for v in values.values())
    return values if is_plain else None


def method_from(description: dict[str, Any], given: Any, given_search: Any) -> methods.Method:
    try:
        own = None if given is None else methods.method(given)
        search = None if own is None else own.line_search
        search = search if given_search is None else as_line_search(given_search)
    except (TypeError, ValueError) as error:
        raise CannotLoad(str(error)) from None
    if own is None and (description["name"] == OWN or description["parameters"] is None):
        raise CannotLoad(
            "it was made with a rule of your own; pass that again, as load(method=...)"
        )
    is_described = description["line_search"] != OWN and description["constants"] is not None
    if is_described and given_search is None:
        search = LINE_SEARCHES[description["line_search"]](**description["constants"])
    if search is None:
        raise CannotLoad("it was made with a search of your own; pass it as load(line_search=...)")

    if own is None and description["name"] not in methods.METHODS:
        raise CannotLoad(
            f"it was made with the method {description['name']!r:.60}, which this version of xcg "
            "lacks; upgrade xcg"
        )
    base = own or methods.METHODS[description["name"]]
    if description["parameters"] and not isinstance(given, methods.Method):
        base = methods.method(base, **description["parameters"])
    restart = methods.restart_named(description["restart"])
    method = methods.Method(base.directions, search, restart, int(description["period"]))
    if (found := of_method(method)) != description:
        part = next(key for key in found if found[key] != description[key])
        raise CannotLoad(
            f"its method has {part} {description[part]}, not {found[part]}; a solve goes on with "
            "the method and the line_search that it began with"
        )
    return method


def of_layout(layout: Layout, jax_device: Any = None) -> dict[str, Any]:
    """The tree or the library is None if a file cannot name it."""
    library = layout.xp.__name__.removeprefix("array_api_compat.")
    try:
        tree = None if layout.fixed else _nesting(layout.skeleton())
    except TypeError:
        tree = None
    device = layout.device.id if library == "cupy" else None
    if jax_device is not None:
        peers = sys.modules["jax"].local_devices(backend=jax_device.platform)
        device = [jax_device.platform, peers.index(jax_device)]
    return {
        "shapes": [list(map(int, shape)) for shape in layout.shapes],
        "dtypes": [str(dtype).rpartition(".")[2] for dtype in layout.dtypes],
        "tree": tree,
        "library": library if library in LIBRARIES else None,
        "device": str(layout.device) if library == "torch" else device,
    }


def _nesting(node: Any) -> Any:
    if node is None or type(node) is int:
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: list(map(_nesting, node))}
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return {"dict": [[key, _nesting(branch)] for key, branch in node.items()]}
    raise TypeError


def needs_example(description: dict[str, Any]) -> bool:
    return description["tree"] is None or description["library"] is None


def size_of(description: dict[str, Any]) -> int:
    leaves = zip(description["shapes"], description["dtypes"], strict=True)
    if not all(type(k) is int and k >= 0 for s in description["shapes"] for k in s):
        raise ValueError("a shape is not one")
    return sum(math.prod(shape) * (2 if "complex" in dtype else 1) for shape, dtype in leaves)


def example_from(description: dict[str, Any]) -> Any:
    """Zeros like x0."""
    if needs_example(description):
        raise CannotLoad("its x0 was of a kind that a file cannot hold; pass load(like=x0)")
    if description["library"] not in LIBRARIES or not set(description["dtypes"]) <= set(DTYPES):
        raise ValueError("it names an unknown library or dtype")
    try:
        xp = importlib.import_module(description["library"])
    except ImportError as error:
        raise CannotLoad(f"{error}; install it, or pass load(like=x0) in another library") from None
    if xp.__name__ == "jax.numpy":  # it would round them, with a warning
        widest = xp.result_type(float).itemsize
        if any(np.finfo(dtype).dtype.itemsize > widest for dtype in description["dtypes"]):
            raise CannotLoad(
                "it is in float64; first call jax.config.update('jax_enable_x64', True)"
            )
    forms = zip(description["shapes"], description["dtypes"], strict=True)
    zeros = [np.zeros(shape, dtype) for shape, dtype in forms]
    try:
        leaves = _on_device(xp, description["device"], zeros)
    except (AssertionError, LookupError, RuntimeError) as error:
        raise CannotLoad(
            f"it was on device {description['device']}, which is not at hand ({error!s:.200}); "
            "pass load(like=x0) on another"
        ) from None

    def built(node: Any) -> Any:
        if node is None or type(node) is int:
            return None if node is None else leaves[node]
        ((kind, branches),) = node.items()
        if kind == "dict":
            return {key: built(branch) for key, branch in branches}
        return {"list": list, "tuple": tuple}[kind](map(built, branches))

    return built(description["tree"])


def _on_device(xp: Any, device: Any, arrays: list[Any]) -> list[Any]:
    if device is None:
        return list(map(xp.asarray, arrays))
    if xp.__name__ == "torch":
        return [xp.asarray(array, device=device) for array in arrays]
    if xp.__name__ == "jax.numpy":
        jax = importlib.import_module("jax")
        return list(jax.device_put(arrays, jax.local_devices(backend=device[0])[device[1]]))
    with xp.cuda.Device(int(device)):
        return list(map(xp.asarray, arrays))


def checked_start(description: dict[str, Any], like: Any) -> Start:
    try:
        start = read_x0(like)
    except (TypeError, ValueError) as error:
        raise CannotLoad(f"`like` cannot stand for its x0: {error}") from None
    if start.is_traced:
        raise CannotLoad("`like` is traced; load a solver outside jit, vmap and grad")
    found = of_layout(start.layout)
    for part in ("shapes", "dtypes", "tree"):
        if found[part] != description[part]:
            raise CannotLoad(
                f"its x0 had the {part} {description[part]!s:.200}, not {found[part]!s:.200}; "
                "`like` must have the structure, order, shapes and dtypes of that x0"
            )
    return start
