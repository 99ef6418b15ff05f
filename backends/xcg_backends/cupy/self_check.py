"""Use a CUDA kernel only where it compiles and agrees with the reference."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import array_api_compat.cupy as xp
import cupy
import numpy as np

from xcg_backends.arrays import Array
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.arrays.layout import Layout
from xcg_backends.arrays.structure import Structure
from xcg_backends.cupy import KERNEL_SWITCH, are_kernels_wanted, lanes
from xcg_backends.cupy.gpu import CupyGpu, GpuAdapter
from xcg_backends.cupy.kernels import FEW_ROWS, Variant
from xcg_backends.native.lane_interpreter import ARITHMETIC
from xcg_backends.native.lanes import MEMBERS, Lanes, lane_tape
from xcg_backends.native.recorder import Recorder
from xcg_backends.native.sweeps import DirectSweeps
from xcg_backends.native.symbol import Op
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.array_api import ArraySweeps
from xcg_backends.sweeps.sample_pass import sample_pass
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO

T = TypeVar("T")
SAMPLE_SIZE, SAMPLE_ROWS = 291, 5  # two blocks and two tiles, the last of each short


def _adapter_for(x: Array) -> GpuAdapter:
    on_gpu = cupy.asarray(x)
    return GpuAdapter(Layout(xp, Structure(x), [on_gpu], on_gpu.device), CupyGpu(on_gpu.device))


def or_warning(check: Callable[[], T]) -> T | None:
    """What the check returns, or None and a warning. A lack of memory is not the kernels' fault."""
    try:
        return check()
    except (AssertionError, RuntimeError, OSError, cupy.cuda.compiler.CompileException) as error:
        warnings.warn(
            f"xcg's CUDA kernels failed their check on device {cupy.cuda.Device().id}, so slower "
            f"operations are used. Set {KERNEL_SWITCH}=0 to skip the check. The cause: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def checked_kernels(adapter: GpuAdapter, storage: Storage, bounded: bool) -> dict[str, Any] | None:
    """For a solve on the current device."""
    bits = adapter.xp.finfo(adapter.dtype).bits
    diagonal_bits = 32 if adapter.size > DOUBLE_DIAGONAL_UP_TO else bits
    kind = storage.pairs > FEW_ROWS, bounded, storage.float32_pairs, storage.operator
    variant = Variant(bits, diagonal_bits if storage.diagonal else None, *kind)
    return _checked(adapter.gpu.number, variant) if are_kernels_wanted() else None


@functools.cache
def _checked(device: int, variant: Variant) -> dict[str, Any] | None:
    float32_diagonal = variant.diagonal_bits not in (None, variant.bits)
    x = np.zeros(SAMPLE_SIZE + DOUBLE_DIAGONAL_UP_TO * float32_diagonal, f"float{variant.bits}")
    storage = Storage(
        SAMPLE_ROWS, variant.diagonal_bits is not None, 0, variant.float32_pairs, variant.operator
    )

    def check() -> dict[str, Any]:
        kernels, adapter = variant.compiled(), _adapter_for(x)
        with adapter.on_device():
            sweeps = functools.partial(DirectSweeps, kernels=kernels)
            found = sample_pass(sweeps, adapter, storage, variant.bounded)
        on_host = HostAdapter(Layout(np, Structure(x), [x]))
        with np.errstate(all="ignore"):
            expected = sample_pass(ArraySweeps, on_host, storage, variant.bounded)
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4 * x.size**0.5)
        return kernels

    return or_warning(check)


def checked_batch_kernel(adapter: GpuAdapter) -> Any:
    """For a batch on the current device. None if there is none."""
    return _checked_batch_kernel(adapter.gpu.number) if are_kernels_wanted() else None


@functools.cache
def _checked_batch_kernel(device: int) -> Any:
    def check() -> Any:
        kernel, adapter = lanes.compiled(), _adapter_for(np.zeros(1))
        with adapter.on_device():
            found = _sample_batch(lanes.GpuLanes(adapter, kernel), cupy.asarray, cupy.asnumpy)
        np.testing.assert_allclose(found, _sample_batch(Lanes(), np.array, np.array), rtol=1e-9)
        return kernel

    return or_warning(check)


def _sample_batch(interpreter: Lanes, put: Callable[[Any], Any], get: Callable[[Any], Any]) -> Any:
    """Every operation once, in a pass that some members finish."""
    recorder, count, random = Recorder(), SAMPLE_SIZE, np.random.default_rng(0)
    registers = recorder.registers_of(recorder.inputs_like([0.0] * 5))
    number, stage, kept, a, b = registers
    new = [
        recorder.apply(op, *(a, b, kept)[: ARITHMETIC[op][0]]).register
        for op in map(Op, ARITHMETIC)
    ]
    with recorder.only_if(flag := recorder.apply(Op.LESS, a, number)):
        skipped = recorder.apply(Op.ADD, a, kept).register
    new.append(recorder.apply(Op.SELECT, flag.register, skipped, b).register)
    tape = lane_tape(recorder, [number], ([a], [b]), [stage, kept], [flag.register, a], new)

    state = random.uniform(size=(-(-count // MEMBERS), 2, MEMBERS)) * [[0], [1]]
    inputs = random.uniform(1, 9, (count, 1)), random.uniform(1, 9, (count, 1)).astype(np.float32)
    state, *tables = map(put, (state, *inputs, np.zeros((count, len(new)))))
    tape = interpreter.prepared(tape.with_numbers((3.0,)))
    finished = interpreter.run_pass(tape, state, count, *tables)
    return np.concatenate([[finished], get(state)[:-1].ravel(), get(tables[2]).ravel()])
