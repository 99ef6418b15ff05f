"""Physics-informed networks: the loss and the error after a fixed number of evaluations."""

import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import xcg
from xcg_benchmarks.errors import require
from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.speed.network import Reached, derivative
from xcg_benchmarks.speed.timing import best_times, seconds

SEEDS, EVALUATIONS = 3, 2000
Task = tuple[Callable[[], Any], Any, Any]  # the loss; and points with the true solution at them


def _boundary_value(torch: Any, net: Any) -> Task:
    """-u'' + u^3 = load, with u(-1) = u(1) = 0."""
    x, fine = (torch.linspace(-1, 1, n, dtype=torch.float64)[:, None] for n in (64, 1001))
    wave = torch.sin(2 * math.pi * x)
    load, x = 4 * math.pi**2 * wave + wave**3, x.requires_grad_()

    def loss() -> Any:
        bend = derivative(torch, derivative(torch, u := net(x), x), x)
        return ((u**3 - bend - load) ** 2).mean() + (u[[0, -1]] ** 2).sum()

    return loss, fine, torch.sin(2 * math.pi * fine)


def _in_time(residual: Any, solution: Any, torch: Any, net: Any) -> Task:
    """For x from -1 to 1 and t from 0 to 1. The solution gives the start and the two ends."""
    lowest, width = torch.tensor([[-1.0, 0], [2, 1]], dtype=torch.float64)
    inner, edge, fine = (lowest + width * torch.rand(n, 2).double() for n in (300, 90, 2000))
    edge[:30, 0], edge[30:60, 0], edge[60:, 1] = -1, 1, 0
    on_edge, inner = solution(torch, *edge.T)[:, None], inner.requires_grad_()

    def loss() -> Any:
        u_x, u_t = derivative(torch, u := net(inner), inner).T
        misfit = u_t + residual(u[:, 0], u_x, derivative(torch, u_x, inner)[:, 0])
        return (misfit**2).mean() + ((net(edge) - on_edge) ** 2).mean()

    return loss, fine, solution(torch, *fine.T)[:, None]


# Burgers' equation, by Cole and Hopf's transform; and a front of Allen and Cahn's.
def _burgers_solution(torch: Any, x: Any, t: Any) -> Any:
    decay = torch.exp(-0.1 * math.pi**2 * t)
    return 0.2 * math.pi * decay * torch.sin(math.pi * x) / (1.2 + decay * torch.cos(math.pi * x))


def _front(torch: Any, x: Any, t: Any) -> Any:
    return (1 - torch.tanh(x / 0.08**0.5 - 0.75 * t)) / 2


_burgers = functools.partial(_in_time, lambda u, u_x, u_xx: u * u_x - 0.1 * u_xx, _burgers_solution)
_allen_cahn = functools.partial(_in_time, lambda u, u_x, u_xx: u**3 - u - 0.01 * u_xx, _front)
NETWORKS = (
    ("boundary value", _boundary_value, (1, 16, 16, 1)),
    ("boundary value", _boundary_value, (1, 48, 48, 1)),
    ("Burgers", _burgers, (2, 14, 14, 14, 1)),
    ("Allen-Cahn", _allen_cahn, (2, 16, 16, 16, 1)),
)


def _trained(make: Any, task: Any, widths: tuple[int, ...], seed: int) -> tuple[float, ...]:
    """The weights, the least loss, the relative error there, and the seconds."""
    torch = require("torch")
    torch.manual_seed(seed)
    layers = [(torch.nn.Linear(*pair), torch.nn.Tanh()) for pair in itertools.pairwise(widths)]
    net = torch.nn.Sequential(*itertools.chain(*layers))[:-1].double()
    loss_of, points, truth = task(torch, net)
    calls, least, best = 0, math.inf, None

    def closure() -> Any:
        nonlocal calls, least, best
        if (calls := calls + 1) > EVALUATIONS:
            raise Reached
        optimizer.zero_grad()
        (loss := loss_of()).backward()
        if loss < least:
            least, best = (
                loss.item(),
                torch.nn.utils.parameters_to_vector(net.parameters()).detach(),
            )
        return loss

    began, optimizer = time.perf_counter(), make(net.parameters(), max_iter=500, tolerance_grad=0)
    try:
        while True:
            optimizer.step(closure)
    except Reached:
        took = time.perf_counter() - began
    torch.nn.utils.vector_to_parameters(best, net.parameters())
    error = ((net(points) - truth).norm() / truth.norm()).item()
    return sum(p.numel() for p in net.parameters()), math.log10(least), error, took


def physics_informed() -> Table:
    """Medians over the seeds. LBFGS has 100 pairs and its strong Wolfe search."""
    lbfgs = require("torch").optim.LBFGS
    makers = {
        "LBFGS": functools.partial(lbfgs, line_search_fn="strong_wolfe", tolerance_change=0),
        "auto": xcg.torch_optimizer,
        "ssbroyden": functools.partial(xcg.torch_optimizer, method="ssbroyden"),
    }
    table: Table = [("problem", "method", "weights", "log10 of the loss", "error", "seconds")]
    for (name, task, widths), (method, make) in itertools.product(NETWORKS, makers.items()):
        runs = [_trained(make, task, widths, seed) for seed in range(SEEDS)]
        table.append((name, method, *np.median(runs, axis=0).tolist()))
    return table


def dense_iteration(n: int = 2000, iterations: int = 50) -> Table:
    """The time of an iteration with ssbroyden's matrix, and with `auto`'s two."""
    weights = np.geomspace(1, 1e3, n)

    def fun(x: Any) -> tuple[float, Any]:
        stretch = np.diff(x, prepend=0)
        return weights @ stretch**2 / 2, -np.diff(weights * stretch, append=0)

    def per_iteration(method: str) -> float:
        solver = xcg.Solver(np.sin(np.arange(n)), method=method, gtol=0)
        solver._solve = solver._solve.with_final_memory()
        solver.run(fun, jac=True, maxiter=2)
        return seconds(lambda: solver.run(fun, jac=True, maxiter=iterations)) / iterations

    times = best_times({m: functools.partial(per_iteration, m) for m in ("ssbroyden", "auto")})
    own, other = (1e3 * time for time in times.values())
    return [("ssbroyden, ms", "auto, ms", "gain"), (own, other, other / own)]
