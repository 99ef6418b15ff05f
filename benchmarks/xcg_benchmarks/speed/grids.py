"""Evaluations and time against the side of a grid, with and without the learned preconditioner."""

import functools
from pathlib import Path
from typing import NamedTuple

import xcg_problems
from xcg_benchmarks.errors import note
from xcg_benchmarks.reports import figures
from xcg_benchmarks.reports.tables import Table, cell
from xcg_benchmarks.results.costs import geometric_mean
from xcg_benchmarks.running import cases
from xcg_benchmarks.running.descents import Fall, descend
from xcg_benchmarks.running.solvers import PEERS

GROUPS = {
    "smooth": (
        "combustion", "groundwater", "heated_plate", "minimal_surface", "obstacle", "electrolyte",
        "terrain", "trend",
    ),
    "sharp": ("deblur", "tomography", "stars", "denoise"),
}  # fmt: skip
PLOTTED = "combustion", "minimal_surface", "terrain", "deblur"
PLOTTED_SIDES, TABULATED_SIDES = (32, 64, 128, 256, 512), (128, 512)
OWN, UNLEARNED = "auto", "auto:learn_scales=False"
LABELS = {
    OWN: "xcg",
    UNLEARNED: "xcg, learn_scales=False",
    "scipy-lbfgsb": "L-BFGS-B",
    "cg_descent-m0": "CG_DESCENT, memory 0",
    "cg_descent-m11": "CG_DESCENT, memory 11",
}
MOST_SECONDS = 20.0
ROUNDS, BRIEF = 3, 0.5  # a run of fewer seconds is repeated
PLOT = Path("grids.svg")


class Run(NamedTuple):
    evaluations: int
    seconds: float
    has_reached: bool  # if not, both figures are lower bounds


class Figure(NamedTuple):
    value: float
    is_exact: bool

    def __str__(self) -> str:
        return "> " * (not self.is_exact) + cell(self.value)


@functools.lru_cache(maxsize=1)
def _posed(name: str, side: int) -> tuple[xcg_problems.Problem, Fall]:
    """A series or a cube has about as many unknowns as the square."""
    problem = xcg_problems.get(name, cases.case_for(name, side**2).n)
    return problem, Fall.of(problem)


@functools.cache
def run(name: str, side: int, method: str) -> Run:
    descents = [descend(method, *_posed(name, side), MOST_SECONDS)]
    while len(descents) < ROUNDS and descents[0].seconds < BRIEF:
        descents.append(descend(method, *_posed(name, side), MOST_SECONDS))
    best = min(descents, key=lambda descent: descent.seconds)
    return Run(len(best.left), best.seconds, best.has_reached)


def runs(name: str, side: int) -> dict[str, Run]:
    is_bounded = cases.Case(name, side**2).is_bounded
    methods = [key for key in LABELS if key not in PEERS or PEERS[key].takes_bounds >= is_bounded]
    return {method: run(name, side, method) for method in methods}


def gain(own: Run, rivals: list[Run], by: str) -> Figure:
    """Over the best rival. One that was cut off counts with what it had spent."""
    best = min(rivals, key=lambda rival: getattr(rival, by))
    return Figure(getattr(best, by) / getattr(own, by) * own.has_reached, best.has_reached)


def _line(name: str, side: int) -> tuple[list[object], list[Figure]]:
    found = runs(name, side)
    own, peers = found[OWN], [each for method, each in found.items() if method in PEERS]
    counts = [
        Figure(found[method].evaluations, found[method].has_reached) if method in found else None
        for method in LABELS
    ]
    gains = [
        gain(own, [found[UNLEARNED]], "evaluations"),
        gain(own, peers, "evaluations"),
        gain(own, [found[UNLEARNED]], "seconds"),
        gain(own, peers, "seconds"),
    ]
    return [name, side, *counts, own.seconds], gains


def _mean(gains: tuple[Figure, ...]) -> Figure:
    values, are_exact = zip(*gains, strict=True)
    return Figure(geometric_mean(values) if all(values) else 0.0, all(are_exact))


def plot(path: Path) -> None:
    figure = figures.new_figure(11, 6)
    panels = figure.subplots(2, len(PLOTTED), sharex=True, sharey="row", squeeze=False)
    for name, column in zip(PLOTTED, panels.T, strict=True):
        found = {side: runs(name, side) for side in PLOTTED_SIDES}
        for axes, by in zip(column, ("evaluations", "seconds"), strict=True):
            for k, (method, label) in enumerate(LABELS.items()):
                points = {side: getattr(each[method], by) for side, each in found.items()}
                axes.loglog(points.keys(), points.values(), label=label, **figures.style(k))
                for side in (side for side in found if not found[side][method].has_reached):
                    axes.annotate("↑", (side, points[side]), ha="center", va="bottom", size=14)
            axes.set_xticks(PLOTTED_SIDES, map(str, PLOTTED_SIDES))
            axes.set_xticks([], minor=True)
            axes.grid(color=figures.GRID)
        column[0].set_title(name)
        column[1].set_xlabel("Side of the grid")
    panels[0, 0].set_ylabel("Evaluations")
    panels[1, 0].set_ylabel("CPU seconds")
    look = {"loc": "outside upper center", "ncols": len(LABELS), "frameon": False}
    figure.legend(*panels[0, 0].get_legend_handles_labels(), **look)
    figures.save(figure, path)


def against_the_side() -> Table:
    """Also draws `PLOT`."""
    gains = [f"gain in {by} over {whom}" for by in ("count", "time") for whom in ("off", "peers")]
    table: Table = [("problem", "side", *LABELS.values(), "xcg, s", *gains)]
    for side in TABULATED_SIDES:
        for group, names in GROUPS.items():
            lines = [_line(name, side) for name in names]
            means = map(_mean, zip(*(gains for _, gains in lines), strict=True))
            table += [(*head, *gains) for head, gains in lines]
            table.append((f"mean of the {group}", side, *[""] * (len(LABELS) + 1), *means))
    plot(PLOT)
    note(f"the plot is in {PLOT}")
    return table
