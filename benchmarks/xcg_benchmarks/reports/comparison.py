"""The comparison of backends as one self-contained HTML page."""

import base64
import html
import io
from collections.abc import Callable
from typing import Any

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.reports import figures, size_figures, speed_ups, verdict
from xcg_benchmarks.reports.loading import differences_in_code
from xcg_benchmarks.reports.size_figures import Panel
from xcg_benchmarks.reports.sizes import at_asked_size
from xcg_benchmarks.reports.tables import Table, cell, left_out, outside_share, percent
from xcg_benchmarks.reports.verdict import spread
from xcg_benchmarks.results.costs import costs_by, place_labeller, unlike_goals
from xcg_benchmarks.results.rows import Row
from xcg_problems.batches import BATCHES

AGREEMENT = {"float64": 1e-5, "float32": 1e-2}  # relative, in f and in |x|
RUN_COLUMNS = (
    "Problem", "n", "Precision", "Method", "Backend", "Outcome", "Evaluations", "Seconds", "Spread",
    "CPU seconds",
    "Compile seconds", "Peak MB", "In objective", "In solver", "Speed-up", "Agrees", "Sweeps",
)  # fmt: skip
BRIEF_COLUMNS = ("Problem", "n", "Precision", "Method", "Backend", "Outcome", "Seconds", "Speed-up")
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
table { font-size: 13px; border-collapse: collapse; margin: 1em 0; display: block; overflow: auto }
th, td { border-bottom: 1px solid #ccc; padding: .2em .4em; text-align: left }
img { max-width: 100% }
.answer { font-size: 18px }
.notice { background: #fff3cd; padding: .6em 1em }
"""


def notices(rows: list[Row]) -> list[str]:
    kinds = {row.device_kind for row in rows}
    found = [] if "gpu" in kinds else ["No GPU took part: this compares CPU backends only."]
    if "emulated" in kinds:
        found.append("Rows marked emulated ran on a CPU stand-in. Their times are not a GPU's.")
    if not all(row.alone for row in rows):
        found.append("Some runs shared their machine with others, so their times are rough.")
    if any(row.solved and spread(row) is None for row in rows):
        found.append("Some runs have no repeats on record, so a small lead may be chance.")
    failures = dict.fromkeys(f"On {r.backend}: {r.message}" for r in rows if r.message)
    goals = [text for own in _by_dtype(rows).values() for text in unlike_goals(own)]
    warnings = (f"Beware: {text}." for text in dict.fromkeys([*goals, *differences_in_code(rows)]))
    return [*failures, *found, *warnings]


def megabytes(row: Row) -> float | None:
    size = 4 if row.dtype == "float32" else 8
    return None if row.peak_vectors is None else row.peak_vectors * row.n * size / 1e6


def seconds_each(row: Row) -> float | None:
    return row.seconds / row.evaluations if row.seconds and row.evaluations else None


QUANTITIES: dict[str, Callable[[Row], float | None]] = {
    "Seconds for a solve": lambda row: row.seconds,
    "Seconds for an evaluation": seconds_each,
    "Peak memory, MB": megabytes,
}


def speed_up(row: Row, base: Row | None) -> float | str | None:
    if base is None or not (base.solved and row.solved and base.seconds and row.seconds):
        return None
    return "tie" if row is not base and verdict.are_tied(row, base) else base.seconds / row.seconds


def agreement(row: Row, base: Row | None) -> str:
    if base is None or base is row or not (row.solved and base.solved):
        return "-"
    pairs = (row.f, base.f), (row.x_norm, base.x_norm)
    gaps = [abs(a - b) / max(abs(b), 1) for a, b in pairs if a is not None and b is not None]
    if not gaps:
        return "-"
    return f"{'yes' if max(gaps) <= AGREEMENT.get(row.dtype, 0) else 'NO'} ({max(gaps):.0e})"


class Report:
    def __init__(self, rows: list[Row]) -> None:
        self.rows, self.place = rows, place_labeller(rows)
        self._places = list(dict.fromkeys(map(self.place, rows)))
        self.base = self.place(next((row for row in rows if row.backend == "numpy"), rows[0]))
        self._singles = [at_asked_size(row) for row in rows if row.problem not in BATCHES]
        self._batches = [at_asked_size(row) for row in rows if row.problem in BATCHES]

    def answer(self) -> list[str]:
        advice, dtypes = [], list(_by_dtype(self.rows))
        for dtype in dtypes:
            singles, batches = (
                verdict.contests([row for row in rows if row.dtype == dtype], self.place)
                for rows in (self._singles, self._batches)
            )
            said = verdict.sentences(singles) if singles or not batches else []
            said += verdict.on_batches(batches)
            advice += [f"In {dtype}: {' '.join(said)}"] if len(dtypes) > 1 else said
        return [*self._on_float32(), *advice, *verdict.failures(self.rows, self.place)]

    def _on_float32(self) -> list[str]:
        rows = [row for row in self._singles if row.device_kind != "emulated"]
        solves, passes = (speed_ups.of_float32(rows, self.place, each) for each in (False, True))
        said = [
            f"On {name} at n = {n:,}, float32 is {ratios[n].best:.2g} times as fast as float64 "
            f"for a solve, and {passes[name][n].best:.2g} times for an evaluation."
            for name, ratios in solves.items()
            for n in [max(ratios)]
        ]
        goals = {row.dtype: row.gtol for row in rows}
        if said and len(set(goals.values())) > 1:
            said.append(
                f"A solve in float32 stops sooner, at gtol = {goals['float32']:g} "
                f"in place of {goals['float64']:g}."
            )
        return [" ".join(said)] if said else []

    def html(self) -> str:
        body = [
            "<h1>xcg: backends compared</h1>",
            *self._speed_ups(),
            *(f'<p class="answer">{html.escape(text)}</p>' for text in self.answer()),
            *(f'<p class="notice">{html.escape(text)}</p>' for text in notices(self.rows)),
            *self._precisions(),
            *self._shares(),
            "<h2>Which backend is fastest</h2>",
            _text(
                "A time is that of a plain call of xcg.minimize, with x0 on that backend. A lead "
                f"within the spread of the repeats, or under {verdict.NOISE:.0%}, is a tie; for a "
                f"first solve, under {verdict.NOISE_OF_ONE:.0%}. Compiling is all that the first "
                "solve in a new process takes beyond a later one."
            ),
            _table(self._verdicts()),
            "<h2>Time and memory by size</h2>",
            _text(
                "Times leave out compilation. The time for an evaluation includes the solver's own "
                "work. Peak memory is what a solve needs beyond one evaluation of the objective."
            ),
            *self._scaling(),
            "<h2>Time profiles</h2>",
            *self._profiles(),
            "<h2>When, how and where it ran</h2>",
            _table(self._origin()),
            _table(self._hardware()),
            "<h2>Every run</h2>",
            _text(
                f"Speed-up and agreement are against {self.base}. Agreement is the larger relative "
                "difference in f and in the length of x. Times are the best of the repeats, "
                "without compilation; the spread is how much longer the slowest took. "
                "The objective's time is that of one "
                "evaluation, timed apart, times their number."
            ),
            _table(self.runs()),
        ]
        head = f'<meta charset="utf-8"><title>xcg compare</title><style>{STYLE}</style>'
        return (
            f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n'
            + "\n".join(body)
            + "\n</body></html>\n"
        )

    def _groups(self) -> list[tuple[str, str, list[Row]]]:
        """The name, the unit of size and the rows of each kind of problem."""
        return [("Single problems", "n", self._singles), ("Batches", "members", self._batches)]

    def _panels(self, quantity: str, curves_of: Callable[[list[Row]], Any]) -> list[Panel]:
        panels = (
            Panel(f"{name}, {dtype}", unit, quantity, curves_of(own))
            for name, unit, rows in self._groups()
            for dtype, own in _by_dtype(rows).items()
        )
        return [panel for panel in panels if panel.curves]

    def _speed_ups(self) -> list[str]:
        title = f"Speed-up over {self.base}"
        panels = self._panels(title, lambda r: speed_ups.over_backend(r, self.place, self.base))
        caption = (
            "Above 1, the backend is the faster. A point is the geometric mean over the problems "
            "of that size, without compilation. Its bar shows the spread of the repeats."
        )
        return self._plot(size_figures.ratio_figure, panels, title, caption)

    def _precisions(self) -> list[str]:
        panels = [
            Panel(f"{name}, {what}", unit, "Speed-up of float32", curves)
            for name, unit, rows in self._groups()
            for each, what in ((False, "a solve"), (True, "an evaluation"))
            if (curves := speed_ups.of_float32(rows, self.place, each))
        ]
        caption = "Above 1, float32 is the faster. Only problems that both solved are counted."
        return self._plot(size_figures.ratio_figure, panels, "float32 against float64", caption)

    def _shares(self) -> list[str]:
        panels = self._panels("Time, %", lambda rows: speed_ups.objective_shares(rows, self.place))
        caption = (
            "The objective's share is in colour, and the solver's is in grey. "
            "A bar is the mean over the problems of that size."
        )
        if missing := [
            f"{name} at {unit} = {n:,}"
            for _, unit, rows in self._groups()
            for own in _by_dtype(rows).values()
            for name, n in speed_ups.without_share(own, self.place)
        ]:
            caption += (
                f" There is no bar for {', '.join(dict.fromkeys(missing))}. Timed apart, the "
                "objective took longer there than the whole solve, so its share is not known."
            )
        title = "Time in the objective and in the solver"
        return self._plot(size_figures.share_figure, panels, title, caption)

    def _plot(self, draw: Any, panels: list[Panel], title: str, caption: str) -> list[str]:
        if not panels:
            return []
        heading = f"<h2>{html.escape(title)}</h2>"
        return [heading, _image(draw(panels, self._places), title), _text(caption)]

    def _hardware(self) -> Table:
        known = {
            self.place(row): row for row in sorted(self.rows, key=lambda row: bool(row.device))
        }
        return [
            ("Backend", "Machine", "Device", "Host CPU", "Versions"),
            *(
                (name, row.machine, row.device, row.cpu, row.versions)
                for name, row in known.items()
            ),
        ]

    def _profiles(self) -> list[str]:
        try:
            costs = [
                costs_by(self.rows, by, self.place, lambda row: (row.instance(), row.method))
                for by in ("time", "cpu-time")
            ]
        except UsageError as error:
            return [_text(f"No profile: {error}.")]
        images = [_image(figures.profile_figure(each), f"Profile by {each.by}") for each in costs]
        return images + ([_text(left_out(costs[0]))] if costs[0].left_out else [])

    def _verdicts(self) -> Table:
        table: Table = [
            ("Problem", "Size", "For one solve", "For many", "Solves to repay compiling")
        ]
        for _, unit, group in self._groups():
            for dtype, rows in _by_dtype(group).items():
                names = list(dict.fromkeys(row.problem for row in rows))
                for name in ["all"] * (len(names) > 1) + names:
                    own = [row for row in rows if name in ("all", row.problem)]
                    label = f"{name}, {dtype}" + ", by members" * (unit == "members")
                    table += verdict.table(verdict.contests(own, self.place), label)
        return table

    def _origin(self) -> Table:
        commands: dict[tuple[str, str], list[str]] = {}
        for row in self.rows:
            commands.setdefault((row.machine, row.command), []).append(row.date)
        header: Table = [("Machine", "Date", "Command")]
        return header + [
            (machine, max(dates) or "not recorded", command or "not recorded")
            for (machine, command), dates in commands.items()
        ]

    def _scaling(self) -> list[str]:
        plots: dict[str, dict[str, dict[str, dict[int, float]]]] = {}
        for row in self.rows:
            size = at_asked_size(row).n if row.problem in BATCHES else row.n
            for quantity, value_of in QUANTITIES.items():
                if row.solved and (value := value_of(row) or 0) > 0:
                    curves = plots.setdefault(_title(row), {}).setdefault(quantity, {})
                    curves.setdefault(self.place(row), {})[size] = value
        parts = []
        for title, by_quantity in plots.items():
            own = [row for row in self.rows if _title(row) == title]
            unit = "members" if own[0].problem in BATCHES else "n"
            panels = [Panel("", unit, *item) for item in by_quantity.items()]
            parts.append(_image(size_figures.scaling_figure(title, panels, self._places), title))
            parts += map(_text, verdict.failures(own, self.place))
        return parts

    def brief_runs(self) -> Table:
        """For a terminal. The precision and the method are left out if all runs share them."""
        columns = [
            column
            for column in zip(*self.runs(), strict=True)
            if column[0] in BRIEF_COLUMNS
            and (column[0] not in ("Precision", "Method") or len(set(column[1:])) > 1)
        ]
        return list(zip(*columns, strict=True))

    def runs(self) -> Table:
        bases = {(r.instance(), r.method): r for r in self.rows if self.place(r) == self.base}
        table: Table = [RUN_COLUMNS]
        for row in sorted(self.rows, key=lambda row: (row.problem, row.method, row.dtype, row.n)):
            base, outside = bases.get((row.instance(), row.method)), outside_share(row)
            table.append(
                (
                    *(row.problem, row.n, row.dtype, row.method, self.place(row)),
                    "solved" if row.solved else row.status,
                    *(row.evaluations, row.seconds, percent(spread(row))),
                    *(row.cpu_seconds, row.compile_seconds, megabytes(row)),
                    percent(None if outside is None else 1 - outside),
                    percent(outside),
                    speed_up(row, base),
                    agreement(row, base),
                    row.sweeps,
                )
            )
        return table


def _by_dtype(rows: list[Row]) -> dict[str, list[Row]]:
    dtypes = dict.fromkeys(row.dtype for row in rows)
    return {dtype: [row for row in rows if row.dtype == dtype] for dtype in dtypes}


def _title(row: Row) -> str:
    return f"{row.problem}, {row.method}, {row.dtype}"


def _text(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _table(table: Table) -> str:
    def line(values: Any, tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell(v))}</{tag}>" for v in values) + "</tr>"

    return "\n".join(
        ["<table>", line(table[0], "th"), *(line(v, "td") for v in table[1:]), "</table>"]
    )


def _image(figure: Any, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(picture.getvalue()).decode()
    source = f"data:image/svg+xml;base64,{encoded}"
    return f'<img alt="{html.escape(description)}" src="{source}">'
