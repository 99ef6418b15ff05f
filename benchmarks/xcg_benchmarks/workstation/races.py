"""xcg and its peers, each timed once until f reaches a target. NumPy judges the points."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import xcg
from xcg_benchmarks.errors import UsageError, one_line, require
from xcg_benchmarks.running.platforms import Platform
from xcg_benchmarks.workstation.contests import Contest, Race, contest_for
from xcg_benchmarks.workstation.items import Figures, WrongResult, ahead_of_time

MAX_EVALUATIONS = 20_000
NO_OTHER_END = {"gtol": 0, "maxiter": MAX_EVALUATIONS, "maxfev": MAX_EVALUATIONS}
GRID_PAIRS = 10  # for PyTorch's LBFGS, as SciPy and optax have; its own 100 suit only a network
ROUNDING = 16  # in units of the last place of f, that the judge allows


class Goal(NamedTuple):
    target: float
    seconds: float  # a compiled loop has no clock, and stops after `MAX_EVALUATIONS`


class Finish(NamedTuple):
    x: Any
    evaluations: Any
    has_reached: Any  # by the entrant's own account


class Over(Exception):
    """Raised from an objective, to end a solver that knows no target."""


class Referee:
    def __init__(self, goal: Goal) -> None:
        self._target, self._deadline = goal.target, time.perf_counter() + goal.seconds
        self.finish = Finish(None, 0, False)

    def see(self, x: Any, f: float) -> None:
        self.finish = Finish(x, self.finish.evaluations + 1, f <= self._target)
        if f <= self._target or time.perf_counter() > self._deadline:
            raise Over


def _each(action: Callable[[Any], Any], x: Any) -> Any:
    return list(map(action, x)) if isinstance(x, list) else action(x)


def _start(on: Platform, race: Race) -> Any:
    return _each(lambda array: on.put(array.astype(race.dtype)), contest_for(race).start)


def _by_xcg(contest: Contest, x0: Any, goal: Goal) -> Finish:
    if isinstance(x0, list):
        return _by_optimizer(functools.partial(xcg.torch_optimizer, gtol=0), contest, x0, goal)
    assert contest.value_and_grad is not None
    options: Any = {"f_target": goal.target, "max_time": goal.seconds, **NO_OTHER_END}
    result = xcg.minimize(contest.value_and_grad, x0, jac=True, bounds=contest.bounds, **options)
    return Finish(result.x, result.nfev, result.status == xcg.Status.TARGET)


def _by_optimizer(make: Callable[..., Any], contest: Contest, x0: Any, goal: Goal) -> Finish:
    x, referee = _each(lambda tensor: tensor.clone().requires_grad_(), x0), Referee(goal)
    optimizer = make(x if isinstance(x, list) else [x], max_iter=MAX_EVALUATIONS)

    def closure() -> Any:
        if contest.value_and_grad is None:
            optimizer.zero_grad()
            (loss := contest.value(x)).backward()
        else:
            loss, x.grad = contest.value_and_grad(x.detach())
        try:
            referee.see(None, f := float(loss.detach()))
        except Over:  # an optimizer may put its last iterate back
            referee.finish = referee.finish._replace(x=_each(lambda t: t.detach().clone(), x))
            raise
        return f

    with contextlib.suppress(Over):
        while True:
            optimizer.step(closure)
    return referee.finish


def _by_torch(contest: Contest, x0: Any, goal: Goal) -> Finish:
    options: Any = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}
    options |= {} if isinstance(x0, list) else {"history_size": GRID_PAIRS}
    make = functools.partial(require("torch").optim.LBFGS, **options)
    return _by_optimizer(make, contest, x0, goal)


def _by_scipy(contest: Contest, x0: Any, goal: Goal) -> Finish:
    optimize, referee = require("scipy.optimize"), Referee(goal)

    def fun(x: Any) -> Any:
        assert contest.value_and_grad is not None
        f, gradient = contest.value_and_grad(x.astype(x0.dtype, copy=False))
        referee.see(x, f)
        return f, gradient

    lower, upper = contest.bounds or (None, None)
    sides = -math.inf if lower is None else lower, math.inf if upper is None else upper
    options = {"ftol": 0, "gtol": 0, "maxfun": MAX_EVALUATIONS, "maxiter": MAX_EVALUATIONS}
    bounds = contest.bounds and optimize.Bounds(*sides)
    with contextlib.suppress(Over):
        optimize.minimize(fun, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return referee.finish


def _by_scipy_on_one_thread(contest: Contest, x0: Any, goal: Goal) -> Finish:
    """BLAS's threads often slow it down."""
    require("scipy.optimize")  # only a BLAS that is loaded gets the limit
    with require("threadpoolctl").threadpool_limits(1):
        return _by_scipy(contest, x0, goal)


def _by_xcg_in_jit(contest: Contest, x0: Any, goal: Goal) -> Finish:
    options: Any = {"f_target": goal.target, **NO_OTHER_END}
    result = xcg.minimize(contest.value, x0, bounds=contest.bounds, **options)
    return Finish(result.x, result.nfev, result.status == xcg.Status.TARGET.value)


