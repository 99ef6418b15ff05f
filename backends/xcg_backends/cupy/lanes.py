"""A batch's tapes on a GPU. The state stays there, and the host reads one count in each pass."""

import ctypes
import functools
import math
from typing import Any

import cupy
import numpy as np

from xcg_backends.arrays import Array
from xcg_backends.cupy import kernels
from xcg_backends.cupy.gpu import GpuAdapter
from xcg_backends.native.lanes import FIRST_TRIAL_ROW, ID_ROW, MEMBERS, LaneInterpreter, LaneTape

THREADS = 128  # of a block
BLOCKS_PER_MULTIPROCESSOR = 4  # each thread needs memory for its registers


def compiled() -> Any:
    """For the current device."""
    module = cupy.RawModule(code=kernels.source_of("lanes.cu"), options=kernels.OPTIONS)
    return {name: module.get_function(name).kernel for name in ("replay", "move")}


class GpuInterpreter(LaneInterpreter):
    """The arrays are those of the user's library, and the work goes on its current stream."""

    name = "CUDA kernels"
    max_finished_share = 0.25  # dropping members takes several launches and reads

    def __init__(self, adapter: GpuAdapter, kernels: dict[str, Any]) -> None:
        self._adapter, self._gpu, self._kernels = adapter, adapter.gpu, kernels
        self.xp, self.device = adapter.layout.xp, adapter.layout.device
        self._scratch, self._finished = self._upload(np.zeros(1)), self._upload(np.zeros(1))
        self._on_host = cupy.cuda.alloc_pinned_memory(8)
        self._counted = self._dropped = self._last_count = 0
        counter = self._gpu.pointer_to(self._finished)
        self._read = functools.partial(counter.copy_to_host_async, self._on_host.ptr, 8)

    def on_device(self) -> Any:
        return self._adapter.on_device()

    def _upload(self, array: Array) -> Array:
        return self.xp.asarray(array, device=self.device, copy=True)

    def prepared(self, tape: LaneTape) -> LaneTape:
        steps, uniforms = self._upload(tape.steps.view(np.int32)), self._upload(tape.uniforms)
        return tape._replace(steps=steps, uniforms=uniforms)

    def replay(self, tape: LaneTape, state: Array, count: int, *tables: Array) -> None:
        self._launch(tape, state, count, tables, 0)

    def run_pass(self, tape: LaneTape, state: Array, count: int, *tables: Array) -> int:
        if count != self._last_count:  # those that had finished have been dropped
            self._dropped, self._last_count = self._counted, count
        self._launch(tape, state, count, tables, self._gpu.address(self._finished))
        self._read(self._gpu.stream)
        self._gpu.stream.synchronize()
        self._counted = ctypes.c_int64.from_address(self._on_host.ptr).value
        return self._counted - self._dropped

    def row(self, state: Array, row: int, count: int) -> Array:
        return self._adapter.read(super().row(state, row, count))

    def write_terminations(self, tape: LaneTape, state: Array, places: Array, table: Array) -> None:
        on_device = self._upload(places.astype(np.int64))
        self._launch(tape, state, len(places), [table] * 3, 0, self._gpu.address(on_device))

    def move(self, state: Array, trials: Array, to: Array, origin: Array) -> None:
        address, places = self._gpu.address, self._upload(np.array([to, origin], np.int64))
        self._run("move", len(to), [address(state), state.shape[1], len(to), address(places)])
        trials[places[0]] = trials[places[1]]

    def _blocks(self, count: int) -> int:
        return int(
            min(math.ceil(count / THREADS), BLOCKS_PER_MULTIPROCESSOR * self._gpu.multiprocessors)
        )

    def _run(self, name: str, count: int, words: list[Any]) -> None:
        argument = np.array(words, np.uint64).view(f"V{8 * len(words)}")
        self._kernels[name]((self._blocks(count),), (THREADS,), (argument,), 0, self._gpu.stream)

    def _launch(
        self, tape: LaneTape, state: Array, count: int, tables: Any, counter: int, places: int = 0
    ) -> None:
        gpu, address, blocks = self._gpu, self._gpu.address, self._blocks(count)
        room = min(blocks * THREADS, count + MEMBERS) * tape.registers
        if len(self._scratch) < room:
            self._scratch = gpu.allocator(room, 64)()
        words = [address(tape.steps), len(tape.steps), tape.registers, address(tape.uniforms)]
        words += address(state), state.shape[1], count
        for table in tables:
            words += address(table), table.shape[1], table.itemsize == 8
        words += address(self._scratch), counter, FIRST_TRIAL_ROW, ID_ROW, places
        self._run("replay", count, words)
