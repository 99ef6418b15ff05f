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
from xcg_benchmarks.typed.hints import COLUMN_ROLES, LINE_ROLES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "results",
        nargs="+",
        type=Path,
        help=f"CSV, aligned text, Markdown, LaTeX or .xlsx; {MOST_MEGABYTES} MB at most",
    )
    add("--by", help=f"{', '.join(MEASURES)} or a heading such as NOI (default: evaluations)")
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

    add = parser.add_argument_group("where a table is misread").add_argument
    for name, roles, what in (("columns", COLUMN_ROLES, "HEADING"), ("lines", LINE_ROLES, "NAME")):
        text = f"a role is {', '.join(roles[:-1])} or {roles[-1]}"
        add(f"--{name}", nargs="+", type=_pair, default=[], metavar=f"{what}=ROLE", help=text)
    add("--measures", nargs="+", help="your words for measures, in the order that a cell has them")
    add("--failures", nargs="+", help="more cells that stand for a failure, such as 10000")
    add("--decimal-mark", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--sheet", help="which of several tables in a workbook or a LaTeX file, by name or number")


def _pair(text: str) -> tuple[str, str]:
    name, equals, role = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write {text!r} with its role, as in {text}=ignore")
    return name, role


def run(options: argparse.Namespace) -> int:
    chosen = "by", "methods", "labels", "problems", "min_n", "max_n", "ties", "tau_max"
    hints = "measures", "failures", "decimal_mark", "sheet"
    settings = {name: getattr(options, name) for name in (*chosen, *hints)}
    settings |= {"columns": dict(options.columns), "lines": dict(options.lines)}
    profile = profile_of(options.results, log=options.scale == "log", **settings)
    first = options.results[0]
    out = options.out or first.with_name(f"{first.stem}-{profile.costs.by.replace('/', '-')}.png")
    figures.check_target(out)
    for target in filter(None, (out, options.curves, options.latex)):
        if target.exists() and any(map(target.samefile, options.results)):
            raise UsageError(f"{target} is one of the tables; write to another file")
        check_writable(target)
    if profile.reading:
        print(f"{profile.reading}\n  If that is wrong, see the flags in `xcg profile --help`.\n")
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
