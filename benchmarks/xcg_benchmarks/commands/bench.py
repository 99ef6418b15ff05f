"""Run problems x methods x backends into one CSV file."""

import argparse
import itertools
from pathlib import Path

from xcg.algorithm.methods import METHODS
from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.reports import tables
from xcg_benchmarks.results.costs import costs_of
from xcg_benchmarks.results.writing import ResultsFile
from xcg_benchmarks.running import cases, platforms
from xcg_benchmarks.running.jobs import Job
from xcg_benchmarks.running.runner import require_backends, sweep
from xcg_benchmarks.running.solvers import PEERS, runs_on, solver_for

CUTEST_BUDGET = 30_000
LISTED_ROWS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--suite", nargs="+", default=[], choices=cases.SUITES)
    add("--problems", nargs="+", default=[], help="names, cutest:NAME or model.py:objective")
    add("--n", nargs="+", type=shared.COUNT, help="sizes for --problems")
    add(
        "--methods",
        nargs="+",
        default=["auto"],
        help="as in `xcg solve`; also all, peers, a peer or mine.py:solve",
    )
    shared.add_line_search(parser)
    add("--max-n", type=shared.COUNT, help="leave out larger problems")
    add("--backends", nargs="+", default=["numpy"], choices=platforms.NAMES)
    add("--dtype", choices=shared.DTYPES, default="float64")
    add("--perturb", type=shared.number(0), help="relative size of seeded noise on each start")
    shared.add_own_objective(parser)
    shared.add_goal(parser, maxiter=30_000)
    add("--budget", type=shared.COUNT, help="most values + 2 x gradients (30000 for cutest)")
    add("--repeats", type=shared.REPEATS, default=1, help="time each run as the best of this many")
    add("--memory", action="store_true", help="also measure peak memory beyond the objective's")
    add("--out", type=Path, default=Path("results.csv"), metavar="FILE")
    shared.add_sweep(parser, timeout=600)
    shared.add_jobs(parser)


def run(options: argparse.Namespace) -> int:
    jobs = _jobs(options)
    require_backends(options.backends)
    rows = sweep(jobs, ResultsFile(options.out, options.overwrite), options.timeout, options.jobs)
    if len(rows) <= LISTED_ROWS:
        print(tables.markdown(tables.each_run(rows)), end="\n\n")
    timed = options.repeats > 1
    for backend in dict.fromkeys(row.backend for row in rows):
        own = [row for row in rows if row.backend == backend]
        counted = all(row.cost is not None for row in own if row.solved)
        costs = costs_of(own, "cost" if counted and not timed else "time")
        print(f"On {backend}:\n\n{tables.summary(costs, each=timed)}\n")
    print(f"{len(rows)} rows are in {options.out}; draw them with: xcg profile {options.out}")
    return shared.exit_code(rows)


def _jobs(options: argparse.Namespace) -> list[Job]:
    if options.jobs > 1 and options.repeats > 1:
        raise UsageError("timings run alone; drop --jobs or --repeats")
    if options.n and not options.problems:
        raise UsageError("--n applies to --problems; a suite has its own sizes")
    chosen = [case for name in options.suite for case in cases.suite(name)]
    chosen += shared.named_cases(options, options.n)
    if not chosen:
        raise UsageError("say what to run: --suite NAME or --problems NAME ...")
    if options.perturb is not None:
        chosen = shared.perturbed(chosen, options.perturb)
    chosen = [case for case in chosen if case.n <= (options.max_n or case.n)]
    has_cutest = any(name.startswith("cutest") for name in options.suite)
    goal = shared.goal_from(
        options, options.dtype, options.budget or (CUTEST_BUDGET if has_cutest else None)
    )
    methods = shared.with_searches(_methods(options.methods, options.backends, chosen), options)
    for method in methods:
        solver_for(method)  # fail now, and not in every row
    how = options.machine, options.repeats, options.memory, options.jobs == 1
    command, is_timed = shared.command_of(options), options.repeats > 1
    jobs = [
        Job(case, method, backend, options.dtype, goal, *how, command, is_timed=is_timed)
        for backend in dict.fromkeys(options.backends)
        for case in cases.numbered(shared.with_bounds(chosen, options))
        for method in methods
        if runs_on(method, backend) and _suits(method, case, method in options.methods)
    ]
    if not jobs:
        raise UsageError("nothing is left to run; raise --max-n, or choose other methods")
    return jobs


def _methods(specs: list[str], backends: list[str], chosen: list[cases.Case]) -> list[str]:
    def can_run(method: str) -> bool:
        return any(runs_on(method, backend) for backend in backends)

    largest = max((case.n for case in chosen), default=0)
    peers = [name for name, peer in PEERS.items() if can_run(name) and largest <= peer.largest_n]
    groups = {"all": list(METHODS), "peers": peers}
    methods = list(dict.fromkeys(name for spec in specs for name in groups.get(spec, [spec])))
    for method in itertools.filterfalse(can_run, methods):
        library = PEERS[method].library if method in PEERS else "numpy or cupy"
        raise UsageError(f"{method} runs only with --backends {library}")
    return methods


def _suits(method: str, case: cases.Case, is_named: bool) -> bool:
    """Whether to run this method on the case. `peers` includes only those that suit it."""
    if method not in PEERS or PEERS[method].takes_bounds or not case.is_bounded:
        return True
    if is_named:
        raise UsageError(f"{method} takes no bounds, and {case.problem} has them; use scipy-lbfgsb")
    return False
