"""One side of the race against an earlier commit. It runs as a script, under either commit's xcg.

So it uses only xcg's public names. It reads pickled requests, and answers each: a job with its
evaluations and the share that was solved, and None with the times of the last job.
"""

import functools
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import xcg
import xcg_problems
from xcg_problems.batches import BATCHES

OPTIONS: dict[str, Any] = {"gtol": 1e-6, "maxiter": 30_000}
SHORTEST_SAMPLE = 0.05  # seconds; a quicker solve is repeated


def prepared(way: str, name: str, x0: Any, data: Any) -> Callable[[], Any]:
    """A function that solves, and returns `nfev` and `success`."""
    if way == "batch":
        fun = BATCHES[name].value_and_grad
        return lambda: _outcome(xcg.minimize_batch(fun, x0, data=data, jac=True, **OPTIONS))
    if way == "numpy":
        both = xcg_problems.get(name, x0.size).value_and_grad
        return lambda: _outcome(xcg.minimize(both, x0, jac=True, **OPTIONS))

    import jax

    jax.config.update("jax_enable_x64", True)
    value: Any = BATCHES[name].value if way == "vmap" else xcg_problems.get(name, x0.size).value

    def solve(x0: Any, *data: Any) -> Any:
        return _outcome(result := xcg.minimize(value, x0, data, **OPTIONS)), result.x

    compiled = jax.jit(jax.vmap(solve) if way == "vmap" else solve)
    run = functools.partial(compiled, *jax.device_put((x0, data) if way == "vmap" else (x0,)))
    return lambda: jax.block_until_ready(run())[0]


def _outcome(result: Any) -> tuple[Any, Any]:
    return result.nfev, result.success


def timed(solve: Callable[[], Any]) -> Any:
    """The least wall time and the least CPU time."""
    times, until = [], time.perf_counter() + SHORTEST_SAMPLE
    while time.perf_counter() < until:
        wall, cpu = time.perf_counter(), time.process_time()
        solve()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return np.min(times, axis=0)


def serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    answer: Any = xcg.__file__
    np.seterr(all="ignore")
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        try:
            job = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        if job is not None:
            solve = prepared(*job)
        answer = timed(solve) if job is None else [float(np.mean(part)) for part in solve()]


if __name__ == "__main__":
    serve()
