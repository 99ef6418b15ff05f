"""The comparison of backends as one self-contained HTML page."""

import base64
import html
import io
import math
from typing import Any

from xcg_benchmarks import figures
from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.profiles import costs_by, place_labeller
from xcg_benchmarks.rows import Row
from xcg_benchmarks.tables import Table, cell, left_out, outside_share, percent

AGREEMENT = {"float64": 1e-5, "float32": 1e-2}  # relative, in f and in |x|
RUN_COLUMNS = (
    "Problem", "n", "Method", "Backend", "Outcome", "Evaluations", "Seconds", "CPU seconds",
    "Compile seconds", "In objective", "In solver", "Speed-up", "Agrees",
)  # fmt: skip
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
table { font-size: 13px; border-collapse: collapse; margin: 1em 0; display: block; overflow: auto }
th, td { border-bottom: 1px solid #ccc; padding: .2em .4em; text-align: left }
img { max-width: 100% }
.notice { background: #fff3cd; padding: .6em 1em }
"""


def notices(rows: list[Row]) -> list[str]:
    kinds = {row.device_kind for row in rows}
    found = [] if "gpu" in kinds else ["No GPU took part: this compares CPU backends only."]
    if "emulated" in kinds:
        found.append("Rows marked emulated ran on a CPU stand-in. Their times are not a GPU's.")
    if not all(row.alone for row in rows):
        found.append("Some runs shared their machine with others, so their times are rough.")
    return found


def crossover(base: dict[int, float], other: dict[int, float]) -> str:
    """Where `other` becomes faster for good, by interpolating the ratio in logarithms."""
    sizes = sorted(base.keys() & other.keys())
    if not sizes:
        return "no size that both solved"
    leads = [math.log(base[n] / other[n]) for n in sizes]
    behind = [k for k, lead in enumerate(leads) if lead <= 0]
    if not behind:
        return "faster at every n measured"
    k = behind[-1]
    if k == len(sizes) - 1:
        return (
            "slower at every n measured" if len(behind) == len(sizes) else "slower at the largest n"
        )
    n = sizes[k] * (sizes[k + 1] / sizes[k]) ** (leads[k] / (leads[k] - leads[k + 1]))
    return f"faster from about n = {float(f'{n:.2g}'):,.0f}"


def speed_up(row: Row, base: Row | None) -> float | None:
    if base is None or not (base.solved and row.solved and base.seconds and row.seconds):
        return None
    return base.seconds / row.seconds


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
        self.base = self.place(rows[0])

    def html(self) -> str:
        body = [
            "<h1>xcg: backends compared</h1>",
            *(f'<p class="notice">{html.escape(text)}</p>' for text in notices(self.rows)),
            "<h2>Hardware</h2>",
            _table(self._hardware()),
            "<h2>Time profiles</h2>",
            *self._profiles(),
            "<h2>Time against n</h2>",
            *self._scaling(),
            "<h2>Every run</h2>",
            _text(
                f"Speed-up and agreement are against {self.base}. Agreement is the larger relative "
                "difference in f and in the length of x. Times are the best of the repeats, "
                "without compilation. Except on NumPy, the objective's time is that of one "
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

    def _scaling(self) -> list[str]:
        panels: dict[str, dict[str, dict[int, float]]] = {}
        for row in self.rows:
            if row.solved and row.seconds:
                curves = panels.setdefault(f"{row.problem}, {row.method}, {row.dtype}", {})
                curves.setdefault(self.place(row), {})[row.n] = row.seconds
        crossovers: Table = [("Problem", "Backend", f"Crossover against {self.base}")]
        for title, curves in panels.items():
            base = curves.get(self.base, {})
            others = [name for name in curves if name != self.base]
            crossovers += [(title, name, crossover(base, curves[name])) for name in others]
        images = [_image(figures.scaling_figure(*panel), panel[0]) for panel in panels.items()]
        return [*images, _table(crossovers)]

    def runs(self) -> Table:
        bases = {(r.instance(), r.method): r for r in self.rows if self.place(r) == self.base}
        table: Table = [RUN_COLUMNS]
        for row in sorted(self.rows, key=lambda row: (row.problem, row.method, row.dtype, row.n)):
            base, outside = bases.get((row.instance(), row.method)), outside_share(row)
            table.append(
                (
                    *(row.problem, row.n, row.method, self.place(row)),
                    "solved" if row.solved else f"{row.status} {row.message}".strip(),
                    *(row.evaluations, row.seconds, row.cpu_seconds, row.compile_seconds),
                    *(percent(None if outside is None else 1 - outside), percent(outside)),
                    speed_up(row, base),
                    agreement(row, base),
                )
            )
        return table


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
    return f'<img width="540" alt="{html.escape(description)}" src="{source}">'
