"""What `xcg doctor` tries on a device: every kind of solve, against the reference; and speed."""

import functools
import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from array_api_compat import is_torch_array

import xcg
import xcg_problems
from xcg_backends import native
from xcg_benchmarks.errors import require
from xcg_benchmarks.running.platforms import Platform
from xcg_benchmarks.running.solvers import sweeps_of
from xcg_problems.batches import BATCHES

SIZE = 300_000  # more entries than all CUDA blocks have threads
SMALL, LARGE = 2002, 2**24  # the first is too many for the matrices, and the second for any cache
STEPS = 3  # enough to use the stored pairs
MANY_PAIRS = 12  # the kernels take more than 9 pairs in several rounds
PASSES = 30
AGREEMENT = {"float64": 1e-6, "float32": 2e-2}
RULE_VECTORS = 11  # that a pass of a rule reads and writes, if it steps


class Disagreement(Exception):
    pass


def checked(on: Platform) -> str:
    """Runs the checks, and describes what passed. Only a GPU gets every kind of solve."""
    size = SMALL if on.kind == "emulated" else SIZE
    problem = xcg_problems.get("ext_himmelblau", size)
    x0 = problem.start() + np.linspace(0, 1, size)
    kinds = list(itertools.product(AGREEMENT, ("auto", "mscg"), (None, (1.2, 2.9))))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "xcg's CUDA kernels")
        for dtype, method, bounds in kinds[: 1 if on.kind == "cpu" else None]:
            options: Any = {"jac": True, "method": method, "bounds": bounds, "maxiter": STEPS}
            solve = functools.partial(xcg.minimize, problem.value_and_grad, **options)
            _compare(f"{method}{' with bounds' * bool(bounds)}", on, solve, x0.astype(dtype))
        for dtype in AGREEMENT:
            _compare(
                "a batch", on, _batch, *(a.astype(dtype) for a in BATCHES["batch_decays"].draw(300))
            )
        _check_other_paths(on, np.geomspace(1, 100, size))
        sweeps = sweeps_of(xcg.method(), on, on.put(x0), None)
        speeds = "".join(f"; {line}" for line in _speeds(on)) if on.kind != "cpu" else ""
    return f"sweeps: {sweeps}; agrees with the reference path{speeds}"


def _check_other_paths(on: Platform, weights: Any) -> None:
    _compare(f"{MANY_PAIRS} pairs", on, _with_many_pairs, weights)
    if on.side_stream is not None:
        with on.side_stream():
            _compare("a side stream", on, _with_many_pairs, weights)
    if is_torch_array(on.put(weights)):
        gap = abs(on.get(_by_optimizer(on.put(weights))) - _with_many_pairs(weights).x).max()
        if not gap <= AGREEMENT["float32"]:
            raise Disagreement(f"the optimizer is {gap:.0e} from minimize")


def _with_many_pairs(weights: Any) -> xcg.Result:
    return xcg.minimize(
        lambda x: ((weights * x * x).sum() / 2, weights * x),
        weights / weights,
        jac=True,
        method=xcg.method(memory=MANY_PAIRS),
        maxiter=MANY_PAIRS + 2,
    )


def _by_optimizer(weights: Any) -> Any:
    """The same solve, on a list of tensors."""
    torch = require("torch")
    parts = [torch.ones_like(part, requires_grad=True) for part in weights.chunk(3)]
    optimizer = xcg.torch_optimizer(parts, history_size=MANY_PAIRS, max_iter=MANY_PAIRS + 2)

    def closure() -> Any:
        optimizer.zero_grad()
        loss = (weights * torch.cat(parts) ** 2).sum() / 2
        loss.backward()
        return loss

    optimizer.step(closure)
    return torch.cat(parts).detach()


def _batch(x0: Any, data: Any) -> xcg.Result:
    fun = BATCHES["batch_decays"].value_and_grad
    return xcg.minimize_batch(fun, x0, data=data, jac=True, bounds=(-2, 4), gtol=1e-3)


def _compare(name: str, on: Platform, solve: Callable[..., xcg.Result], *arrays: Any) -> None:
    found, dtype = on.get(solve(*map(on.put, arrays)).x), arrays[0].dtype.name
    with mock.patch.dict(os.environ, {native.SWITCHES[0]: "0"}):
        gap = abs(found - solve(*arrays).x).max()
    if (
        not gap <= AGREEMENT[dtype if found.ndim == 1 else "float32"]
    ):  # a batch ends at its tolerance
        raise Disagreement(f"{name} in {dtype} is {gap:.0e} from the reference path")


def _speeds(on: Platform) -> Iterator[str]:
    if on.compiles:  # its loop holds the objective, so a pass cannot be timed from outside
        return
    large = SMALL if on.kind == "emulated" else LARGE
    yield f"a pass takes {1e6 * _pass_seconds(on, SMALL, 'auto'):.0f} us at n = {SMALL:,}"
    x, copy, times = on.put(np.zeros(large)), on.put(np.zeros(large)), []
    for _ in range(5):
        on.wait(x)
        began = time.perf_counter()
        for _ in range(4):
            copy[...] = x
        on.wait(copy)
        times.append((time.perf_counter() - began) / 4)
    share = RULE_VECTORS / _pass_seconds(on, large, "prp+") / (2 / min(times))
    yield f"the sweeps reach {share:.0%} of a copy's bandwidth at n = {large:,}"


def _pass_seconds(on: Platform, size: int, method: str) -> float:
    """The median, from one evaluation to the next, of the passes that take a step."""
    weights, marks = on.put(np.geomspace(1, 1e4, size)), []

    def bowl(x: Any) -> tuple[Any, Any]:
        on.wait(x)
        marks.append(time.perf_counter())
        gradient = weights * x
        on.wait(value := (gradient * x).sum() / 2)
        marks.append(time.perf_counter())
        return value, gradient

    options: Any = {"jac": True, "method": method, "gtol": 0, "maxfev": PASSES}
    xcg.minimize(bowl, x0 := on.put(np.ones(size)), **options)
    steps = xcg.minimize(bowl, x0, history=True, **options).history["nfev"][1:-1]  # type: ignore[index]
    return float(np.median(np.diff(marks)[1::2][steps - 1]))
