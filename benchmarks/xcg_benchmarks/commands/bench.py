"""Run problems x methods x backends into one CSV file."""

import argparse
import sys
from pathlib import Path

from xcg.methods import METHODS
from xcg_benchmarks import cases, platforms, tables
from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.jobs import Job
from xcg_benchmarks.profiles import costs_of
from xcg_benchmarks.rows import Row
from xcg_benchmarks.runner import require_backends, sweep
from xcg_benchmarks.solvers import PEERS, runs_on, solver_for
from xcg_benchmarks.writing import ResultsFile

CUTEST_BUDGET = 30_000
LISTED_ROWS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--suite", nargs="+", default=[], choices=cases.SUITES)
    add("--problems", nargs="+", default=[], help="names, cutest:NAME or model.py:objective")
    add("--n", nargs="+", type=shared.COUNT, help="sizes for --problems")
    add("--methods", nargs="+", default=["auto"], help="as in `xcg solve`; also peers, all, a peer")
    add("--backends", nargs="+", default=["numpy"], choices=platforms.NAMES)
    add("--dtype", choices=shared.DTYPES, default="float64")
    add("--perturb", type=shared.number(0), help="relative size of seeded noise on each start")
    shared.add_own_objective(parser)
    shared.add_goal(parser, maxiter=30_000)
    add("--budget", type=shared.COUNT, help="most values + 2 x gradients (30000 for cutest)")
    add("--repeats", type=shared.COUNT, default=1, help="time each run as the best of this many")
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
    report_errors(rows)
    print(f"{len(rows)} rows are in {options.out}; draw them with: xcg profile {options.out}")
    return 0


def report_errors(rows: list[Row]) -> None:
    for message in dict.fromkeys(row.message for row in rows if row.status == "error"):
        print(f"xcg: a run ended in an error: {message}", file=sys.stderr)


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
    budget = options.budget or (CUTEST_BUDGET if "cutest" in options.suite else None)
    goal, methods = shared.goal_from(options, budget), _methods(options.methods, options.backends)
    how = options.machine, options.repeats, options.memory, options.jobs == 1
    return [
        Job(case, method, backend, options.dtype, goal, *how)
        for backend in dict.fromkeys(options.backends)
        for case in cases.numbered(chosen)
        for method in methods
        if runs_on(method, backend)
    ]


def _methods(specs: list[str], backends: list[str]) -> list[str]:
    def can_run(method: str) -> bool:
        return any(runs_on(method, backend) for backend in backends)

    groups = {"all": list(METHODS), "peers": list(filter(can_run, PEERS))}
    methods = list(dict.fromkeys(name for spec in specs for name in groups.get(spec, [spec])))
    for method in methods:
        solver_for(method)  # fail now, and not in every row
        if not can_run(method):
            raise UsageError(f"{method} runs only with --backends {PEERS[method].library}")
    return methods
