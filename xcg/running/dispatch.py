"""How a checked call runs: on the host, traced by JAX, or as a batch.

Compiling the whole loop costs seconds, which a CPU does not repay. So there the host runs the loop
for JAX's arrays too, unless the call is traced. JAX is imported only for them.
"""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from xcg.algorithm.objective.user_functions import GRADIENT_CHOICES
from xcg.call.result import Result, attach_result
from xcg.call.settings import Call, Settings
from xcg.running.batched import run as batched
from xcg.running.batched.inputs import Inputs
from xcg.running.batched.objective import RowObjective
from xcg.running.batched.padded import PaddedRows
from xcg.running.host.run import run
from xcg.running.host.solve import Solve
from xcg_backends.arrays import Array
from xcg_backends.arrays.host import HostAdapter, SharedMemoryAdapter
from xcg_backends.arrays.layout import Layout, Start, is_traced
from xcg_backends.choose import batch_lanes, lanes_for_jax
from xcg_backends.memory import refuse_large_matrices

if TYPE_CHECKING:
    from xcg.algorithm.objective.staged import StagedCall


def solve(settings: Settings, call: Call, start: Start, bounds: Any) -> Result:
    """For `minimize`."""
    try:
        if start.layout.is_jax:
            return _solve_on_jax(settings, call, start, bounds)
        call = with_gradient(call, start.layout)
        return run(Solve.of(settings, start, bounds, call.kind), call, None, is_last=True)
    except BaseException as error:
        if not hasattr(error, "result"):  # it came before any point had been evaluated
            attach_result(error, lambda: None)
        raise


def with_gradient(call: Call, layout: Layout, is_batch: bool = False) -> Call:
    """Adds autograd for PyTorch. JAX's gradients come later, when the objective is traced."""
    if call.functions.jac is not None or layout.is_jax:
        return call
    if not layout.is_torch:
        raise TypeError(
            f"the gradient is missing: {GRADIENT_CHOICES}; or make x0 a JAX array or a PyTorch "
            "tensor, for autodiff"
        )
    from xcg.algorithm.objective.autograd import with_autograd

    return call._replace(functions=with_autograd(call.functions, layout, is_batch))


def solve_batch(settings: Settings, call: Call, inputs: Inputs) -> Result:
    """For `minimize_batch`."""
    members, start, data, box = inputs
    if not members:
        return batched.empty_result(call, start)
    try:
        recording = batched.recording_for(settings, call, inputs.row.layout, box is not None)
        stays_on_device = recording is not None and call.differences is None
        adapter, lanes = batch_lanes(start, are_small=stays_on_device)
        gpu_lanes = lanes_for_jax(start) if stays_on_device and start.layout.is_jax else None
        with (gpu_lanes or adapter).on_device():
            if gpu_lanes is None:
                objective = row_objective(adapter, call, data)
            else:
                from xcg.running.batched.jax_on_gpu import RowsOnGpu

                objective = RowsOnGpu(adapter, call, data)
            return batched.run(settings, call, inputs, objective, recording, gpu_lanes or lanes)
    except BaseException as error:
        if not hasattr(error, "result"):
            attach_result(error, lambda: None)
        raise


def row_objective(adapter: HostAdapter, call: Call, data: tuple[Array, ...]) -> RowObjective:
    call = with_gradient(call, adapter.layout, is_batch=True)
    if adapter.layout.is_jax:
        from xcg.running.batched.compiled import CompiledRows

        return CompiledRows(adapter, call, data)
    may_use_jax = adapter.layout.xp is np and "jax" in sys.modules
    return (PaddedRows if may_use_jax else RowObjective)(adapter, call, data)


def resume(solve: Solve, call: Call) -> Result:
    """For `Solver.run`."""
    layout = solve.setup.adapter.layout
    if not layout.is_jax:
        return run(solve, with_gradient(call, layout), None, is_last=False)

    from xcg.algorithm.objective.staged import staged_for_host

    staged = staged_for_host(layout, call.functions, call.args)
    refuse_tracing(staged and staged.captured, call.traceable)
    return _run_compiled(solve, call, staged, is_last=False)


def refuse_tracing(*values: Any) -> None:
    from xcg_backends.jax.staging import is_under_jit

    if is_traced(values) or is_under_jit():
        raise TypeError(
            "a Solver runs in Python, so not under jit, vmap or grad; use xcg.minimize there"
        )


def _solve_on_jax(settings: Settings, call: Call, start: Start, bounds: Any) -> Result:
    from xcg.algorithm.objective.staged import staged_for_host
    from xcg_backends.jax.adapter import is_on_one_cpu
    from xcg_backends.jax.staging import TRACING_ERRORS, is_under_jit

    def on_host() -> Result:
        return _run_compiled(Solve.of(settings, start, bounds, call.kind), call, staged, True)

    layout = start.layout
    refuse_large_matrices(settings.schedule(layout.size).first.storage.matrices, start)
    given = bounds, getattr(bounds, "__dict__", None), settings.traceable, call.traceable
    is_concrete = not (start.is_traced or is_traced(given) or is_under_jit())
    if is_concrete and start.is_on_one_cpu and is_on_one_cpu(given):
        staged = staged_for_host(layout, call.functions, call.args)
        captured = staged and staged.captured
        if not is_traced(captured) and is_on_one_cpu(captured):
            try:
                return on_host()
            except TRACING_ERRORS:  # a rule or preconditioner may hold what vmap or grad traces
                if staged is None:
                    raise

    from xcg.running.traced import solve as traced

    try:
        return traced.solve(settings, call, start, bounds)
    except TRACING_ERRORS:
        if not is_concrete or is_traced(call.args):
            raise
        staged = staged_for_host(layout, call.functions, call.args)
        if staged is not None and is_traced(staged.captured):
            raise
    return on_host()


def _run_compiled(solve: Solve, call: Call, staged: "StagedCall | None", is_last: bool) -> Result:
    """With the objective compiled on its own, if JAX could trace it."""
    from xcg.algorithm.objective.staged import CompiledObjective

    adapter = solve.setup.adapter
    assert isinstance(adapter, SharedMemoryAdapter)
    objective = None if staged is None else CompiledObjective(staged, adapter.wrap)

    result = run(solve, call, objective, is_last)
    result.fun = adapter.wrap(np.asarray(result.fun, objective.value_dtype if objective else float))
    return result
