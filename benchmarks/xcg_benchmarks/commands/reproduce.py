"""Rerun a paper's experiment, and print each claim beside the measurement."""

import argparse
from dataclasses import replace
from pathlib import Path

from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.reports import figures, papers, tables
from xcg_benchmarks.results.costs import costs_of
from xcg_benchmarks.results.writing import ResultsFile
from xcg_benchmarks.running import cases
from xcg_benchmarks.running.jobs import Goal, Job
from xcg_benchmarks.running.runner import sweep


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paper", choices=papers.PAPERS, type=str.lower)
    add("--max-n", type=shared.COUNT, help="leave out larger runs, for a quick look")
    add("--out", type=Path, default=Path("reproductions"), metavar="FOLDER")
    add("--format", choices=[suffix[1:] for suffix in figures.FORMATS], default="png")
    shared.add_sweep(parser, timeout=3600)
    shared.add_jobs(parser)


def run(options: argparse.Namespace) -> int:
    name, paper = options.paper, papers.PAPERS[options.paper]
    targets = {by: options.out / f"{name}-{by}.{options.format}" for by in paper.figures}
    for target in targets.values():
        figures.check_target(target)
    listed = cases.numbered(cases.suite(paper.suite))
    chosen = [case for case in listed if case.n <= (options.max_n or case.n)]
    if not chosen:
        raise UsageError(f"{name} has no run that small; raise --max-n")
    goal = Goal(papers.GTOL, papers.NORM, paper.maxiter)
    specs = [f"{method}:{paper.settings}".rstrip(":") for method in paper.methods]
    jobs = [
        Job(
            case,
            spec,
            "numpy",
            "float64",
            goal,
            options.machine,
            alone=options.jobs == 1,
            command=shared.command_of(options),
        )
        for case in chosen
        for spec in specs
    ]
    results = ResultsFile(options.out / f"{name}.csv", options.overwrite)
    rows = sweep(jobs, results, options.timeout, options.jobs)
    rows = [replace(row, method=row.method.partition(":")[0]) for row in rows]

    print(
        f"{name}: {len(chosen)} of {len(listed)} runs; {paper.settings or 'strong Wolfe'}; "
        f"2-norm {goal.gtol:g} within {goal.maxiter} iterations\n"
    )
    if name == "nn":
        print(tables.markdown(papers.beside_nn_table(rows)), end="\n\n")
    for by, target in targets.items():
        costs = costs_of(rows, by)
        print(tables.summary(costs), end="\n\n")
        figures.save(figures.profile_figure(costs), target)
    measured = [(claim, measure(rows)) for claim, measure in paper.claims]
    print(tables.markdown([("The paper's claim", "Measured"), *measured]))
    print(f"\nResults and figures are in {options.out}")
    return shared.exit_code(rows)
