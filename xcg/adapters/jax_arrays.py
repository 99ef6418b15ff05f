"""Where a solve from JAX arrays runs. Compiling the whole loop costs seconds, which a CPU does not
repay. So there the host runs the loop, unless the call is traced.
"""

from typing import Any

import jax
import numpy as np

from xcg.host.solve import Solve
from xcg.objective.staged import CompiledObjective, StagedCall, stage_call
from xcg.result import Result, attach_result
from xcg.settings import Call, Settings
from xcg_backends.edge.host import SharingEdge
from xcg_backends.edge.layout import Layout, is_traced
from xcg_backends.jax.edge import JaxEdge, is_on_one_cpu
from xcg_backends.jax.staging import TRACING_ERRORS, is_under_jit


def solve(settings: Settings, call: Call, layout: Layout, x0: Any, bounds: Any) -> Result:
    try:
        return _solve(settings, call, layout, x0, bounds)
    except BaseException as error:
        if not hasattr(error, "result"):  # it came before any point had been evaluated
            attach_result(error, lambda: None)
        raise


def _solve(settings: Settings, call: Call, layout: Layout, x0: Any, bounds: Any) -> Result:
    given = x0, bounds, getattr(bounds, "__dict__", None), settings[1:], call[3:]
    is_concrete = not is_traced(given)
    if is_concrete and is_on_one_cpu(given) and not is_under_jit():
        objective = staged_for_host(call, layout)
        captured = objective and objective.captured
        if not is_traced(captured) and is_on_one_cpu(captured):
            try:
                return run_on_host(Solve.of(settings, layout, x0, bounds), call, objective, True)
            except TRACING_ERRORS:  # a rule or preconditioner may hold what vmap or grad traces
                if objective is None:
                    raise

    from xcg.traced import solve as traced

    try:
        return traced.solve(settings, call, layout, x0, bounds)
    except TRACING_ERRORS:
        if not is_concrete or is_under_jit() or is_traced(call.args):
            raise
        objective = staged_for_host(call, layout)
        if objective is not None and is_traced(objective.captured):
            raise
    return run_on_host(Solve.of(settings, layout, x0, bounds), call, objective, True)


def staged_for_host(call: Call, layout: Layout) -> StagedCall | None:
    """None for an objective that JAX cannot trace, but that brings its own gradient."""
    dtype = np.result_type(*layout.part_dtypes)
    try:
        return stage_call(
            JaxEdge(layout, flat=True), call, (jax.ShapeDtypeStruct((layout.size,), dtype),)
        )
    except TRACING_ERRORS:
        if call.functions.jac is None or is_traced(call.args):
            raise
        return None


def run_on_host(solve: Solve, call: Call, objective: StagedCall | None, is_last: bool) -> Result:
    if objective is None:
        return solve.run(call, is_last=is_last)
    assert isinstance(solve.edge, SharingEdge)
    lend = solve.edge.lend
    compiled = CompiledObjective(objective, lend)
    result = solve.run(call, compiled, is_last)
    result.fun = lend(np.asarray(result.fun, compiled.value_dtype))
    return result
