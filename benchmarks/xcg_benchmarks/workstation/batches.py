"""The time of a batch of small fits."""

import time

import numpy as np

import xcg
from xcg_benchmarks.running.platforms import Platform
from xcg_benchmarks.workstation.items import Figures, WrongResult
from xcg_problems.batches import BATCHES

FITS = BATCHES["batch_decays"]
GTOL = 1e-5
JUDGED = 10_000  # members, evenly spaced
LEAST_SOLVED = 0.99


def timed_batch(on: Platform, members: int) -> Figures:
    """The second solve's time, since the first compiles."""
    start, data = FITS.draw(members)
    x0, on_device, times = on.put(start), on.put(data), []
    for _ in range(2):
        on.wait((x0, on_device))
        began = time.perf_counter()
        result = xcg.minimize_batch(FITS.value_and_grad, x0, data=on_device, jac=True, gtol=GTOL)
        on.wait(result.x)
        times.append(time.perf_counter() - began)
    rows = slice(None, None, max(members // JUDGED, 1))
    success = on.get(result.success)
    gradients = FITS.value_and_grad(on.get(result.x)[rows], data[rows])[1]
    if false := int(np.sum(success[rows] & ~(abs(gradients).max(axis=1) <= 1.01 * GTOL))):
        raise WrongResult(f"{false} members claim a success that their gradients deny")
    if success.mean() < LEAST_SOLVED:
        raise WrongResult(f"only {success.mean():.1%} of the members converged")
    return {"members": members, "time": times[1], "first_time": times[0]}
