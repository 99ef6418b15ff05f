"""Show the methods, line searches, peers, problems and suites."""

import argparse
import inspect
from collections.abc import Callable, Iterator

from xcg.algorithm.directions.by_rule import ByRule
from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES
from xcg.algorithm.methods import METHODS
from xcg_benchmarks.running import cases
from xcg_benchmarks.running.solvers import PEERS
from xcg_problems.catalogue import CATALOGUE

Entries = Iterator[tuple[str, str]]


def _first_line(thing: object) -> str:
    return (inspect.getdoc(thing) or "").partition("\n")[0]


def _methods() -> Entries:
    for name, method in METHODS.items():
        by_rule = method.directions
        yield name, _first_line(by_rule.rule if isinstance(by_rule, ByRule) else by_rule)


def _problems() -> Entries:
    for name, definition in sorted(CATALOGUE.items()):
        doubt = "; definition uncertain" if definition.uncertain else ""
        yield name, f"{definition.description} (n: {definition.sizes.text}{doubt})"


SECTIONS: dict[str, Callable[[], Entries]] = {
    "methods": _methods,
    "searches": lambda: ((name, _first_line(kind)) for name, kind in LINE_SEARCHES.items()),
    "peers": lambda: ((name, f"on {p.library}; needs {p.package}") for name, p in PEERS.items()),
    "problems": _problems,
    "suites": lambda: ((name, f"{len(cases.suite(name))} runs") for name in cases.SUITES),
    "cutest": lambda: (
        (case.problem, f"n = {case.n}")
        for name in ("cutest", "cutest-bounded")
        for case in cases.suite(name)
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("section", nargs="?", choices=SECTIONS, help="default: all but cutest")


def run(options: argparse.Namespace) -> int:
    for section in [options.section] if options.section else list(SECTIONS)[:-1]:
        print(f"{section.capitalize()}:")
        for name, text in SECTIONS[section]():
            print(f"  {name:<32}{text}")
    return 0
