import argparse
import functools
import os
import subprocess
import sys
from collections.abc import Callable

from xcg_benchmarks.reports.tables import Table, markdown
from xcg_benchmarks.running.platforms import cpu_name, versions
from xcg_benchmarks.running.runner import STEADY_HEAP
from xcg_benchmarks.speed import (
    batches,
    earlier,
    endings,
    fresh,
    grids,
    l1_penalty,
    network,
    nist,
    own_time,
    physics,
    preconditioned,
    races,
    steadiness,
    units,
    warm_path,
    without_gradient,
)

PARTS: dict[str, Callable[[], Table]] = {
    **{
        name: functools.partial(races.race, name)
        for name in ("everyday", "everyday-bounded", "large")
    },
    "grids": grids.against_the_side,
    "l1": l1_penalty.l1_penalty,
    "first-solve": fresh.first_solve,
    "own-time": own_time.own_time,
    "at-the-answer": races.at_the_answer,
    "own-rule": races.own_rule,
    "page-faults": fresh.page_faults,
    "vectors": own_time.vectors_held,
    "preconditioner": preconditioned.cost_of_the_identity,
    "steadiness": steadiness.steadiness,
    "endings": endings.endings,
    "units-fits": units.fits,
    "units-cutest": units.cutest,
    "units-large": units.large,
    "units-batch": units.batch,
    "no-gradient": without_gradient.no_gradient,
    "curve-fit": without_gradient.against_curve_fit,
    "error-bars": nist.error_bars,
    "warm-path": warm_path.warm_path,
    "jit-compile": races.compiling,
    "batch": batches.small_members,
    "batch-large": batches.large_members,
    "batch-first": batches.first_batch,
    "batch-memory": batches.memory,
    "network": network.network,
    "physics": physics.physics_informed,
    "dense-iteration": physics.dense_iteration,
    "earlier": earlier.race,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m xcg_benchmarks.speed")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all)")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := [name for name in names if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]}; choose from {', '.join(PARTS)}")
    # The header names the CPU, so JAX must not take a GPU. Both it and glibc read their settings
    # only when they start.
    environment = STEADY_HEAP | dict(os.environ) | {"JAX_PLATFORMS": "cpu"}
    if environment != dict(os.environ):
        command = [sys.executable, "-m", "xcg_benchmarks.speed", *names]
        sys.exit(subprocess.call(command, env=environment))
    print(f"{cpu_name()}\n{versions()}")
    for name in names:
        print(f"\n## {name}\n\n{markdown(PARTS[name]())}", flush=True)
