"""`help()` explains every public name, and its examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

import xcg
import xcg_benchmarks
import xcg_problems

MODULES = xcg, xcg.line_searches, xcg_problems, xcg_benchmarks
NAMES = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
WITH_METHODS = xcg.Solver, xcg_problems.Problem, xcg_benchmarks.Profile
METHODS = {
    f"{owner.__name__}.{name}": method
    for owner in WITH_METHODS
    for name, method in inspect.getmembers(owner, inspect.isroutine)
    if name in vars(owner) and not name.startswith("_")
}
WITH_EXAMPLES = NAMES | {name: m for name, m in METHODS.items() if name.startswith("Solver")}


def entries_of(thing):
    """Its arguments, or its fields."""
    if thing is xcg.Status:
        return list(thing.__members__)
    if thing is xcg_benchmarks.Profile:  # only `profile` makes one
        return []
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
    return [name for name in inspect.signature(thing).parameters if name != "self"]


@pytest.mark.parametrize("name", NAMES | METHODS)
def test_every_argument_and_the_return_value_is_explained(name):
    thing = (NAMES | METHODS)[name]
    text = inspect.getdoc(thing)
    assert re.findall(r"^    \**(\w+): ", text.partition("\nRaises:")[0], re.M) == entries_of(thing)
    if not inspect.isclass(thing):
        signature = inspect.signature(thing)
        assert ("\nReturns:" in text) == (signature.return_annotation is not None)
        assert all(p.kind != p.VAR_POSITIONAL for p in signature.parameters.values())


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "torch" in name:
        pytest.importorskip("torch")
    text = inspect.getdoc(WITH_EXAMPLES[name])
    test = doctest.DocTestParser().get_doctest(text, {"__name__": __name__}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
