"""The time of the solver's passes, taken from inside the objective, and their bits."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import xcg
from xcg.algorithm.directions.auto import FLOAT32_PAIRS_FROM
from xcg.call.settings import checked_settings
from xcg_backends.choose import read_x0
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO
from xcg_benchmarks.errors import UsageError, require
from xcg_benchmarks.running.platforms import Platform
from xcg_benchmarks.running.solvers import sweeps_of
from xcg_benchmarks.workstation.items import Figures, WrongResult, ahead_of_time

REPEATS, COPIES = 5, 4
STEPS = 3  # on each side of a change of stream
SOLVES: dict[str, dict[str, Any]] = {
    "auto": {"method": xcg.method(memory=3)},  # as the default has for a long vector
    "a rule": {"method": xcg.method("prp+")},
    "bounds": {"method": xcg.method(memory=3), "bounds": (-0.5, 2)},
    "50 pairs": {"method": xcg.method(memory=50)},
}


class Pass(NamedTuple):
    """In seconds. A GPU runs the second sweep after the host has gone on."""

    on_host: float  # from one call of the objective to the next
    afterwards: float  # until the device has finished


def _weights(size: int, dtype: str) -> Any:
    """In no order, so that no preconditioner can be learned from them."""
    return (10 ** np.random.default_rng(0).uniform(0, 4, size)).astype(dtype)


def _bowl(x: Any, weights: Any) -> tuple[Any, Any]:
    if not isinstance(x, list):
        gradient = weights * x
        return (gradient * x).sum() / 2, gradient
    values, gradients = zip(*map(_bowl, x, weights), strict=True)
    return sum(values[1:], values[0]), list(gradients)


def _best_time(on: Platform, action: Callable[[], Any]) -> float:
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        on.wait(action())
        times.append(time.perf_counter() - began)
    return min(times)


def copy_bandwidth(on: Platform, size: int) -> float:
    """In bytes a second, read and written."""
    source, target = on.put(np.ones(size)), on.put(np.ones(size))

    def copy() -> Any:
        if on.compiles:
            return on.copy(source)
        target[...] = source
        return target

    return 16 * size * COPIES / _best_time(on, lambda: [copy() for _ in range(COPIES)])


def median_pass(
    on: Platform, size: int, passes: int, dtype: str = "float64", arrays: int = 1, **options: Any
) -> Pass:
    """Of the later half of the passes that take a step."""
    weights, x0 = (
        on.put(whole) if arrays == 1 else list(map(on.put, np.array_split(whole, arrays)))
        for whole in (_weights(size, dtype), np.ones(size, dtype))
    )
    marks: list[float] = []

    def timed(x: Any) -> tuple[Any, Any]:
        marks.append(time.perf_counter())
        on.wait(x)
        marks.append(time.perf_counter())
        on.wait(answer := _bowl(x, weights))
        marks.append(time.perf_counter())
        return answer

    options |= {"jac": True, "gtol": 0, "maxfev": passes}
    # A history slows the host, so the steps are found by a solve that is not timed.
    history: Any = xcg.minimize(timed, x0, history=True, **options).history
    steps = history["nfev"][1:-1]
    if not len(steps):
        raise WrongResult(f"a quadratic took under two steps in {passes} evaluations")
    marks.clear()
    xcg.minimize(timed, x0, **options)
    gaps = np.diff(marks)[2:].reshape(-1, 3)[steps[len(steps) // 2 :] - 1]
    return Pass(*np.median(gaps[:, :2], axis=0).tolist())


def evaluation_time(on: Platform, size: int, arrays: int, passes: int) -> Figures:
    figures = {"n": size, "arrays": arrays}
    if on.compiles:
        solve = ahead_of_time(compiled_passes, on, size, passes)
        seconds = _best_time(on, solve) / int(solve())
        return figures | {"microseconds": 1e6 * seconds, "includes_objective": True}
    seconds = sum(median_pass(on, size, passes, arrays=arrays))
    sweeps = sweeps_of(xcg.method(), on, on.put(np.ones(size)), None)
    return figures | {"microseconds": 1e6 * seconds, "sweeps": sweeps}


def compiled_passes(on: Platform, size: int, passes: int) -> Callable[[], Any]:
    """A whole solve inside `jit`, which returns its count of evaluations."""

    def solve(x0: Any, weights: Any) -> Any:
        return xcg.minimize(_bowl, x0, (weights,), jac=True, gtol=0, maxfev=passes).nfev

    arrays = on.put(np.ones(size)), on.put(_weights(size, "float64"))
    compiled = require("jax").jit(solve).lower(*arrays).compile()
    return lambda: compiled(*arrays)


def bytes_moved(storage: Storage, size: int, itemsize: int) -> tuple[int, int]:
    """By each sweep of a pass that takes a step, if it touches each vector once."""
    pair = 2 * (4 if storage.float32_pairs else itemsize) * bool(storage.pairs)
    diagonal = (4 if size > DOUBLE_DIAGONAL_UP_TO else itemsize) * storage.diagonal
    # Both read x, two gradients and d. The second writes four vectors.
    first = 4 * itemsize + storage.pairs * pair + diagonal
    second = 8 * itemsize + (storage.pairs + 1) * pair + 4 * diagonal
    return size * first, size * second


def bandwidth_shares(on: Platform, name: str, dtype: str, size: int, passes: int) -> Figures:
    """A kernel's time is that of its part of the pass, less the same part for a short vector."""
    if on.compiles:
        raise UsageError("XLA fuses the sweeps with the objective, so they cannot be timed apart")
    options, x0 = SOLVES[name], on.put(np.ones(size, dtype))
    settings = checked_settings(read_x0(x0).layout, {"method": options["method"]})
    storage = settings.schedule(size).first.storage
    moved = bytes_moved(storage, size, np.dtype(dtype).itemsize)
    passes += 2 * storage.pairs
    copy, long = copy_bandwidth(on, size), median_pass(on, size, passes, dtype, **options)
    figures = {
        "n": size,
        "sweeps": sweeps_of(options["method"], on, x0, options.get("bounds")),
        "microseconds": 1e6 * sum(long),
        "share": sum(moved) / sum(long) / copy,
    }
    if on.kind == "cpu":
        return figures
    short = median_pass(on, min(size, FLOAT32_PAIRS_FROM), passes, dtype, **options)
    for kernel, count, late, soon in zip(("measure", "update"), moved, long, short, strict=True):
        is_longer = size > FLOAT32_PAIRS_FROM and late > soon
        figures[f"share_of_{kernel}"] = count / (late - soon) / copy if is_longer else math.nan
    return figures


def final_bits(on: Platform, size: int, changes_stream: bool = False) -> bytes:
    weights, x0 = on.put(_weights(size, "float64")), on.put(np.ones(size))
    if on.compiles:
        result = xcg.minimize(_bowl, x0, (weights,), jac=True, gtol=0, maxiter=2 * STEPS)
        return bytes(on.get(result.x).tobytes())
    on.wait(x0)  # the side stream must wait for the solver's work, but not for the user's
    solver = xcg.Solver(x0, gtol=0)
    solver.run(_bowl, (weights,), jac=True, maxiter=STEPS)
    with on.side_stream() if changes_stream and on.side_stream else contextlib.nullcontext():
        return bytes(on.get(solver.run(_bowl, (weights,), jac=True, maxiter=STEPS).x).tobytes())


def same_bits(on: Platform, size: int) -> Figures:
    first = ahead_of_time(final_bits, on, size)
    if final_bits(on, size) != first:
        raise WrongResult("the same solve gave other bits the second time")
    if on.side_stream is not None and final_bits(on, size, True) != first:
        raise WrongResult("a solve gave other bits after a change of stream")
    return {"n": size, "changed_stream": on.side_stream is not None}
