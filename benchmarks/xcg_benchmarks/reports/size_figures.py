"""The plots of `xcg compare`, each against the size of the problem."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.figures import GRID, literal, new_figure, style

TICK_GAP = 1 / 6  # of the axis, that a label needs
SOLVER_GREY = "0.85"


class Panel(NamedTuple):
    title: str
    unit: str  # of size
    quantity: str
    curves: dict[str, dict[int, Any]]  # by backend, and then by size


def ratio_figure(panels: list[Panel], places: list[str]) -> Any:
    """Each point is a `Ratio`, whose spread is drawn as a bar."""
    figure, grid = _grid(panels, columns=2)
    for axes, panel in zip(grid, panels, strict=True):
        for place, ratios in panel.curves.items():
            best, least, most = np.transpose(list(ratios.values()))
            bars = np.maximum([best - least, most - best], 0)
            axes.errorbar(list(ratios), best, bars, capsize=3, **style(places.index(place)))
        axes.axhline(1, color="0.5", linewidth=0.8)
        _log_axes(axes, panel)
    return _with_legend(figure, panels, places)


def scaling_figure(title: str, panels: list[Panel], places: list[str]) -> Any:
    figure, grid = _grid(panels, columns=3)
    figure.suptitle(literal(title))
    for axes, panel in zip(grid, panels, strict=True):
        for place, values in panel.curves.items():
            axes.plot(*zip(*sorted(values.items()), strict=True), **style(places.index(place)))
        _log_axes(axes, panel)
    return _with_legend(figure, panels, places)


def share_figure(panels: list[Panel], places: list[str]) -> Any:
    """A bar for each backend and size: the objective in colour, and the solver in grey above it."""
    figure, grid = _grid(panels, columns=2)
    for axes, panel in zip(grid, panels, strict=True):
        sizes, width = _sizes(panel), 0.8 / len(panel.curves)
        for k, (place, shares) in enumerate(panel.curves.items()):
            at = [sizes.index(n) - 0.4 + (k + 0.5) * width for n in shares]
            axes.bar(at, 100, 0.9 * width, color=SOLVER_GREY)
            heights = [100 * share for share in shares.values()]
            axes.bar(at, heights, 0.9 * width, color=style(places.index(place))["color"])
        ticks = _spaced(range(len(sizes)), len(sizes))
        axes.set_xticks(ticks, [_label(sizes[int(k)]) for k in ticks])
        axes.set_ylim(0, 100)
    return _with_legend(figure, panels, places)


def _grid(panels: list[Panel], columns: int) -> tuple[Any, list[Any]]:
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(11, 0.5 + 3.1 * rows)
    grid = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
    for axes, panel in zip(grid, panels, strict=True):
        axes.set(title=literal(panel.title), xlabel=panel.unit, ylabel=literal(panel.quantity))
    return figure, grid


def _log_axes(axes: Any, panel: Panel) -> None:
    """matplotlib's own labels overprint on an axis of a decade or less."""
    axes.set(xscale="log", yscale="log")
    sizes = {math.log(n): n for n in _sizes(panel)}
    ticks = [sizes[at] for at in _spaced(sizes, np.ptp(np.log(axes.get_xlim())))]
    axes.set_xticks(ticks, map(_label, ticks))
    axes.set_xticks([], minor=True)
    low, high = axes.get_ylim()
    if high < 300 * low:  # the axis reaches to a round number on each side, or it might show none
        decades = range(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 1)
        rounds = np.array([digit * 10.0**power for power in decades for digit in (1, 2, 5)])
        low, high = rounds[rounds < low].max(), rounds[rounds > high].min()
        axes.set(ylim=(low, high), yticks=rounds[(low <= rounds) & (rounds <= high)])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_yticks([], minor=True)
    axes.grid(color=GRID)


def _sizes(panel: Panel) -> list[int]:
    return sorted({n for curve in panel.curves.values() for n in curve})


def _spaced(positions: Iterable[float], span: float) -> list[float]:
    kept: list[float] = []
    for at in positions:
        if not kept or at - kept[-1] >= TICK_GAP * span:
            kept.append(at)
    return kept


def _label(size: int) -> str:
    return f"{size:,}" if size < 10_000 else f"{size:.2e}".replace(".00", "").replace("+0", "")


def _with_legend(figure: Any, panels: list[Panel], places: list[str]) -> Any:
    shown = [place for place in places if any(place in panel.curves for panel in panels)]
    lines = [require("matplotlib.lines").Line2D([], [], **style(places.index(p))) for p in shown]
    columns = max(1, 110 // (max(map(len, shown)) + 8))
    figure.legend(
        lines, map(literal, shown), loc="outside lower center", ncols=columns, frameon=False
    )
    return figure
