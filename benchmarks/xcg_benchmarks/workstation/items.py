"""How an item runs in a library's own process. An item is a function of a `Platform`."""

import concurrent.futures
import gc
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from xcg_benchmarks.errors import UsageError, one_line
from xcg_benchmarks.running.platforms import Platform, platform, side_by_side

Figures: TypeAlias = dict[str, Any]
Call: TypeAlias = tuple[Any, ...]  # a function, and its arguments after the platform
T = TypeVar("T")

OK, SKIPPED, WRONG, FAILED = "ok", "skipped", "wrong", "failed"
OUT_OF_MEMORY = ("out of memory", "resource_exhausted")  # as CuPy, PyTorch and JAX say it
_begun: dict[Call, "concurrent.futures.Future[Any]"] = {}


class WrongResult(Exception):
    pass


def refuse_fallback() -> None:
    """Kernels that fail their own check must not give way to slower sweeps unnoticed."""
    warnings.filterwarnings("error", "xcg's CUDA kernels")


def performed(job: tuple[str, Call]) -> Figures:
    """The item's figures and its outcome. It never raises."""
    backend, (function, *arguments) = job
    refuse_fallback()
    try:
        figures: Figures = function(platform(backend), *arguments)
        return {"outcome": OK} | figures
    except WrongResult as error:
        return {"outcome": WRONG, "reason": str(error)}
    except UsageError as error:
        return {"outcome": SKIPPED, "reason": str(error)}
    except Exception as error:
        if isinstance(error, MemoryError) or any(map(str(error).lower().count, OUT_OF_MEMORY)):
            return {"outcome": SKIPPED, "reason": f"it does not fit: {one_line(error)}"}
        return {"outcome": FAILED, "reason": one_line(error)}


def release_memory(on: Platform) -> Figures:
    """For the other libraries' processes, which share the card."""
    gc.collect()
    if on.kind == "gpu" and (torch := sys.modules.get("torch")):
        torch.cuda.empty_cache()
    if on.kind == "gpu" and (cupy := sys.modules.get("cupy")):
        cupy.get_default_memory_pool().free_all_blocks()
    return {}


def begin(on: Platform, calls: list[Call]) -> Figures:
    """Starts these calls in threads, and returns at once. XLA compiles without the GIL."""
    pool = concurrent.futures.ThreadPoolExecutor(side_by_side())
    _begun.update({call: pool.submit(call[0], on, *call[1:]) for call in calls})
    pool.shutdown(wait=False)
    return {"programs": len(calls)}


def wait_for_all(on: Platform, seconds: float) -> Figures:
    """A call that has not started by then is left to its own item."""
    concurrent.futures.wait(_begun.values(), seconds)
    left = [call for call, future in _begun.items() if future.cancel()]
    for call in left:
        del _begun[call]
    concurrent.futures.wait(_begun.values())
    return {"programs_left": len(left)}


def ahead_of_time(function: Callable[..., T], on: Platform, *arguments: Any) -> T:
    """What the call returns. It is made now, unless `begin` has started it."""
    begun = _begun.pop((function, *arguments), None)
    return function(on, *arguments) if begun is None else begun.result()
