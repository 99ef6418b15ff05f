"""Plots. They use matplotlib's objects alone, so need no display."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from xcg_benchmarks.errors import UsageError, require
from xcg_benchmarks.profiles import Costs

FORMATS = (".png", ".svg", ".pdf")
# Okabe and Ito's colours; with the dashes they also tell lines apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def check_target(path: Path) -> None:
    """Fail now, and not after the work."""
    if path.suffix.lower() not in FORMATS:
        raise UsageError(f"{path} must end in {', '.join(FORMATS)}")
    require("matplotlib")


def new_figure(width: float = 6, height: float = 4) -> Any:
    return require("matplotlib.figure").Figure((width, height), layout="constrained")


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with require("matplotlib").rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3
        figure.savefig(path, dpi=150)


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def literal(text: str) -> str:
    """Text that matplotlib neither reads as mathematics nor hides from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def profile_figure(costs: Costs) -> Any:
    ratios = costs.ratios()
    finite = ratios[np.isfinite(ratios)]
    widest = max(2.0, 1.15 * finite.max(initial=1))
    factors = np.unique([1, *finite, widest])
    columns = math.ceil(len(costs.solvers) / 20)
    crowded = len(costs.solvers) > 7
    figure = new_figure(6 + 1.5 * columns * crowded)
    axes = figure.subplots()
    for k, solver in enumerate(costs.solvers):
        shares = costs.profile(k, factors)
        axes.step(factors, shares, where="post", label=literal(solver), **style(k))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, widest), ylim=(0, 1.02), ylabel=f"Share of {len(ratios)} runs solved")
    axes.set_xlabel(rf"Within a factor $\tau$ of the best {costs.by.replace('cpu-', 'CPU ')}")
    axes.grid(alpha=0.25)
    if crowded:
        figure.legend(loc="outside right upper", ncols=columns, fontsize="small")
    else:
        axes.legend(loc="lower right")
    return figure


def solve_figure(title: str, history: dict[str, Any], pictures: dict[str, Any]) -> Any:
    """Convergence, after any pictures of x."""
    figure = new_figure(*((15, 4.6) if pictures else (9, 3.6)))
    figure.suptitle(literal(title))
    panels = figure.subplots(1, len(pictures) + (1 if pictures else 2))
    for axes, (name, picture) in zip(panels, pictures.items(), strict=False):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set_title(name)
        axes.set_axis_off()
    curves = (("gradient_norm", "Gradient norm"), ("fun", "f"))
    for axes, (column, name) in zip(panels[len(pictures) :], curves, strict=False):
        values = history[column]
        axes.plot(values, marker="o" if len(values) == 1 else None, **style(0))
        logarithmic = (values >= 0).all() and (values > 0).any()
        axes.set(xlabel="Iteration", ylabel=name, yscale="log" if logarithmic else "linear")
        axes.grid(alpha=0.25)
    return figure


def scaling_figure(title: str, curves: dict[str, dict[int, float]]) -> Any:
    """Seconds against n, for each place."""
    figure = new_figure(5, 3.5)
    axes = figure.subplots()
    for k, ((name, seconds), marker) in enumerate(zip(curves.items(), itertools.cycle("os^vD"))):
        sizes = sorted(seconds)
        axes.plot(
            sizes, [seconds[n] for n in sizes], marker=marker, label=literal(name), **style(k)
        )
    axes.set(xscale="log", yscale="log", xlabel="n", ylabel="Seconds", title=literal(title))
    axes.grid(alpha=0.25)
    axes.legend()
    return figure
