"""Fit a terrain to scattered heights, beside SciPy's L-BFGS-B, and draw both."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import xcg_problems
from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.commands.saving import check_writable
from xcg_benchmarks.errors import FAILED, note
from xcg_benchmarks.reports import figures
from xcg_benchmarks.running import cases
from xcg_benchmarks.running.descents import LEFT, Descent, Fall, descend

PROBLEM, PEER = "terrain", "L-BFGS-B"
MOST_SECONDS = 30.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--n", type=shared.COUNT, default=256**2, help="the number of unknowns (default: 65536)")
    add(
        "--plot",
        type=Path,
        default=Path("demo.png"),
        metavar="FILE",
        help="PNG, SVG, PDF or EPS (default: demo.png)",
    )


def run(options: argparse.Namespace) -> int:
    figures.check_target(options.plot)
    check_writable(options.plot)
    problem = xcg_problems.get(PROBLEM, cases.case_for(PROBLEM, options.n).n)
    title = f"{problem.description.capitalize()}, with {problem.n:,} unknowns"
    print(f"{title}. To {LEFT:.0e} of the whole decrease in f:", flush=True)
    fall = Fall.of(problem)
    own = descend("auto", problem, fall, MOST_SECONDS, kept=np.inf)
    print(_line("xcg", own), flush=True)
    peer = descend("scipy-lbfgsb", problem, fall, MOST_SECONDS, kept=len(own.left))
    print(_line(PEER, peer), flush=True)
    figures.save(_figure(title, own, peer), options.plot)
    note(f"the picture is in {options.plot}")
    return 0 if own.has_reached else FAILED


def _line(name: str, descent: Descent) -> str:
    ending = "" if descent.has_reached else ", and is not there yet"
    return f"{name}: {len(descent.left):,} evaluations in {descent.seconds:.2f} CPU seconds{ending}"


def _figure(title: str, own: Descent, peer: Descent) -> Any:
    figure = figures.new_figure(11, 3.9)
    figure.suptitle(title)
    *maps, curves = figure.subplots(1, 3, width_ratios=(1, 1, 1.25))
    colours = {"cmap": "gist_earth", "vmin": own.x.min(), "vmax": own.x.max()}
    for k, (name, descent) in enumerate({"xcg": own, PEER: peer}.items()):
        count = len(descent.left)
        maps[k].imshow(descent.x.reshape(own.x.shape), **colours)
        maps[k].set_title(f"{name}, after {min(count, len(own.left))} evaluations")
        maps[k].set_axis_off()
        look = figures.style(k) | {"marker": None, "label": f"{name}: {count:,} evaluations"}
        curves.semilogy(np.arange(1, count + 1), np.maximum(descent.left, LEFT), **look)
    curves.set(xlabel="Evaluations", ylabel="Share of the decrease in f still left", ylim=(LEFT, 2))
    curves.grid(color=figures.GRID)
    curves.legend(loc="upper right")
    return figure
