"""What only a new process shows: a program's first solve, and its page faults."""

import os
import statistics
import subprocess
import sys

from xcg_benchmarks.reports.tables import Table
from xcg_benchmarks.results.costs import geometric_mean
from xcg_benchmarks.running.runner import STEADY_HEAP

ROUNDS = 3
FIRST_SOLVES = (("fit_decay", 3), ("classifier", 300), ("springs", 20_000))

# The array library and the problem are there already. The solver's import is timed.
PROGRAM = """
import time, numpy as np, xcg_problems
problem = xcg_problems.get({name!r}, {n})
x0 = problem.start()
{setup}
began = time.perf_counter()
{solve}
print(time.perf_counter() - began)
assert abs(problem.value_and_grad(np.asarray(x))[1]).max() <= 1e-6
"""
ON_JAX = """
import jax
jax.config.update("jax_enable_x64", True)
x0 = jax.device_put(x0).block_until_ready()
"""
OPTAX = """
import optax
solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(problem.value)
def step(now):
    x, state = now
    f, g = evaluate(x, state=state)
    update, state = solver.update(g, state, x, value=f, grad=g, value_fn=problem.value)
    return optax.apply_updates(x, update), state
def goes_on(now):
    count, g = (optax.tree_utils.tree_get(now[1], name) for name in ("count", "grad"))
    return (count == 0) | ((abs(g).max() > 1e-6) & (count < 3000))
x = jax.jit(lambda x: jax.lax.while_loop(goes_on, step, (x, solver.init(x)))[0])(x0)
x.block_until_ready()
"""
ENTRANTS = {
    "NumPy, against SciPy's CG": (
        "",
        "import xcg\nx = xcg.minimize(problem.value_and_grad, x0, jac=True).x",
        "from scipy.optimize import minimize\n"
        "x = minimize(problem.value_and_grad, x0, jac=True, method='CG', tol=1e-6).x",
    ),
    "JAX, against optax": (ON_JAX, "import xcg\nx = xcg.minimize(problem.value, x0).x", OPTAX),
}
FAULTS = """
import resource, xcg, xcg_problems
problem = xcg_problems.get("denoise", 512**2)
x0, faults = problem.start(), lambda: resource.getrusage(resource.RUSAGE_SELF).ru_minflt
before = faults()
result = xcg.minimize(problem.value_and_grad, x0, jac=True)
print((faults() - before) / result.nfev)
"""


def printed_by(code: str) -> float:
    environment = {name: value for name, value in os.environ.items() if name not in STEADY_HEAP}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def first_solve() -> Table:
    """With all importing, recording and compiling."""
    table: Table = [("library", "problem", "n", "xcg, s", "peer, s", "gain")]
    gains = []
    for library, (setup, *solves) in ENTRANTS.items():
        for name, n in FIRST_SOLVES:
            codes = [PROGRAM.format(name=name, n=n, setup=setup, solve=solve) for solve in solves]
            own, peer = map(min, zip(*(map(printed_by, codes) for _ in range(ROUNDS)), strict=True))
            table.append((library, name, n, own, peer, peer / own))
            gains.append(peer / own)
    return [*table, ("geometric mean", *[""] * 4, geometric_mean(gains))]


def page_faults() -> Table:
    """Denoising 512 by 512 pixels, with glibc's own thresholds."""
    return [("faults an evaluation",), (statistics.median(map(printed_by, [FAULTS] * ROUNDS)),)]
