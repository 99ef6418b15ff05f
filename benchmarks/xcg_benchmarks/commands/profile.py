"""Draw a performance profile from any table of costs, and print totals, wins, ties and losses."""

import argparse
import itertools
from pathlib import Path

from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.commands.saving import check_writable, write_text
from xcg_benchmarks.errors import UsageError, note
from xcg_benchmarks.reports import figures, main_table, tables
from xcg_benchmarks.reports.profiles import profile_of
from xcg_benchmarks.results.costs import MEASURES
from xcg_benchmarks.typed.finding import MAX_TYPED_MEGABYTES
from xcg_benchmarks.typed.hints import COLUMN_ROLES, LINE_ROLES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "results",
        nargs="+",
        type=Path,
        help=f"CSV, aligned text, Markdown, LaTeX or .xlsx; {MAX_TYPED_MEGABYTES} MB at most",
    )
    add("--by", help=f"{', '.join(MEASURES)} or a heading such as NOI; several between commas")
    add("--methods", nargs="+", help="only these, in this order; the first is set against the rest")
    add("--labels", nargs="+", help="a name for each method, in order; $...$ is a formula")
    add("--xlabel", help="for the axis of tau")
    add("--ylabel", help="for the other axis")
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
    add("--out", type=Path, metavar="FILE", help="PNG, SVG, PDF or EPS (default: RESULTS-BY.png)")
    add("--curves", type=Path, metavar="FILE", help="also write the curves as CSV")
    add("--latex", type=Path, metavar="FILE", help="also write the tables as LaTeX")
    add(
        "--table", type=Path, metavar="FILE", help="also write every run's costs: .tex, .md or .csv"
    )

    add = parser.add_argument_group("where a table is misread").add_argument
    for name, roles, what in (("columns", COLUMN_ROLES, "HEADING"), ("lines", LINE_ROLES, "NAME")):
        text = f"a role is {', '.join(roles[:-1])} or {roles[-1]}"
        add(f"--{name}", nargs="+", type=_pair, default=[], metavar=f"{what}=ROLE", help=text)
    add("--headings", nargs="+", help="one for each column, if the table has none")
    add("--measures", nargs="+", help="your words for measures, in the order that a cell has them")
    add("--failures", nargs="+", help="more cells that stand for a failure, such as 10000")
    add("--decimal-mark", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--sheet", help="which of several tables in a file, by name or number")


def _pair(text: str) -> tuple[str, str]:
    name, equals, role = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write {text!r} with its role, as in {text}=ignore")
    return name, role


def run(options: argparse.Namespace) -> int:
    options.results = shared.expanded(options.results)
    chosen = "methods", "labels", "problems", "min_n", "max_n", "ties", "tau_max"
    hints = "headings", "measures", "failures", "decimal_mark", "sheet"
    settings = {name: getattr(options, name) for name in (*chosen, *hints)}
    settings |= {"columns": dict(options.columns), "lines": dict(options.lines)}
    measures = list(dict.fromkeys(filter(None, map(str.strip, (options.by or "").split(",")))))
    profiles = [
        profile_of(options.results, by=by, log=options.scale == "log", **settings)
        for by in measures or [None]  # type: ignore[list-item]
    ]
    targets = [_targets(options, profile.costs.by, len(profiles) > 1) for profile in profiles]
    _check_targets(options, targets)
    look = {name: getattr(options, name) for name in ("black_and_white", "xlabel", "ylabel")}
    for profile, (figure, curves) in zip(profiles, targets, strict=True):
        if profile.reading:
            print(
                f"{profile.reading}\n  If that is wrong, see the flags in `xcg profile --help`.\n"
            )
        print(tables.summary(profile.costs, options.each))
        figures.save(profile.plot(**look), figure)
        if curves:
            profile.to_csv(curves)
        print(f"\nThe profile is in {figure}" + "\n" * (profile is not profiles[-1]))
    if options.latex:
        text = "\n".join(profile.to_latex(options.each) for profile in profiles)
        write_text(options.latex, text)
    if options.table:
        text = main_table.text_of([profile.costs for profile in profiles], options.table.suffix)
        write_text(options.table, text)
        print(f"The table is in {options.table}")
    for warning in dict.fromkeys(text for profile in profiles for text in profile.warnings):
        note(f"warning: {warning}")
    return 0


def _targets(
    options: argparse.Namespace, by: str, is_one_of_many: bool
) -> tuple[Path, Path | None]:
    """For one measure's figure and curves."""

    def named(path: Path) -> Path:
        return path.with_stem(f"{path.stem}-{by.replace('/', '-')}")

    if is_one_of_many or not options.out:
        figure = named(options.out or options.results[0].with_suffix(".png"))
    else:
        figure = options.out
    return figure, named(options.curves) if options.curves and is_one_of_many else options.curves


def _check_targets(options: argparse.Namespace, targets: list[tuple[Path, Path | None]]) -> None:
    figures.check_target(targets[0][0])
    if options.table:
        main_table.check_target(options.table)
    paths = list(filter(None, (*itertools.chain(*targets), options.latex, options.table)))
    for target in paths:
        if target.exists() and any(map(target.samefile, options.results)):
            raise UsageError(f"{target} is one of the tables; write to another file")
        if paths.count(target) > 1:
            raise UsageError(f"{target} would be written twice; give each output its own file")
        check_writable(target)
