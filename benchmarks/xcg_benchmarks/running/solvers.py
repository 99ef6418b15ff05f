"""xcg and its peers behind one signature: `solver(workload, on, x0, goal) -> Outcome`."""

import functools
import importlib.util
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import xcg
from xcg.algorithm.methods import Method
from xcg.call.settings import checked_settings
from xcg.running.host.solve import Solve
from xcg_backends.choose import read_x0
from xcg_benchmarks.errors import UsageError, require
from xcg_benchmarks.running.jobs import Goal, Outcome
from xcg_benchmarks.running.method_specs import parse_method
from xcg_benchmarks.running.platforms import Platform
from xcg_benchmarks.running.user_solver import run_user_solver, user_solver
from xcg_benchmarks.running.workloads import Workload

Solver = Callable[[Workload, Platform, Any, Goal], Outcome]


def _xcg(method: Method, work: Workload, on: Platform, x0: Any, goal: Goal) -> Outcome:
    fun, jac = work.for_minimize(on)
    minimize: Any = (
        functools.partial(xcg.minimize_batch, data=work.batch) if work.by_rows else xcg.minimize
    )
    result = minimize(
        fun,
        x0,
        jac=jac,
        bounds=work.bounds,
        method=method,
        gtol=goal.gtol,
        norm=goal.norm,
        maxiter=goal.maxiter,
        maxfev=None if goal.budget is None else max(goal.budget // 3, 1),
    )
    return Outcome(
        result.x, result.success, result.status, result.nit, result.nrestart, result.nfev
    )


def sweeps_of(method: Method, on: Platform, x0: Any, bounds: Any) -> str:
    """Which path a solve from this start runs on."""
    if on.compiles and on.kind != "cpu":
        return "XLA, called from Python"
    start = read_x0(x0)
    settings = checked_settings(start.layout, {"method": method})
    solve = Solve.of(settings, start, bounds)
    engine = solve.current.engine
    return engine.sweeps.name + ", with the tape" * (solve.setup.is_native > engine.is_atomic)


def _max_norm_gtol(goal: Goal, size: int) -> float:
    """For peers that know only the max-norm: the tolerance that ensures the goal's."""
    return float(goal.gtol / size ** (1 / goal.norm))


def _scipy(method: str, work: Workload, on: Platform, x0: Any, goal: Goal) -> Outcome:
    options: dict[str, float] = {"gtol": goal.gtol, "norm": goal.norm}
    if method == "L-BFGS-B":
        options = {"gtol": _max_norm_gtol(goal, x0.size), "ftol": 0, "maxfun": math.inf}
    fun, jac = work.for_minimize(on)
    scipy = require("scipy.optimize")
    bounds = None if work.bounds is None else scipy.Bounds(*work.bounds)
    options["maxiter"] = goal.maxiter
    result = scipy.minimize(fun, x0, jac=jac, method=method, bounds=bounds, options=options)
    return Outcome(result.x, result.success, f"code {result.status}", result.nit)


def _cg_descent(memory: int, work: Workload, on: Platform, x0: Any, goal: Goal) -> Outcome:
    both, _ = work.for_minimize(on)

    def value_and_fill(g: Any, x: Any) -> Any:
        f, g[:] = both(x)
        return f

    def fill(g: Any, x: Any) -> None:
        g[:] = work.gradient(x)

    result = require("pycgdescent").minimize(
        work.value,
        x0.astype(float),  # a copy, which it overwrites
        jac=fill,
        funjac=value_and_fill,
        tol=_max_norm_gtol(goal, x0.size),
        options={"memory": memory, "maxit": goal.maxiter},
    )
    return Outcome(result.x, result.success, f"code {result.status}", result.nit)


def _iterate(step: Any, gradient_of: Any, start: Any, goal: Goal) -> Outcome:
    """A JAX peer's steps in one compiled loop, with the same test as every other solver's."""
    jax = require("jax")

    def is_solved(state: Any) -> Any:
        return jax.numpy.linalg.vector_norm(gradient_of(state), ord=goal.norm) <= goal.gtol

    count, (x, state) = jax.lax.while_loop(
        lambda now: (now[0] == 0) | ((now[0] < goal.maxiter) & ~is_solved(now[1][1])),
        lambda now: (now[0] + 1, tuple(step(*now[1]))),
        (0, start),
    )
    return Outcome(x, is_solved(state), None, count)


def _optax(work: Workload, on: Platform, x0: Any, goal: Goal) -> Outcome:
    optax = require("optax")
    solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(work.value)

    def step(x: Any, state: Any) -> Any:
        f, g = evaluate(x, state=state)
        update, state = solver.update(g, state, x, value=f, grad=g, value_fn=work.value)
        return optax.apply_updates(x, update), state

    start = x0, solver.init(x0)
    return _iterate(step, lambda state: optax.tree_utils.tree_get(state, "grad"), start, goal)


def _jaxopt(work: Workload, on: Platform, x0: Any, goal: Goal) -> Outcome:
    solver = require("jaxopt").NonlinearCG(work.value)
    return _iterate(solver.update, lambda state: state.grad, (x0, solver.init_state(x0)), goal)


def _optimistix(work: Workload, on: Platform, x0: Any, goal: Goal) -> Outcome:
    """Its own test is on the steps. With ours as well, a member that cannot pass still ends."""
    optimistix, norm = require("optimistix"), require("jax.numpy").linalg.vector_norm

    def is_solved(state: Any) -> Any:
        return ~state.first_step & (norm(state.f_info.grad, ord=goal.norm) <= goal.gtol)

    def terminate(
        self: Any, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any
    ) -> Any:
        return state.terminate | is_solved(state), state.result

    solver = type("BFGS", (optimistix.BFGS,), {"terminate": terminate})(rtol=1e-12, atol=1e-12)
    found = optimistix.minimise(
        lambda x, _: work.value(x), solver, x0, max_steps=goal.maxiter, throw=False
    )
    return Outcome(found.value, is_solved(found.state), None, found.stats["num_steps"])


class Peer(NamedTuple):
    solver: Solver
    library: str  # the only one it runs on
    package: str
    takes_bounds: bool = False
    largest_n: float = math.inf  # at which `peers` includes it


PEERS = {
    "scipy-cg": Peer(functools.partial(_scipy, "CG"), "numpy", "scipy"),
    "scipy-lbfgsb": Peer(
        functools.partial(_scipy, "L-BFGS-B"), "numpy", "scipy", takes_bounds=True
    ),
    "scipy-bfgs": Peer(functools.partial(_scipy, "BFGS"), "numpy", "scipy", largest_n=200),
    "cg_descent-m0": Peer(functools.partial(_cg_descent, 0), "numpy", "pycgdescent"),
    "cg_descent-m11": Peer(functools.partial(_cg_descent, 11), "numpy", "pycgdescent"),
    "optax-lbfgs": Peer(_optax, "jax", "optax"),
    "jaxopt-cg": Peer(_jaxopt, "jax", "jaxopt"),
    "optimistix-bfgs": Peer(_optimistix, "jax", "optimistix", largest_n=200),
}


def is_xcg(method: str) -> bool:
    return method not in PEERS and not user_solver(method)


def runs_on(method: str, backend: str) -> bool:
    if user_solver(method):
        return not backend.startswith("jax")
    return method not in PEERS or backend.startswith(PEERS[method].library)


def preload(method: str) -> None:
    """Import a peer now, so that the import is not timed."""
    if method in PEERS:
        package = PEERS[method].package
        require("scipy.optimize" if package == "scipy" else package)


def solver_for_xcg(method: str) -> Solver:
    return functools.partial(_xcg, parse_method(method))


def solver_for(method: str) -> Solver:
    if own := user_solver(method):
        return functools.partial(run_user_solver, *own)
    if method not in PEERS:
        return solver_for_xcg(method)
    peer = PEERS[method]
    if importlib.util.find_spec(peer.package) is None:
        raise UsageError(f"{method} needs {peer.package}: pip install {peer.package}")
    return peer.solver
