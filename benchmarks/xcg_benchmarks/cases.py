"""What to solve: a problem, a size and a start; and the suites of them."""

import csv
from dataclasses import dataclass, replace
from importlib import resources

import xcg_problems
from xcg_benchmarks import user_code
from xcg_benchmarks.errors import UsageError
from xcg_problems.catalogue import definition_of
from xcg_problems.suites import SUITES as PAPER_SUITES

CUTEST = "cutest:"
CURVE_FITS = "curve_fits"
SHAKE = 0.1  # from a constant start, a function of pairs is really two-dimensional


@dataclass(frozen=True)
class Case:
    problem: str
    n: int
    start: str = "standard"  # or the value of every entry, or a .npy file
    perturbation: float = 0.0  # the relative size of seeded noise added to the start
    copy: int = 1  # suites repeat some runs
    jac: str = ""  # for a user's objective that returns no gradient


SPEED = [
    Case("lennard_jones", 300),
    Case("logistic", 650),
    Case("minimal_surface", 10_000),
    Case("deblur", 65_536),
    Case("ext_rosenbrock", 1000, perturbation=SHAKE),
    Case("raydan1", 10_000, perturbation=SHAKE),
    Case("dixmaane", 30_000, perturbation=SHAKE),
    Case("ext_psc1", 100_000, perturbation=SHAKE),
    Case("gen_tridiagonal1", 1_000_000, perturbation=SHAKE),
    Case("ext_himmelblau", 1_000_000, perturbation=SHAKE),
]
SUITES = (*PAPER_SUITES, "papers", "cutest", "speed")


def data_rows(name: str) -> list[dict[str, str]]:
    text = resources.files("xcg_benchmarks").joinpath("data", name).read_text()
    return list(csv.DictReader(text.splitlines()))


def suite(name: str) -> list[Case]:
    if name == "speed":
        return list(SPEED)
    if name == "cutest":
        return [Case(CUTEST + row["problem"], int(row["n"])) for row in data_rows("cutest.csv")]
    return [
        Case(run.problem, run.n, "standard" if run.start is None else repr(run.start))
        for paper in (PAPER_SUITES if name == "papers" else [name])
        for run in xcg_problems.suite(paper)
    ]


def numbered(cases: list[Case]) -> list[Case]:
    """The cases, with repeats told apart."""
    seen: dict[Case, int] = {}
    copies = []
    for case in cases:
        seen[case] = seen.get(case, 0) + 1
        copies.append(replace(case, copy=seen[case]))
    return copies


def case_for(problem: str, n: int | None, x0: str | None = None, jac: str | None = None) -> Case:
    """The case for a problem named on the command line; n is rounded to a size it allows."""
    if x0 is not None:
        size = user_code.load_array(x0).size
        if n not in (None, size):
            raise UsageError(f"{x0} holds {size} numbers, not {n}; leave out --n")
        n = size
    if user_code.is_reference(problem):
        path, name = user_code.split_reference(problem)
        user_code.function_at(path, name)
        if x0 is None and (n is None or not hasattr(user_code.module_at(path), "start")):
            raise UsageError(f"give --x0 start.npy, or define start(n) in {path} and give --n")
        assert n is not None
        return Case(problem, n, x0 or "standard", jac=jac or "")
    if jac:
        raise UsageError(f"{problem} has its own gradient; --jac is for model.py:objective")
    return Case(problem, _size_of(problem, n), x0 or "standard")


def _size_of(problem: str, n: int | None) -> int:
    if problem == CURVE_FITS:
        return 3
    if problem.startswith(CUTEST):
        sizes = {case.problem: case.n for case in suite("cutest")}
        if problem not in sizes:
            raise UsageError(f"unknown problem {problem!r}; `xcg list cutest` shows the names")
        return sizes[problem]
    try:
        rule = definition_of(problem).sizes
    except ValueError as error:
        raise UsageError(str(error)) from error
    return rule.default if n is None else rule.nearest(n)
