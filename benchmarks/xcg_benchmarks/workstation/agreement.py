"""Every kind of solve on a device, against the reference path on NumPy."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from array_api_compat import array_namespace, is_torch_array

import xcg
import xcg_problems
from xcg.algorithm.directions.auto import FLOAT32_PAIRS_FROM, MATRIX_UP_TO
from xcg.algorithm.preconditioning.learner import FIRST_TRY
from xcg_backends import native
from xcg_benchmarks.errors import require
from xcg_benchmarks.running.platforms import Platform, platform
from xcg_benchmarks.workstation.items import Figures, WrongResult, ahead_of_time
from xcg_problems.batches import BATCHES

ON_DEVICE = MATRIX_UP_TO + 2  # unknowns; with fewer, the default method works on the host
STEPS = 3  # enough to use the stored pairs
MANY_PAIRS = 12  # the kernels take more than 9 pairs in several rounds
PLATE = 45, 47  # just more unknowns than `ON_DEVICE`
DTYPES = ("float64", "float32")
AGREEMENT = {"float64": 1e-6, "float32": 2e-2}


class Check(NamedTuple):
    solve: Callable[[Platform, int], Any]  # from a platform and a size to numbers on the host
    tolerance: float = AGREEMENT["float64"]
    libraries: tuple[str, ...] = ("numpy", "cupy", "torch", "jax")
    compiles_loop: bool = True  # on JAX


def _few_steps(
    dtype: str, method: str, bounds: Any, own_size: int | None, on: Platform, size: int
) -> Any:
    problem = xcg_problems.get("ext_himmelblau", own_size or size)
    x0 = on.put((problem.start() + np.linspace(0, 1, problem.n)).astype(dtype))
    options: Any = {"jac": True, "method": method, "bounds": bounds, "maxiter": STEPS}
    return on.get(xcg.minimize(problem.value_and_grad, x0, **options).x)


def _weights(on: Platform, size: int) -> Any:
    return on.put(np.geomspace(1, 100, size))


def _bowl(weights: Any, **options: Any) -> Any:
    options = {"jac": True, "maxiter": STEPS} | options
    return xcg.minimize(
        lambda x: ((weights * x * x).sum() / 2, weights * x), weights / weights, **options
    ).x


def _many_pairs(on: Platform, size: int) -> Any:
    method = xcg.method(memory=MANY_PAIRS)
    return on.get(_bowl(_weights(on, size), method=method, maxiter=MANY_PAIRS + 2))


def _on_side_stream(on: Platform, size: int) -> Any:
    with (on.side_stream or contextlib.nullcontext)():
        return _many_pairs(on, size)


def _with_matrix(on: Platform, size: int) -> Any:
    return on.get(_bowl(_weights(on, ON_DEVICE), method="ssbroyden", bounds=(0.2, 2), maxiter=6))


def _preconditioned(bounds: Any, on: Platform, size: int) -> Any:
    def smoothed(v: Any) -> Any:
        roll = array_namespace(v).roll
        return v + (roll(v, 1) + roll(v, -1)) / 4

    return on.get(_bowl(_weights(on, size), precondition=smoothed, bounds=bounds))


def _learned(dtype: str, on: Platform, size: int) -> Any:
    """A few steps past the first fit. One side is prime, and the edges are of two kinds."""
    problem = xcg_problems.get("heated_plate", PLATE[0] * PLATE[1]).shaped()
    x0 = on.put(problem.start().astype(dtype))
    result = xcg.minimize(problem.value_and_grad, x0, jac=True, maxiter=FIRST_TRY + STEPS)
    if result.preconditioner is None:
        raise WrongResult("no preconditioner was learned")
    return on.get(result.x)


def _watched(on: Platform, size: int) -> Any:
    """The callback mixes its arrays with data on the device."""
    weights, seen = _weights(on, size), []
    _bowl(weights, callback=lambda info: seen.append(on.get(info.x + info.jac / weights)))
    return np.array(seen)


def _inside_jit(on: Platform, size: int) -> Any:
    solve = require("jax").jit(_bowl) if on.compiles else _bowl
    return on.get(solve(_weights(on, size)))


def _by_optimizer(on: Platform, size: int) -> Any:
    """The solve with many pairs, on a list of tensors."""
    if not is_torch_array(weights := _weights(on, size)):
        return _many_pairs(on, size)
    torch = require("torch")
    parts = [torch.ones_like(part, requires_grad=True) for part in weights.chunk(3)]
    optimizer = xcg.torch_optimizer(parts, history_size=MANY_PAIRS, max_iter=MANY_PAIRS + 2)

    def closure() -> Any:
        optimizer.zero_grad()
        loss = (weights * torch.cat(parts) ** 2).sum() / 2
        loss.backward()
        return loss

    optimizer.step(closure)
    return on.get(torch.cat(parts).detach())


def _batch(dtype: str, on: Platform, size: int) -> Any:
    fits = BATCHES["batch_decays"]
    x0, data = (on.put(array.astype(dtype)) for array in fits.draw(min(size // 50, 300)))
    options: Any = {"data": data, "jac": True, "bounds": (-2, 4), "gtol": 1e-3}
    return on.get(xcg.minimize_batch(fits.value_and_grad, x0, **options).x)


CHECKS = {
    **{
        f"{method}{' with bounds' * bool(bounds)} in {dtype}": Check(
            functools.partial(_few_steps, dtype, method, bounds, None), AGREEMENT[dtype]
        )
        for dtype, method, bounds in itertools.product(DTYPES, ("auto", "mscg"), (None, (1.2, 2.9)))
    },
    **{
        f"{name} pairs": Check(functools.partial(_few_steps, "float64", "auto", None, size))
        for name, size in (("float64", ON_DEVICE), ("float32", FLOAT32_PAIRS_FROM))
    },
    f"{MANY_PAIRS} pairs": Check(_many_pairs),
    "ssbroyden": Check(_with_matrix),
    "a preconditioner": Check(functools.partial(_preconditioned, None)),
    "a preconditioner with bounds": Check(functools.partial(_preconditioned, (0.2, 2))),
    **{
        f"a learned preconditioner in {dtype}": Check(
            functools.partial(_learned, dtype), AGREEMENT[dtype]
        )
        for dtype in DTYPES
    },
    "a callback": Check(_watched),
    "a side stream": Check(_on_side_stream, libraries=("cupy", "torch")),
    "inside jit": Check(_inside_jit, libraries=("jax",)),
    # The optimizer takes bolder steps, and a batch ends at its tolerance.
    "the optimizer": Check(_by_optimizer, AGREEMENT["float32"], ("torch",)),
    **{
        f"a batch in {dtype}": Check(
            functools.partial(_batch, dtype), AGREEMENT["float32"], compiles_loop=False
        )
        for dtype in DTYPES
    },
}


def names_for(backend: str) -> list[str]:
    return [name for name, check in CHECKS.items() if backend.startswith(check.libraries)]


def solved(on: Platform, name: str, size: int) -> Any:
    return CHECKS[name].solve(on, size)


def compared(on: Platform, name: str, size: int) -> Figures:
    found = ahead_of_time(solved, on, name, size)
    with mock.patch.dict(os.environ, {native.SWITCHES[0]: "0"}):
        gap = float(abs(found - solved(platform("numpy"), name, size)).max())
    if not gap <= CHECKS[name].tolerance:
        raise WrongResult(f"{name} is {gap:.0e} from the reference path")
    return {"gap": gap}
