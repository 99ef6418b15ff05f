"""Small networks, trained to a given loss by `torch_optimizer` and by `torch.optim.LBFGS`."""

import functools
import itertools
import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table

SEEDS, POINTS, MAX_EVALUATIONS = 11, 64, 4000
Loss = Callable[[], Any]


def derivative(torch: Any, u: Any, x: Any) -> Any:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def _poisson(torch: Any, net: Any, dtype: Any) -> Loss:
    """-u'' = pi^2 sin(pi x), with u(-1) = u(1) = 0."""
    x = torch.linspace(-1, 1, POINTS, dtype=dtype)[:, None].requires_grad_()
    load = math.pi**2 * torch.sin(math.pi * x.detach())

    def loss() -> Any:
        bend = derivative(torch, derivative(torch, u := net(x), x), x)
        return ((bend + load) ** 2).mean() + (u[[0, -1]] ** 2).sum()

    return loss


def _pendulum(torch: Any, net: Any, dtype: Any) -> Loss:
    """u'' + u' / 2 + 4 sin(u) = 0, with u(0) = 1 and u(1) = -1/2."""
    t = torch.linspace(0, 1, POINTS, dtype=dtype)[:, None].requires_grad_()

    def loss() -> Any:
        speed = derivative(torch, u := net(t), t)
        misfit = derivative(torch, speed, t) + speed / 2 + 4 * torch.sin(u)
        return (misfit**2).mean() + (u[0, 0] - 1) ** 2 + (u[-1, 0] + 0.5) ** 2

    return loss


def _surface(torch: Any, net: Any, dtype: Any) -> Loss:
    """Least squares to sin(3 x) cos(2 y), at scattered points."""
    points = 2 * torch.rand(4 * POINTS, 2, dtype=dtype) - 1
    heights = torch.sin(3 * points[:, :1]) * torch.cos(2 * points[:, 1:])
    return lambda: ((net(points) - heights) ** 2).mean()


def _classes(torch: Any, net: Any, dtype: Any) -> Loss:
    """Cross-entropy, for three classes with curved borders."""
    x = torch.randn(4 * POINTS, 8, dtype=dtype)
    labels = (x[:, 0] * x[:, 1] + x[:, 2].sin() > 0).long() + (x[:, 3] > 1).long()
    return lambda: torch.nn.functional.cross_entropy(net(x), labels)


class Network(NamedTuple):
    task: Callable[[Any, Any, Any], Loss]
    widths: tuple[int, ...]
    activation: str
    dtype: str
    goal: float


NETWORKS = (
    Network(_poisson, (1, 16, 16, 1), "Tanh", "float64", 1e-5),
    Network(_poisson, (1, 16, 16, 1), "Tanh", "float32", 1e-3),
    Network(_poisson, (1, 50, 50, 1), "Tanh", "float64", 1e-5),
    Network(_pendulum, (1, 48, 48, 1), "Tanh", "float64", 1e-6),
    Network(_surface, (2, 40, 40, 40, 1), "SiLU", "float64", 1e-5),
    Network(_classes, (8, 48, 48, 3), "Tanh", "float64", 1e-3),
)


class Reached(Exception):
    pass


def _trained(make: Callable[..., Any], network: Network, seed: int) -> tuple[int, float, float]:
    """The unknowns; and the evaluations and seconds to the goal."""
    torch = require("torch")
    torch.manual_seed(seed)
    nn, dtype, calls = torch.nn, getattr(torch, network.dtype), 0
    pairs = itertools.pairwise(network.widths)
    layers = [
        layer for pair in pairs for layer in (nn.Linear(*pair), getattr(nn, network.activation)())
    ]
    net = nn.Sequential(*layers[:-1]).to(dtype)
    loss_of, size = network.task(torch, net, dtype), sum(p.numel() for p in net.parameters())

    def closure() -> Any:
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        (loss := loss_of()).backward()
        if loss <= network.goal:
            raise Reached
        return loss

    began, optimizer = time.perf_counter(), make(net.parameters())
    try:
        while calls < MAX_EVALUATIONS:
            optimizer.step(closure)
    except Reached:
        return size, calls, time.perf_counter() - began
    return size, math.inf, math.inf


def network() -> Table:
    """Medians over the seeds. LBFGS has its strong Wolfe search, and `tolerance_change=0`."""
    lbfgs = functools.partial(
        require("torch").optim.LBFGS, line_search_fn="strong_wolfe", tolerance_change=0
    )
    table: Table = [
        (
            "task",
            "dtype",
            "unknowns",
            "evaluations",
            "LBFGS's",
            "gain",
            "seconds",
            "LBFGS's",
            "gain",
        )
    ]
    for each in NETWORKS:
        runs = [
            (*_trained(xcg.torch_optimizer, each, seed), *_trained(lbfgs, each, seed))
            for seed in range(SEEDS)
        ]
        size, calls, took, _, their_calls, they_took = map(
            statistics.median, zip(*runs, strict=True)
        )
        figures = calls, their_calls, their_calls / calls, took, they_took, they_took / took
        table.append((each.task.__name__[1:], each.dtype, size, *figures))
    return table
