"""What to solve: a problem, a size and a start; and the suites of them."""

import csv
import functools
from dataclasses import dataclass, replace
from importlib import resources

import xcg_problems
from xcg.algorithm.objective.user_functions import SCHEMES
from xcg_backends.memory import host_bytes
from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.running import user_code
from xcg_benchmarks.running.vector_files import is_file_name, load_array
from xcg_problems.applications import curves, regression
from xcg_problems.catalogue import CATALOGUE, definition_of
from xcg_problems.suites import SUITES as PAPER_SUITES

CUTEST = "cutest:"
CURVE_FITS = "curve_fits"
SHAKE = 0.1  # from a constant start, a function of pairs is really two-dimensional


@dataclass(frozen=True)
class Case:
    problem: str
    n: int
    start: str = "standard"  # or the value of every entry, or a file
    perturbation: float = 0.0  # the relative size of seeded noise added to the start
    copy: int = 1  # suites repeat some runs
    jac: str = ""  # for a user's objective that returns no gradient
    lower: str = ""  # a number or a file, in place of the problem's own bound
    upper: str = ""

    @property
    def is_bounded(self) -> bool:
        if self.lower or self.upper:
            return True
        if user_code.is_reference(self.problem):
            module = user_code.module_at(user_code.split_reference(self.problem)[0])
            return getattr(module, "bounds", None) is not None
        if self.problem in CATALOGUE:
            return CATALOGUE[self.problem].bounds is not None
        return self.problem in _bounded_cutest()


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
TIMED_SUITES = {
    "speed": SPEED,
    "everyday": [
        Case("ext_rosenbrock", 2),
        Case("fit_decay", 3),
        Case("fit_peak", 5),
        Case("softmax_iris", 15),
        Case("classifier", 20),
        Case("lennard_jones", 90),
        Case("ext_rosenbrock", 100, perturbation=SHAKE),
        Case("classifier", 300),
        Case("springs", 500),
        Case("ext_rosenbrock", 1000, perturbation=SHAKE),
        Case("minimal_surface", 2500),
        Case("denoise", 10_000),
        Case("springs", 20_000),
    ],
    "everyday-bounded": [
        Case("fit_decay", 3, lower="0.6"),
        Case("nonnegative_least_squares", 20),
        Case("ext_rosenbrock", 100, perturbation=SHAKE, upper="0.9"),
        Case("nonnegative_least_squares", 300),
        Case("obstacle", 1024),
        Case("nonnegative_deblur", 4096),
        Case("springs", 20_000, lower="-0.5", upper="0.5"),
    ],
    "large": [  # none of them favours the learned scales
        Case("logistic", 650),
        Case("minimal_surface", 40_000),
        Case("deblur", 65_536),
        Case("springs", 100_000),
        Case("denoise", 262_144),
        Case("gen_tridiagonal1", 300_000, perturbation=SHAKE),
        Case("anharmonic_chain", 300_000),
    ],
}
REAL = (
    *(
        name
        for name, kind in CATALOGUE.items()
        if kind.build.__module__ in (regression.__name__, curves.__name__)
    ),
    "word_counts",
    "factorisation",
    "lennard_jones",
)
SUITES = (*PAPER_SUITES, "papers", "cutest", "cutest-bounded", "real", *TIMED_SUITES)
MIN_VECTORS = 4  # that any solve holds in the host's memory


def data_rows(name: str) -> list[dict[str, str]]:
    text = resources.files("xcg_benchmarks").joinpath("data", name).read_text()
    return list(csv.DictReader(text.splitlines()))


def suite(name: str) -> list[Case]:
    if name in TIMED_SUITES:
        return list(TIMED_SUITES[name])
    if name == "real":
        return [Case(problem, CATALOGUE[problem].sizes.default) for problem in REAL]
    if name.startswith("cutest"):
        listed = data_rows(f"{name.replace('-', '_')}.csv")
        return [Case(CUTEST + row["problem"], int(row["n"])) for row in listed]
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
    if n is not None and n > largest_size():
        raise UsageError(
            f"n = {n:.3g} cannot fit in memory; the limit on this machine is {largest_size():.3g}"
        )
    if x0 is not None and is_file_name(x0):
        size = load_array(x0).size
        if n not in (None, size):
            raise UsageError(f"{x0} holds {size} numbers, not {n}; leave out --n")
        n = size
    elif x0 is not None:
        x0 = repr(float(x0))
    if user_code.is_reference(problem):
        path, name = user_code.split_reference(problem)
        user_code.function_at(path, name)
        if x0 is None and (n is None or not hasattr(user_code.module_at(path), "start")):
            raise UsageError(f"give --x0 start.npy, or define start(n) in {path} and give --n")
        if jac and jac not in SCHEMES and not user_code.is_reference(jac):
            raise UsageError(f"--jac must be model.py:gradient, 2-point or 3-point, not {jac}")
        return Case(problem, n or 1, x0 or "standard", jac=jac or "")
    if jac:
        raise UsageError(f"{problem} has its own gradient; --jac is for model.py:objective")
    return Case(problem, _size_of(problem, n), x0 or "standard")


def largest_size() -> int:
    return host_bytes() // (4 * MIN_VECTORS)


@functools.cache
def _bounded_cutest() -> set[str]:
    return {case.problem for case in suite("cutest-bounded")}


def _size_of(problem: str, n: int | None) -> int:
    if problem == CURVE_FITS:
        return 3
    if problem.startswith(CUTEST):
        sizes = {case.problem: case.n for case in (*suite("cutest"), *suite("cutest-bounded"))}
        if problem not in sizes:
            raise UsageError(f"unknown problem {problem!r}; `xcg list cutest` shows the names")
        return sizes[problem]
    try:
        rule = definition_of(problem).sizes
    except ValueError as error:
        raise UsageError(str(error)) from error
    return rule.default if n is None else rule.nearest(n)
