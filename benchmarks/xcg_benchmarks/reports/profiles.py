"""The performance profiles of Dolan and More (2002), from any table."""

import csv
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xcg_benchmarks.errors import UsageError, note
from xcg_benchmarks.reports import figures, tables
from xcg_benchmarks.reports.loading import Loaded, load
from xcg_benchmarks.results.costs import Costs, costs_of, field_for, unlike_goals
from xcg_benchmarks.results.rows import Row, TypedRow
from xcg_benchmarks.results.writing import safe_cell
from xcg_benchmarks.typed.entries import cost_in
from xcg_benchmarks.typed.hints import Hints
from xcg_benchmarks.typed.reading import Reading


class Curve(NamedTuple):
    """A step function: from `tau[k]` on, `share[k]` of the problems are within tau of the best."""

    tau: Any
    share: Any


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Mapping[str, Curve]):
    """A performance profile, which `profile` makes.

    It maps each method's name to its curve, (tau, share). From `tau[k]` on, the method solves
    `share[k]` of the problems within a factor tau of the best cost. Print it for a summary.

    Examples:
        >>> import xcg_benchmarks
        >>> made = xcg_benchmarks.profile({"a": [10, 30], "b": [20, None]})
        >>> list(made), float(made["b"].share[-1])
        (['a', 'b'], 0.5)
    """

    costs: Costs
    tau: Any
    log: bool
    warnings: list[str]
    _readings: Sequence[Reading] = ()

    @property
    def reading(self) -> str:
        """How each typed table was read: its methods, its measure, and what was left out."""
        return "\n".join(reading.account for reading in self._readings)

    def __getitem__(self, name: str) -> Curve:
        if name not in self.costs.solvers:
            raise KeyError(name)
        return Curve(self.tau, self.costs.profile(self.costs.solvers.index(name), self.tau))

    def __iter__(self) -> Iterator[str]:
        return iter(self.costs.solvers)

    def __len__(self) -> int:
        return len(self.costs.solvers)

    def __repr__(self) -> str:
        return f"{self.reading}\n\n{tables.summary(self.costs)}".lstrip()

    def plot(
        self,
        ax: Any = None,
        *,
        black_and_white: bool = False,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> Any:
        """Draw the curves.

        Args:
            ax: The matplotlib axes to draw on. None makes a new figure.
            black_and_white: Whether to draw without colour.
            xlabel: The label of the axis of tau.
            ylabel: The label of the axis of shares.

        Returns:
            The figure.
        """
        return figures.profile_figure(
            self.costs, self.tau, self.log, black_and_white, ax, xlabel, ylabel
        )

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the curves, with a column for tau and one for each method.

        Args:
            path: The name of the file.
        """
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["tau", *map(safe_cell, self)])
            writer.writerows(
                np.column_stack([self.tau, *(c.share for c in self.values())]).tolist()
            )

    def to_latex(self, each: bool = False) -> str:
        """Make the tables of totals, and of wins, ties and losses.

        Args:
            each: Whether to add a line for every problem.

        Returns:
            The LaTeX source.
        """
        parts = (
            tables.latex(t, self.costs.formulas) for t in tables.summary_tables(self.costs, each)
        )
        return (
            "\n\n".join([f"% {' '.join(tables.what_totals_cover(self.costs).split())}", *parts])
            + "\n"
        )


def profile(
    table: Any,
    *,
    ax: Any = None,
    black_and_white: bool = False,
    xlabel: str | None = None,
    ylabel: str | None = None,
    **options: Any,
) -> Profile:
    """Make the performance profile of Dolan and More (2002) from a table of costs.

    A cost of None, NaN or infinity is a failure. Anything in doubt is a `ValueError` or a warning.

    Args:
        table: A path, several paths, or {method: costs}. The files may come from `xcg bench`, or
            be tables in CSV, aligned text, Markdown, LaTeX or .xlsx. Costs are a list, or a dict by
            problem.
        ax: Matplotlib axes to draw on.
        black_and_white: Whether to draw without colour.
        xlabel: The label of the axis of tau. It may hold formulas between dollar signs.
        ylabel: The label of the axis of shares.
        **options: `by` names the measure. `methods` says which to show and in what order, and
            `labels` names them. `problems`, `min_n` and `max_n` choose the runs. `ties` is the
            relative difference within which costs are equal. `tau_max` and `log` set the axis of
            tau. If a table is misread, correct it with `columns`, `lines`, `headings`, `measures`,
            `failures`, `decimal_mark` and `sheet`.

    Returns:
        A `Profile`.

    Examples:
        >>> import xcg_benchmarks
        >>> xcg_benchmarks.profile({"a": [10, 30], "b": [20, None]})["b"].share.tolist()
        [0.0, 0.5, 0.5]
    """
    made = profile_of(table, **options)
    for reading in made._readings:
        if not reading.is_plain:
            note(reading.account)
    missing = [tables.left_out(made.costs)] if made.costs.left_out else []
    for warning in made.warnings + missing:
        warnings.warn(warning, stacklevel=2)
    if ax is not None:
        made.plot(ax, black_and_white=black_and_white, xlabel=xlabel, ylabel=ylabel)
    return made


def profile_of(
    table: Any,
    *,
    by: str | None = None,
    methods: Sequence[str] | None = None,
    labels: Mapping[str, str] | Sequence[str] | None = None,
    problems: Sequence[str] | None = None,
    min_n: int | None = None,
    max_n: int | None = None,
    ties: float = 0.0,
    tau_max: float | None = None,
    log: bool = True,
    columns: Mapping[str, str] | None = None,
    lines: Mapping[str, str] | None = None,
    headings: Sequence[str] | None = None,
    measures: Sequence[str] | None = None,
    failures: Sequence[str] | None = None,
    decimal_mark: str | None = None,
    sheet: str | int | None = None,
) -> Profile:
    if not 0 <= ties < math.inf:
        raise UsageError(f"ties must be a relative difference, 0 or more, not {ties!r}")
    if tau_max is not None and not 1 < tau_max < math.inf:
        raise UsageError(f"the largest tau must be a number above 1, not {tau_max!r}")
    if hasattr(table, "items"):
        rows, by, found, readings = Loaded(_rows_of(table, by or "cost"), by or "cost", [], [])
    else:
        paths = [table] if isinstance(table, str | os.PathLike) else table
        words = [list(map(str, _listed(names) or ())) for names in (measures, failures, headings)]
        hints = Hints(columns or {}, lines or {}, words[0], words[1], decimal_mark, sheet, words[2])
        rows, by, found, readings = load([Path(path) for path in paths], by, hints)
    rows = _filtered(_of_methods(rows, _listed(methods)), _listed(problems), min_n, max_n)
    costs = replace(costs_of(rows, by), ties=ties)
    names = _labelled(costs.solvers, labels)
    given = labels.values() if isinstance(labels, Mapping) else names * (labels is not None)
    costs = replace(costs, solvers=names, formulas=figures.formulas_in(*map(str, given)))

    ratios = costs.ratios()
    finite = ratios[np.isfinite(ratios)]
    widest = tau_max or max(2.0, 1.15 * finite.max(initial=1))
    tau = np.unique(np.r_[1, finite[finite < widest], widest])
    return Profile(costs, tau, log, found + unlike_goals(rows), readings)


def _listed(names: Iterable[str] | None) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else list(names)


def _rows_of(table: Any, by: str) -> list[Row]:
    """From {method: costs}, the costs in a sequence or by problem."""
    rows, lengths = list[Row](), set()
    for method, costs in table.items():
        if not hasattr(costs, "items"):
            lengths.add(len(costs))
        for problem, value in costs.items() if hasattr(costs, "items") else enumerate(costs, 1):
            try:
                cost = cost_in(
                    f"{method} on problem {problem}", "" if value is None else str(value)
                )
            except ValueError as error:
                raise UsageError(str(error)) from None
            values: dict[str, Any] = {"solved": cost is not None, field_for(by): cost}
            rows.append(TypedRow(problem=str(problem), n=0, method=str(method), **values))
    if len(lengths) > 1:
        raise UsageError(f"the methods have {sorted(lengths)} costs; give None for each failure")
    if not rows:
        raise UsageError("the table is empty; give {method: costs}")
    return rows


def _of_methods(rows: list[Row], methods: list[str] | None) -> list[Row]:
    present: dict[str, list[Row]] = {}
    for row in rows:
        present.setdefault(row.method, []).append(row)
    if absent := [method for method in methods or () if method not in present]:
        raise UsageError(f"the results have no {absent[0]}; they have {', '.join(present)}")
    return [row for method in dict.fromkeys(methods or present) for row in present[method]]


def _filtered(
    rows: list[Row], patterns: list[str] | None, min_n: int | None, max_n: int | None
) -> list[Row]:
    def matches(name: str, pattern: str) -> bool:
        return name == pattern or fnmatchcase(name, pattern)

    names = {row.problem for row in rows}
    for pattern in patterns or ():
        if not any(matches(name, pattern) for name in names):
            raise UsageError(f"no problem is called {pattern}; one is {min(names)}")
    if (min_n or max_n) and not all(row.n for row in rows):
        raise UsageError(
            "the table does not give n for every problem, so it cannot be filtered by n"
        )
    wanted = {name for name in names if not patterns or any(matches(name, p) for p in patterns)}
    kept = [r for r in rows if r.problem in wanted and (min_n or 0) <= r.n <= (max_n or math.inf)]
    if not kept:
        raise UsageError("no problem is left; widen the range of n")
    return kept


def _labelled(solvers: list[str], labels: Mapping[str, str] | Sequence[str] | None) -> list[str]:
    if isinstance(labels, Mapping):
        if unknown := [name for name in labels if name not in solvers]:
            raise UsageError(f"there is no {unknown[0]} to label; there are {', '.join(solvers)}")
        labels = [labels.get(name, name) for name in solvers]
    if labels is not None and not len(labels) == len(set(labels)) == len(solvers):
        raise UsageError(f"give one distinct label for each of {', '.join(solvers)}")
    return solvers if labels is None else list(labels)
