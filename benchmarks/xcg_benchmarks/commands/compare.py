"""Time the same solves on every backend and device, and write an HTML report."""

import argparse
from dataclasses import replace
from pathlib import Path

from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.commands.saving import check_writable, write_text
from xcg_benchmarks.errors import UsageError, require
from xcg_benchmarks.reports import comparison, tables
from xcg_benchmarks.reports.sizes import SIZES
from xcg_benchmarks.results.reading import read_rows
from xcg_benchmarks.results.rows import Row, current
from xcg_benchmarks.results.writing import ResultsFile
from xcg_benchmarks.running import cases, platforms
from xcg_benchmarks.running.jobs import Job
from xcg_benchmarks.running.method_specs import parse_method
from xcg_benchmarks.running.runner import in_own_process, require_backends, sweep
from xcg_benchmarks.running.vector_files import is_file_name
from xcg_problems.batches import BATCHES
from xcg_problems.catalogue import CATALOGUE

PROBLEMS = ["ext_himmelblau", "gen_tridiagonal1", "ext_psc1", "minimal_surface", "groundwater"]
BATCH, MEMBERS = "batch_decays", [10**power for power in range(1, 6)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--problems", nargs="+", help="names, or model.py:objective")
    add("--n", nargs="+", type=shared.COUNT, help="sizes (default: 100 to 1e6)")
    add(
        "--members",
        nargs="+",
        type=shared.COUNT,
        help="sizes of a batch of fits (default: 10 to 1e5)",
    )
    add("--methods", nargs="+", default=["auto"], help="as in `xcg solve`")
    shared.add_line_search(parser)
    add("--backends", nargs="+", choices=platforms.NAMES, help="default: all that work")
    add("--dtype", nargs="+", choices=(*shared.DTYPES, "both"), default=["float64"])
    shared.add_own_objective(parser)
    shared.add_goal(parser, maxiter=30_000)
    add("--repeats", type=shared.REPEATS, default=3, help="time each run as the best of this many")
    add("--out", type=Path, default=Path("compare.csv"), metavar="FILE", help="the CSV")
    add("--report", type=Path, metavar="FILE", help="the HTML (default: beside the CSV)")
    add("--merge", nargs="+", type=Path, metavar="CSV", help="run nothing; report on these files")
    shared.add_sweep(parser, timeout=600)


def run(options: argparse.Namespace) -> int:
    require("matplotlib")
    page = options.report or options.out.with_suffix(".html")
    if page.suffix.lower() not in (".html", ".htm") or page == options.out:
        raise UsageError(f"the report {page} must be an .html file, apart from the CSV")
    check_writable(page)
    rows = _merged(shared.expanded(options.merge)) if options.merge else _measured(options)
    summary = comparison.Report(rows)
    write_text(page, summary.html())
    print(
        tables.markdown(summary.brief_runs()),
        *comparison.notices(rows),
        *summary.answer(),
        sep="\n\n",
    )
    print(f"\nThe report is in {page}")
    return 0 if options.merge else shared.exit_code(rows, any_error_fails=True)


def _merged(paths: list[Path]) -> list[Row]:
    """Files that use one machine name for different runs are told apart by their own names."""
    merged: dict[object, Row] = {}
    for path in paths:
        rows = current(read_rows(path))
        if any(merged.get(row.key(), row) != row for row in rows):
            rows = [replace(row, machine=f"{row.machine} ({path})") for row in rows]
        merged |= {row.key(): row for row in rows}
    return list(merged.values())


def _measured(options: argparse.Namespace) -> list[Row]:
    methods = shared.with_searches(options.methods, options)
    for method in methods:
        parse_method(method)
    members = options.members or []
    if not options.problems:
        options.problems, most = PROBLEMS, max(options.n or SIZES) // BATCHES[BATCH].size
        members = members or [count for count in MEMBERS if count <= most]
    batches = [cases.Case(BATCH, count * BATCHES[BATCH].size) for count in dict.fromkeys(members)]
    chosen = [
        case
        if options.x0 or not _starts_constant(case)
        else replace(case, perturbation=cases.SHAKE)
        for case in shared.named_cases(
            options, options.n or (None if is_file_name(options.x0 or "") else SIZES)
        )
    ]
    require_backends(options.backends or [])
    dtypes = shared.DTYPES if "both" in options.dtype else options.dtype
    goals = {dtype: shared.goal_from(options, dtype) for dtype in dtypes}
    command = shared.command_of(options)
    how = {"repeats": options.repeats, "memory": True, "command": command, "as_written": True}
    jobs = [
        Job(case, method, backend, dtype, goal, options.machine, **how)
        for backend in dict.fromkeys(options.backends or _working_backends())
        for dtype, goal in goals.items()
        for case in [*shared.with_bounds(chosen, options), *batches]
        for method in methods
    ]
    return sweep(jobs, ResultsFile(options.out, options.overwrite), options.timeout)


def _starts_constant(case: cases.Case) -> bool:
    """True of the test functions, but not of the applications or of the user's own."""
    return case.problem in CATALOGUE and not CATALOGUE[case.problem].is_application


def _working_backends() -> list[str]:
    problems = {name: in_own_process(name, platforms.problem_with) for name in platforms.DISTINCT}
    for name, problem in problems.items():
        if problem:
            print(f"Skipping {name}: {problem}")
    return [name for name, problem in problems.items() if not problem]
