"""A small physics-informed network, trained by `torch_optimizer` and by `torch.optim.LBFGS`."""

import functools
import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table

SEEDS, POINTS, MOST_EVALUATIONS = 5, 64, 4000
RACES = (("float64", 16, 1e-5), ("float32", 16, 1e-3), ("float64", 50, 1e-5))  # width, and loss


class Reached(Exception):
    pass


def _trained(
    make: Callable[..., Any], dtype: str, width: int, goal: float, seed: int
) -> tuple[float, float]:
    """Seconds and evaluations to the goal, for -u'' = pi^2 sin(pi x) with u(-1) = u(1) = 0."""
    torch = require("torch")
    torch.manual_seed(seed)
    nn, kind = torch.nn, getattr(torch, dtype)
    layers = nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    net = nn.Sequential(*layers).to(kind)
    x = torch.linspace(-1, 1, POINTS, dtype=kind)[:, None].requires_grad_()
    load, calls = math.pi**2 * torch.sin(math.pi * x.detach()), 0

    def closure() -> Any:
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        u = net(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        loss = ((bend + load) ** 2).mean() + (u[[0, -1]] ** 2).sum()
        loss.backward()
        if loss <= goal:
            raise Reached
        return loss

    began, optimizer = time.perf_counter(), make(net.parameters())
    try:
        while calls < MOST_EVALUATIONS:
            optimizer.step(closure)
    except Reached:
        return time.perf_counter() - began, calls
    return math.inf, math.inf


def network() -> Table:
    """Medians over the seeds. Each optimizer has its default options, but for LBFGS's search."""
    lbfgs = functools.partial(require("torch").optim.LBFGS, line_search_fn="strong_wolfe")
    table: Table = [
        ("dtype", "width", "loss", "xcg, s", "evaluations", "LBFGS, s", "evaluations", "gain")
    ]
    for race in RACES:
        runs = [
            (*_trained(xcg.torch_optimizer, *race, seed), *_trained(lbfgs, *race, seed))
            for seed in range(SEEDS)
        ]
        medians = list(map(statistics.median, zip(*runs, strict=True)))
        table.append((*race, *medians, medians[2] / medians[0]))
    return table
