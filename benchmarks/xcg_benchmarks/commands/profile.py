"""Draw a performance profile from any table of costs, and print totals, wins, ties and losses."""

import argparse
from pathlib import Path

from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.commands.saving import check_writable
from xcg_benchmarks.errors import UsageError, note
from xcg_benchmarks.reports import figures, tables
from xcg_benchmarks.reports.profiles import profile_of
from xcg_benchmarks.results.costs import MEASURES
from xcg_benchmarks.results.text import MOST_MEGABYTES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "results",
        nargs="+",
        type=Path,
        help=f"CSV files, xcg's or typed; {MOST_MEGABYTES} MB at most",
    )
    add("--by", help=f"{', '.join(MEASURES)} or a column of yours (default: evaluations)")
    add("--methods", nargs="+", help="only these, in this order; the first is set against the rest")
    add("--labels", nargs="+", help="a name for each method, in order")
    add("--problems", nargs="+", help="only these; * stands for any letters")
    add("--min-n", type=shared.COUNT, help="leave out smaller problems")
    add("--max-n", type=shared.COUNT, help="leave out larger problems")
    add(
        "--ties",
        type=shared.number(0),
        default=0.0,
        help="costs within this share of each other tie",
    )
    add("--tau-max", type=shared.number(1), help="where the axis of tau ends")
    add("--scale", choices=("log", "linear"), default="log", help="of that axis")
    add("--black-and-white", action="store_true", help="draw without colour")
    add("--each", action="store_true", help="also a line for each problem, against the best rival")
    add("--out", type=Path, metavar="FILE", help="PNG, SVG or PDF (default: RESULTS-BY.png)")
    add("--curves", type=Path, metavar="FILE", help="also write the curves as CSV")
    add("--latex", type=Path, metavar="FILE", help="also write the tables as LaTeX")


def run(options: argparse.Namespace) -> int:
    chosen = "by", "methods", "labels", "problems", "min_n", "max_n", "ties", "tau_max"
    settings = {name: getattr(options, name) for name in chosen}
    profile = profile_of(options.results, log=options.scale == "log", **settings)
    first = options.results[0]
    out = options.out or first.with_name(f"{first.stem}-{profile.costs.by.replace('/', '-')}.png")
    figures.check_target(out)
    for target in filter(None, (out, options.curves, options.latex)):
        if target.exists() and any(map(target.samefile, options.results)):
            raise UsageError(f"{target} is one of the tables; write to another file")
        check_writable(target)
    print(tables.summary(profile.costs, options.each))
    figures.save(profile.plot(black_and_white=options.black_and_white), out)
    if options.curves:
        profile.to_csv(options.curves)
    if options.latex:
        options.latex.write_text(profile.to_latex(options.each), encoding="utf-8")
    for warning in profile.warnings:
        note(f"warning: {warning}")
    print(f"\nThe profile is in {out}")
    return 0
