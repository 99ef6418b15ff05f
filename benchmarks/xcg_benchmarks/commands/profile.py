"""Draw a performance profile from results, and print the win/tie/loss and totals tables."""

import argparse
from pathlib import Path

from xcg_benchmarks import figures, tables
from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.profiles import MEASURES, costs_of
from xcg_benchmarks.reading import read_rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", nargs="+", type=Path, help="CSV files from xcg bench")
    add("--by", choices=MEASURES, default="evaluations")
    add("--methods", nargs="+", help="only these; the first is compared with the others")
    add("--each", action="store_true", help="also a line for each problem, against the best rival")
    add("--out", type=Path, metavar="FILE", help="PNG, SVG or PDF (default: RESULTS-BY.png)")


def run(options: argparse.Namespace) -> int:
    rows = [row for path in options.results for row in read_rows(path)]
    first = options.results[0]
    out = options.out or first.with_name(f"{first.stem}-{options.by}.png")
    figures.check_target(out)
    present = list(dict.fromkeys(row.method for row in rows))
    if absent := [method for method in options.methods or () if method not in present]:
        raise UsageError(f"the results have no {absent[0]}; they have {', '.join(present)}")
    chosen = [row for method in options.methods or present for row in rows if row.method == method]
    costs = costs_of(chosen, options.by)
    print(tables.summary(costs, options.each))
    figures.save(figures.profile_figure(costs), out)
    print(f"\nThe profile is in {out}")
    return 0
