"""Plots. They use matplotlib's objects alone, so need no display."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xcg.running.saving.atomic_write import with_retries
from xcg_benchmarks.errors import UsageError, require
from xcg_benchmarks.reports.tables import with_formulas
from xcg_benchmarks.results.costs import Costs

FORMATS = (".png", ".svg", ".pdf", ".eps")
# Okabe and Ito's colours; the dashes and marks tell lines apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MAX_TICKS, LEGEND_LETTERS = 9, 66
GRID = "0.92"  # a grey, since EPS has no transparency
MAX_STEPS = 4000  # that a curve is drawn with
MARKERS = "os^vDxP<>*+"


def check_target(path: Path) -> None:
    """Fail now, and not after the work."""
    if path.suffix.lower() not in FORMATS:
        raise UsageError(f"{path} must end in {', '.join(FORMATS)}")
    require("matplotlib")


def new_figure(width: float = 6, height: float = 4) -> Any:
    return require("matplotlib.figure").Figure((width, height), layout="constrained")


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with require("matplotlib").rc_context(
        {"pdf.fonttype": 42, "ps.fonttype": 42}
    ):  # publishers refuse Type 3
        with_retries(lambda: figure.savefig(path, dpi=150))


def style(index: int) -> dict[str, Any]:
    colour, dashes, marker = (each[index % len(each)] for each in (COLOURS, DASHES, MARKERS))
    return {"color": colour, "linestyle": dashes, "marker": marker, "fillstyle": "none"}


def literal(text: str, formulas: Sequence[str] = ()) -> str:
    """Text that matplotlib does not hide from a legend. Only these formulas are mathematics."""
    for formula in formulas:
        try:
            require("matplotlib.mathtext").MathTextParser("path").parse(formula)
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1]
            raise UsageError(f"the formula {formula} cannot be drawn ({cause}); mend it") from None
    return " " * text.startswith("_") + with_formulas(
        text, formulas, lambda t: t.replace("$", r"\$")
    )


def formulas_in(*labels: str) -> tuple[str, ...]:
    return tuple(found for label in labels for found in re.findall(r"\$[^$]+\$", label))


def profile_figure(
    costs: Costs,
    tau: Any = None,
    log: bool = True,
    black_and_white: bool = False,
    axes: Any = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Any:
    ratios, count = costs.ratios(), len(costs.solvers)
    if tau is None:
        finite = ratios[np.isfinite(ratios)]
        tau = np.unique([1, *finite, max(2.0, 1.15 * finite.max(initial=1))])
    is_own, legend_lines = axes is None, math.ceil(count / _legend_columns(costs.solvers))
    if is_own:
        axes = new_figure(6, 3.9 + 0.22 * legend_lines).subplots()
    for k, solver in enumerate(costs.solvers):
        look = style(k) | ({"color": "black"} if black_and_white else {})
        # Marks are staggered, so that they stay apart where curves coincide.
        along = (np.geomspace if log else np.linspace)(1, tau[-1], 7 * count + 2)[
            1 + k : -1 : count
        ]
        own = tau if len(tau) <= MAX_STEPS else _thinned(ratios[:, k], tau[-1])
        steps = np.unique(np.r_[own, along])
        marks = np.searchsorted(steps, along).tolist()
        shares = costs.profile(k, steps)
        axes.step(
            steps,
            shares,
            where="post",
            label=literal(solver, costs.formulas),
            markevery=marks,
            **look,
        )
    if log:
        axes.set_xscale("log", base=2)
    ticks = _ticks(float(tau[-1]), log)
    axes.set_xticks(ticks, [f"{tick:,.0f}" if tick >= 1000 else f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)
    axes.set(xlim=(1, tau[-1]), ylim=(0, 1.02), ylabel=f"Share of {len(ratios)} runs solved")
    measure = literal(costs.by.replace("cpu-", "CPU "))
    axes.set_xlabel(rf"Within a factor $\tau$ of the best {measure}")
    for name, label in (("xlabel", xlabel), ("ylabel", ylabel)):
        if label is not None:
            axes.set(**{name: literal(label, formulas_in(label))})
    axes.grid(color=GRID)
    if not is_own:  # the room above may be wanted for a title
        corner = axes.legend(loc="lower right", handlelength=3).get_window_extent()
        left, top = axes.transData.inverted().transform((corner.x0, corner.y1))
        if all(costs.profile(k, left) > top + 0.02 for k in range(count)):
            return axes.figure
    look = {"ncols": _legend_columns(costs.solvers), "handlelength": 3, "frameon": False}
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0.1, **look)
    return axes.figure


def _thinned(ratios: Any, last: float) -> Any:
    """The curve with fewer steps, but enough that it looks the same."""
    own = np.sort(ratios[ratios < last])
    return np.r_[1, own[:: 1 + len(own) // MAX_STEPS], own[-1:], last]


def _legend_columns(names: list[str]) -> int:
    """As many as fit above the axes, where the legend covers no curve."""
    return max(1, min(len(names), LEGEND_LETTERS // (max(map(len, names)) + 9)))


def _ticks(last: float, log: bool) -> list[float]:
    """Round numbers from 1 on, and not too many."""
    ladders: list[Iterable[float]] = []
    if log and last >= 4:
        ladders += [
            map(pow, itertools.repeat(base), itertools.count())
            for base in (2, 10, 100, 1e4, 1e8, 1e16, 1e40)
        ]
    for power, digit in itertools.product(range(-4, 300), (1, 2, 5)):
        ladders.append(_multiples(digit * 10.0**power))
    candidates = (
        list(
            itertools.islice(itertools.takewhile(lambda tick: tick <= last, ladder), MAX_TICKS + 1)
        )
        for ladder in ladders
    )
    return next((ticks for ticks in candidates if len(ticks) <= MAX_TICKS), [1.0])


def _multiples(step: float) -> Iterator[float]:
    yield 1.0
    yield from (round(k * step, 4) for k in itertools.count(math.floor(1 / step + 1.5)))


def solve_figure(title: str, history: dict[str, Any], pictures: dict[str, Any]) -> Any:
    """Convergence, after any pictures of x."""
    figure = new_figure(*((5 + 5 * len(pictures), 4.6) if pictures else (9, 3.6)))
    figure.suptitle(literal(title))
    panels = figure.subplots(1, len(pictures) + (1 if pictures else 2))
    for axes, (name, picture) in zip(panels, pictures.items(), strict=False):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set_title(name)
        axes.set_axis_off()
    f = np.asarray(history["fun"], float)
    curves = {
        "Gradient norm": history["gradient_norm"],
        r"$f - f_\mathrm{best}$": f - np.fmin.reduce(f),
    }
    for axes, (name, values) in zip(panels[len(pictures) :], curves.items(), strict=False):
        is_shown = (values > 0) & (values < math.inf)  # a log axis has no place for the rest
        shown = np.where(is_shown, values, np.nan) if is_shown.any() else values
        axes.plot(shown, **style(0) | {"marker": "o" if is_shown.sum() < 3 else None})
        axes.set(xlabel="Iteration", ylabel=name, yscale="log" if is_shown.any() else "linear")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(color=GRID)
    return figure