def _by_optax(contest: Contest, x0: Any, goal: Goal) -> Finish:
    optax = require("optax")
    solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(contest.value)
    get = optax.tree_utils.tree_get

    def step(now: Any) -> Any:
        x, state, count = now
        f, g = evaluate(x, state=state)
        update, state = solver.update(g, state, x, value=f, grad=g, value_fn=contest.value)
        return optax.apply_updates(x, update), state, count + get(state, "num_linesearch_steps")

    def goes_on(now: Any) -> Any:
        return (get(now[1], "value") > goal.target) & (now[2] < MAX_EVALUATIONS)

    x, state, count = require("jax").lax.while_loop(goes_on, step, (x0, solver.init(x0), 1))
    return Finish(x, count, get(state, "value") <= goal.target)


class Entrant(NamedTuple):
    run: Callable[[Contest, Any, Goal], Finish]
    libraries: tuple[str, ...]
    takes_bounds: bool = True


ENTRANTS = {
    "xcg": Entrant(_by_xcg, ("numpy", "cupy", "torch")),
    "xcg in jit": Entrant(_by_xcg_in_jit, ("jax",)),
    "PyTorch's LBFGS": Entrant(_by_torch, ("torch",), takes_bounds=False),
    "optax's lbfgs": Entrant(_by_optax, ("jax",), takes_bounds=False),
    "SciPy's L-BFGS-B": Entrant(_by_scipy, ("numpy",)),
    "SciPy's L-BFGS-B (one thread)": Entrant(_by_scipy_on_one_thread, ("numpy",)),
}


def is_xcg(entrant: str) -> bool:
    return entrant.startswith("xcg")


def entrants_for(backend: str, race: Race) -> list[str]:
    """A network needs autodiff."""
    if race.is_network and not backend.startswith(("torch", "jax")):
        return []
    return [name for name, entrant in ENTRANTS.items() if backend.startswith(entrant.libraries)]


def target_for(on: Platform, race: Race, seconds: float) -> Figures:
    """A network's least f is taken as 0, and a grid's is the lowest that xcg finds in float64."""
    contest, least = contest_for(race), 0.0
    if contest.value_and_grad is not None:
        options: Any = {"jac": True, "bounds": contest.bounds}
        solve: Any = functools.partial(xcg.minimize, contest.value_and_grad, **options)
        near = solve(on.put(contest.start), maxiter=3).x  # so compiling is not on the clock
        least = float(contest.value(on.get(solve(near, max_time=seconds).x)))
    fall = float(contest.value(contest.start)) - least
    if not fall > 0:
        raise WrongResult("xcg found no point below the start")
    return {"least": least, "target": least + race.left * fall}


def warmed_up(on: Platform, race: Race, name: str) -> Callable[[Goal], Finish]:
    """The entrant's run, with its kernels loaded or its loop compiled."""
    contest, x0, entrant = contest_for(race), _start(on, race), ENTRANTS[name]
    if contest.bounds is not None and not entrant.takes_bounds:
        raise UsageError("it takes no bounds")
    if not on.compiles:
        for seconds in (0.0, 0.1, 0.1):  # the objective's kernels load, and then the solver's
            entrant.run(contest, x0, Goal(-math.inf, seconds))
        return functools.partial(entrant.run, contest, x0)
    jax = require("jax")
    with jax.default_matmul_precision("highest"):  # as PyTorch has it; TF32 would make f noisy
        solve = jax.jit(lambda x0, target: entrant.run(contest, x0, Goal(target, math.inf)))
        compiled = solve.lower(x0, np.float64(0)).compile()
    on.wait(compiled(x0, np.float64(np.finfo(race.dtype).max)))
    return lambda goal: compiled(x0, np.float64(goal.target))


def raced(on: Platform, race: Race, name: str, goal: Goal, least: float) -> Figures:
    try:
        run = ahead_of_time(warmed_up, on, race, name)
        on.wait(None)
        began = time.perf_counter()
        on.wait(finish := run(goal))
        seconds = time.perf_counter() - began
    except Exception as error:
        if is_xcg(name) or isinstance(error, UsageError):
            raise
        raise UsageError(f"the peer failed: {one_line(error)}") from error
    figures = {"time": seconds, "evaluations": int(finish.evaluations)}
    if not finish.has_reached:
        is_spent = seconds >= goal.seconds or figures["evaluations"] >= MAX_EVALUATIONS
        if is_xcg(name) and not is_spent:
            raise WrongResult(f"xcg gave up after {figures['evaluations']} evaluations")
        return figures | {"has_reached": False}
    f = float(contest_for(race).value(_each(lambda x: on.get(x).astype(float), finish.x)))
    slack = (goal.target - least) / 10 + ROUNDING * float(np.finfo(race.dtype).eps) * abs(f)
    if is_xcg(name) and not f <= goal.target + slack:
        raise WrongResult(f"xcg claims the target of {goal.target:.9g}, but f is {f:.9g}")
    return figures | {"has_reached": f <= goal.target + slack, "f": f}
