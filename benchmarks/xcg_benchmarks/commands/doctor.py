"""Say which backends and devices work, and what to install for the rest."""

import argparse

import numpy as np

import xcg
import xcg_problems
from xcg_benchmarks import platforms
from xcg_benchmarks.errors import UsageError, one_line
from xcg_benchmarks.runner import in_own_process

SIZE = 1000  # enough for several CUDA blocks
AGREEMENT = 1e-5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def check(backend: str) -> tuple[bool, str]:
    """Whether nothing is broken (a backend may be absent), and what was found."""
    try:
        on = platforms.platform(backend)
    except UsageError as error:
        return True, f"not available: {error}"
    problem = xcg_problems.get("ext_himmelblau", SIZE)
    x0 = problem.start() + np.linspace(0, 1, SIZE)
    try:
        reference, result = (
            xcg.minimize(problem.value_and_grad, start, jac=True) for start in (x0, on.put(x0))
        )
    except Exception as error:
        return False, f"BROKEN on {on.device}: {one_line(error)}"
    gap = abs(on.get(result.x) - reference.x).max()
    if not (result.success and gap <= AGREEMENT):
        return False, f"BROKEN on {on.device}: {gap:.1e} from NumPy's answer. {result.message}"
    return True, f"works on {on.device}; {gap:.1e} from NumPy's answer"


def run(options: argparse.Namespace) -> int:
    print(platforms.versions())
    healthy = True
    for backend in platforms.DISTINCT:
        sound, finding = in_own_process(backend, check)
        healthy &= sound
        print(f"{backend:<9}{finding}", flush=True)
    return 0 if healthy else 1
