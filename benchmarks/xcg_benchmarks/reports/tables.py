"""The tables that the commands print, as Markdown."""

import math
import operator
import re
from collections.abc import Callable, Sequence

from xcg_benchmarks.results.costs import Costs, backend_label, geometric_mean
from xcg_benchmarks.results.rows import Row

Table = list[Sequence[object]]  # the first line is the header
LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}"}
)


def cell(value: object) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    return str(value)


def markdown(table: Table) -> str:
    lines = [[cell(value) for value in line] for line in table]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def with_formulas(text: str, formulas: Sequence[str], as_text: Callable[[str], str]) -> str:
    """These formulas stay as they are, and all else is made safe."""
    parts = re.split(f"({'|'.join(map(re.escape, formulas))})", text) if formulas else [text]
    return "".join(part if k % 2 else as_text(part) for k, part in enumerate(parts))


def latex_cell(value: object, formulas: Sequence[str] = ()) -> str:
    return with_formulas(cell(value), formulas, lambda text: text.translate(LATEX))


def latex(table: Table, formulas: Sequence[str] = ()) -> str:
    """A tabular that needs no package."""
    header, *lines = (" & ".join(latex_cell(v, formulas) for v in line) + r" \\" for line in table)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", header, r"\hline", *lines, r"\hline", r"\end{tabular}"])


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.1f}%"


def outside_share(row: Row) -> float | None:
    """The share of the time that was not spent in the objective."""
    if row.objective_seconds is None or not row.seconds:
        return None
    # Timed apart, a cheap objective can seem to take longer than the whole compiled solve.
    return 1 - row.objective_seconds / row.seconds if row.objective_seconds <= row.seconds else None


def each_run(rows: list[Row]) -> Table:
    header = "problem", "n", "method", "backend", "solved", "iterations", "evaluations", "seconds"
    extra = [
        name
        for name in ("compile_seconds", "peak_vectors", "outside_box", "sweeps")
        if any(getattr(row, name) for row in rows)
    ]
    return [(*header, *extra)] + [
        (
            *(row.problem, row.n, row.method, backend_label(row)),
            "yes" if row.solved else f"no: {row.status}",
            *(row.iterations, row.evaluations, row.seconds),
            *(getattr(row, name) for name in extra),
        )
        for row in rows
    ]


def standings(costs: Costs) -> Table:
    totals, first = costs.totals(), costs.solvers[0]
    table: Table = [
        ("method", f"solved of {len(costs.rows)}", "false successes", f"total {costs.by}",
         f"{first} / this, total", f"{first} / this, geometric mean")
    ]  # fmt: skip
    for k, solver in enumerate(costs.solvers):
        rows = [line[k] for line in costs.rows]
        solved = sum(row.solved for row in rows)
        false = sum(row.claimed and not row.solved for row in rows)
        share = percent(totals[0] / totals[k] if totals[k] > 0 and totals[0] >= 0 else None)
        table.append((solver, solved, false, float(totals[k]), share, costs.mean_ratio(0, k)))
    return table


def what_totals_cover(costs: Costs) -> str:
    solvers, instances = costs.coverage
    if not solvers.any():
        return "No method solves any run, so there are no totals."
    without = [name for name, has in zip(costs.solvers, solvers, strict=True) if not has]
    who = f"all but {', '.join(without)} solve" if without else "every method solves"
    return (
        f"Totals are over the {instances.sum()} of {len(instances)} runs that {who}. "
        "A geometric mean is over the runs that both methods solve. "
        f"Each ratio is the cost of {costs.solvers[0]} over that of the method on the line."
    )


def duels(costs: Costs) -> Table:
    return [(f"{costs.solvers[0]} by {costs.by}, against", "wins", "ties", "losses")] + [
        (
            solver,
            *(
                f"{count} ({percent(count / len(costs.rows))})"
                for count in costs.wins_ties_losses(0, k)
            ),
        )
        for k, solver in enumerate(costs.solvers)
        if k > 0
    ]


def against_the_best(costs: Costs) -> Table:
    """For each problem, the first solver beside whichever other one did best on it."""
    first = costs.solvers[0]
    table: Table = [
        ("problem", "n", first, "best rival", costs.by, "gain", "outside the objective")
    ]
    gains = []
    for line, values in zip(costs.rows, costs.values, strict=True):
        rival = 1 + int(values[1:].argmin())
        own, best = float(values[0]), float(values[rival])
        comparable = 0 < own < math.inf and 0 < best < math.inf
        gains += [best / own] if comparable else []
        table.append(
            (
                *(line[0].problem, line[0].n, own),
                *((costs.solvers[rival], best) if best < math.inf else ("none solves it", None)),
                best / own if comparable else None,
                percent(outside_share(line[0])),
            )
        )
    return [*table, ("geometric mean", "", "", "", "", geometric_mean(gains), "")]


def left_out(costs: Costs) -> str:
    row = costs.left_out[0]
    return (
        f"Left out: {len(costs.left_out)} runs that not all have, "
        f"such as {row.problem}, n = {row.n}, by {row.method}."
    )


def unlike_settings(costs: Costs) -> list[str]:
    """A line for each setting in which the methods differ, as far as their rows record it."""
    lines = []
    for name, example in (("line_search", "strong-wolfe"), ("restart", "never")):
        users: dict[str, dict[str, None]] = {}
        for solver, rows in zip(costs.solvers, zip(*costs.rows, strict=True), strict=True):
            for value in dict.fromkeys(map(operator.attrgetter(name), rows)):
                users.setdefault(value, {})[solver] = None
        users.pop("", None)
        if len(users) > 1:
            uses = "; ".join(f"{value} for {', '.join(names)}" for value, names in users.items())
            lines.append(
                f"The methods differ in their {name.replace('_', ' ')}: {uses}. "
                f"To make them alike, run bench with --{name.replace('_', '-')} {example}."
            )
    return lines


def summary_tables(costs: Costs, each: bool) -> list[Table]:
    if len(costs.solvers) == 1:
        return [standings(costs)]
    return [standings(costs), duels(costs), *([against_the_best(costs)] if each else [])]


def summary(costs: Costs, each: bool = False) -> str:
    parts = list(map(markdown, summary_tables(costs, each)))
    parts.insert(1, what_totals_cover(costs))
    parts += unlike_settings(costs)
    if costs.left_out:
        parts.append(left_out(costs))
    if costs.by == "time" and not all(row.alone for line in costs.rows for row in line):
        parts.append("These runs shared the machine; time them again with --jobs 1.")
    return "\n\n".join(parts)
