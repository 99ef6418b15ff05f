"""Timing on a machine that is shared, where only times taken side by side compare."""

import contextlib
import time
from collections.abc import Callable, Mapping

from xcg_benchmarks.errors import require

ROUNDS = 5
SHORTEST_SAMPLE = 0.02  # seconds; a quicker action is repeated
HOPELESS = 3.0  # times the best so far; such an entrant is not timed again


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def best_times(samplers: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """The least time that each sampler reports, with one BLAS thread or the default.

    They take turns, so that a slow spell falls on all alike.
    """
    best, blas = (
        dict.fromkeys(samplers, float("inf")),
        require("threadpoolctl").ThreadpoolController(),
    )
    for turn in range(ROUNDS):
        for name, sample in samplers.items():
            if turn > 0 and len(best) > 2 and best[name] > HOPELESS * sorted(best.values())[1]:
                continue
            for threads in (None, 1):
                with blas.limit(limits=threads) if threads else contextlib.nullcontext():
                    until = time.perf_counter() + SHORTEST_SAMPLE
                    best[name] = min(best[name], sample())
                    while time.perf_counter() < until:
                        best[name] = min(best[name], sample())
    return best
