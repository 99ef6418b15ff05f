"""The most bytes that an action holds at once, as each library's allocator reports them."""

import tracemalloc
from collections.abc import Callable
from typing import Any

from xcg_benchmarks.errors import require

Action = Callable[[], object]


def traced_peak(action: Action) -> int:
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def cupy_peak(action: Action) -> int:
    lent: dict[int, int] = {}
    totals = [0]

    def on_allocation(_: object, mem_ptr: int, mem_size: int, **others: object) -> None:
        lent[mem_ptr] = mem_size
        totals.append(sum(lent.copy().values()))

    def on_release(_: object, mem_ptr: int, **others: object) -> None:
        lent.pop(mem_ptr, None)

    methods = {"name": "xcg", "malloc_postprocess": on_allocation, "free_postprocess": on_release}
    with type("Peak", (require("cupy").cuda.MemoryHook,), methods)():
        action()
    return max(totals)


def program_bytes(stats: Any) -> int:
    """What a compiled JAX program holds while it runs. An output may take an argument's place."""
    held = stats.argument_size_in_bytes + stats.output_size_in_bytes + stats.temp_size_in_bytes
    return int(held - stats.alias_size_in_bytes)


def torch_peak(action: Action) -> int:
    cuda = require("torch").cuda
    cuda.reset_peak_memory_stats()
    before = cuda.memory_allocated()
    action()
    return int(cuda.max_memory_allocated() - before)
