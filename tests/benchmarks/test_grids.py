"""The demo, and the benchmark against the side of a grid."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import xcg_problems
from xcg_benchmarks.running.descents import LEFT, Fall, descend
from xcg_benchmarks.speed import grids
from xcg_benchmarks.speed.grids import Figure, Run


def test_the_demo_draws_both_solvers(xcg):
    printed = xcg("demo --n 2500 --plot out/demo.png")
    own, peer = (int(count) for count in re.findall(r": (\d+) evaluations", printed))
    assert own < peer / 3 and "not there yet" not in printed
    assert Path("out/demo.png").read_bytes().startswith(b"\x89PNG")
    assert "must end in" in xcg("demo --plot demo.txt", code=2)


def test_a_descent_counts_the_evaluations_up_to_the_target():
    problem, seen = xcg_problems.get("combustion", 20**2), []

    def fun(x):
        seen.append(problem.value(x))
        return problem.value_and_grad(x)

    options = {"ftol": 0, "gtol": 0}
    scipy.optimize.minimize(fun, problem.start(), jac=True, method="L-BFGS-B", options=options)
    needed = 1 + np.argmax(np.array(seen) <= min(seen) + LEFT * (seen[0] - min(seen)))
    descent = descend("scipy-lbfgsb", problem, Fall.of(problem), 60, kept=5)
    assert descent.has_reached and abs(len(descent.left) - needed) <= 1
    assert problem.value(descent.x) == pytest.approx(min(seen[:5]))


@pytest.mark.parametrize("method", ["auto", "scipy-lbfgsb"])
def test_a_descent_keeps_to_its_bounds_and_its_time(method):
    problem = xcg_problems.get("stars", 12**2)
    fall = Fall.of(problem)
    descent = descend(method, problem, fall, 60, kept=np.inf)
    assert descent.has_reached and descent.x.min() == 0
    assert not descend(method, problem, fall, -1).has_reached


def test_a_rival_that_was_cut_off_gives_only_a_lower_bound():
    own, finished, cut = Run(10, 1.0, True), Run(300, 20.0, True), Run(200, 40.0, False)
    assert str(grids.gain(own, [finished, cut], "seconds")) == "20"
    assert str(grids.gain(own, [finished, cut], "evaluations")) == "> 20"
    assert grids.gain(cut, [finished], "seconds") == Figure(0, True)


def test_the_table_and_the_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = {
        "GROUPS": {"smooth": ("combustion", "obstacle")},
        "LABELS": {key: text for key, text in grids.LABELS.items() if "cg_descent" not in key},
        "PLOTTED": ("combustion",),
        "PLOTTED_SIDES": (8, 48),
        "TABULATED_SIDES": (48,),
        "ROUNDS": 1,
    }
    for name, value in small.items():
        monkeypatch.setattr(grids, name, value)
    header, *lines, mean = (list(line) for line in grids.against_the_side())
    columns = "xcg", "xcg, learn_scales=False", "gain in count over off"
    own, off, gain = map(header.index, columns)
    ratios = [line[off].value / line[own].value for line in lines]
    assert min(ratios) > 1.5 and mean[gain].value == pytest.approx(np.prod(ratios) ** 0.5)
    assert "<svg" in grids.PLOT.read_text("utf-8")
