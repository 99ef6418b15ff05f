"""A GPU as `cpp/gpu.hpp` uses it: memory and a stream from the user's library, launches from CuPy.

The vectors come from x0's library, so its allocator knows which stream uses them.
"""

import contextlib
import functools
import math
import operator
import sys
import types
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cupy
import numpy as np

from xcg_backends import native
from xcg_backends.arrays import Array, Tree
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.arrays.layout import Layout


class Buffers(NamedTuple):
    argument: Any  # CuPy passes plain bytes much faster than a structured array
    shares: Any
    totals: Any
    on_host: Any  # pinned, so that the read is one transfer


class Gpu(ABC):
    address: Callable[[Array], int]
    is_contiguous: Callable[[Array], bool]
    array_type: type
    form: Callable[[Array], tuple[Any, ...]]  # the attributes that decide if kernels can read it
    stream: Any = None  # the user's current one

    def __init__(self, device: Any, number: int) -> None:
        self.device, self.number = device, number  # the library's name for it, and CUDA's
        self._cupy_device = cupy.cuda.Device(number)
        self._earlier_streams: dict[int, Any] = {}

    @property
    def multiprocessors(self) -> int:
        return _multiprocessors(self.number)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """A context in which this device is the current one."""
        with cupy.cuda.Device(self.number):
            self._follow_stream()
            try:
                yield
            finally:
                # Memory goes back to the pool of the stream that made it, which may use it at once.
                for stream in self._earlier_streams.values():
                    stream.wait_event(self.stream.record())

    def call(self, user_code: Callable[..., Any], *arguments: Any) -> Any:
        """Calls user code, which may leave another device or stream current."""
        try:
            return user_code(*arguments)
        finally:
            self._cupy_device.use()
            self._follow_stream()

    def buffers(self, totals: int, slices: int) -> Buffers:
        return Buffers(
            np.zeros(1, f"V{native.core.LAUNCH_BYTES}"),
            self.pointer_to(self.allocator(totals * slices, 64)()),
            self.pointer_to(self.allocator(totals, 64)()),
            cupy.cuda.alloc_pinned_memory(8 * totals),
        )

    def pointer_to(self, array: Array) -> Any:
        """A CuPy pointer to the array, which keeps the array alive."""
        size = len(array) * array.itemsize
        memory = cupy.cuda.UnownedMemory(self.address(array), size, array, self.number)
        return cupy.cuda.MemoryPointer(memory, 0)

    def _follow_stream(self) -> None:
        """The work on a new stream waits for what the solver has left on the old one."""
        old, new = self.stream, self._current_stream()
        if old is not None and new.ptr != old.ptr:
            new.wait_event(old.record())
            self._earlier_streams[old.ptr] = old
            self._earlier_streams.pop(new.ptr, None)
        self.stream = new

    def copied(self, vector: Array) -> Array:
        twin = self.allocator(len(vector), 8 * vector.itemsize)()
        self.copy(twin, vector)
        return twin

    @abstractmethod
    def plain_form(self, shape: tuple[int, ...], dtype: Any) -> tuple[Any, ...]:
        """The `form` of an array that the kernels can read as it is."""

    @abstractmethod
    def allocator(self, size: int, bits: int) -> Callable[[], Array]: ...

    @abstractmethod
    def copy(self, to: Array, vector: Array) -> None:
        """By a transfer within the device, which needs no kernel."""

    @abstractmethod
    def clear(self, vector: Array) -> None: ...

    @abstractmethod
    def _current_stream(self) -> Any: ...


@functools.cache
def _multiprocessors(number: int) -> int:
    with cupy.cuda.Device(number) as device:
        return int(device.attributes["MultiProcessorCount"])


class CupyGpu(Gpu):
    address, is_contiguous = map(operator.attrgetter, ("data.ptr", "flags.c_contiguous"))
    array_type = cupy.ndarray
    form = operator.attrgetter("shape", "dtype", "strides", "data.device_id")

    def __init__(self, device: Any) -> None:
        super().__init__(device, device.id)

    def plain_form(self, shape: tuple[int, ...], dtype: Any) -> tuple[Any, ...]:
        size = np.dtype(dtype).itemsize
        strides = tuple(size * math.prod(shape[k + 1 :]) for k in range(len(shape)))
        return shape, np.dtype(dtype), strides, self.number

    def allocator(self, size: int, bits: int) -> Callable[[], Array]:
        return functools.partial(cupy.ndarray, (size,), np.dtype(f"float{bits}"))

    def copy(self, to: Array, vector: Array) -> None:
        to.data.copy_from_device_async(vector.data, vector.nbytes, self.stream)

    def clear(self, vector: Array) -> None:
        vector.data.memset_async(0, vector.nbytes, self.stream)

    def _current_stream(self) -> Any:
        return cupy.cuda.get_current_stream(self.number)


class TorchGpu(Gpu):
    address = operator.methodcaller("data_ptr")

    def __init__(self, device: Any) -> None:
        super().__init__(device, device.index or 0)
        self._torch = sys.modules["torch"]
        self.array_type = self._torch.Tensor
        self._users_device: Any = None

    def plain_form(self, shape: tuple[int, ...], dtype: Any) -> tuple[Any, ...]:
        return shape, dtype, self.device, True, False

    def form(self, array: Array) -> tuple[Any, ...]:
        is_contiguous = self.is_contiguous(array)
        return array.shape, array.dtype, array.device, is_contiguous, array.requires_grad

    @staticmethod
    def is_contiguous(array: Array) -> bool:
        """A tensor may also be sparse, or stand for the negative of its memory."""
        return array.layout is sys.modules["torch"].strided and (
            array.is_contiguous() and not array.is_neg()
        )

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Makes this device current. The outermost call notes which device the user had."""
        outer = self._users_device
        try:
            self._users_device = outer or cupy.cuda.Device()
            with super().entered():
                yield
        finally:
            self._users_device = outer

    def call(self, user_code: Callable[..., Any], *arguments: Any) -> Any:
        """Calls user code with the user's own current device, on which `device="cuda"` depends."""
        (self._users_device or self._cupy_device).use()
        return super().call(user_code, *arguments)

    def allocator(self, size: int, bits: int) -> Callable[[], Array]:
        dtype = getattr(self._torch, f"float{bits}")
        return functools.partial(self._torch.empty, size, dtype=dtype, device=self.device)

    def copy(self, to: Array, vector: Array) -> None:
        to.copy_(vector)

    def clear(self, vector: Array) -> None:
        vector.zero_()

    def _current_stream(self) -> Any:
        handle = self._torch.cuda.current_stream(self.device).cuda_stream
        if self.stream is not None and self.stream.ptr == handle:
            return self.stream
        return cupy.cuda.Stream.from_external(
            types.SimpleNamespace(__cuda_stream__=lambda: (0, handle))
        )


class GpuAdapter(HostAdapter):
    gpu: Gpu

    def __init__(self, layout: Layout, gpu: Gpu) -> None:
        super().__init__(layout, gpu)
        self.direct_shape = layout.shapes[0] if self._is_vector else None

    def from_parts(self, parts: list[Array]) -> Array:
        flat = super().from_parts(parts)
        return flat if self.gpu.is_contiguous(flat) else self.copied(flat)

    def take(self, value: Any, gradient: Tree) -> tuple[Array, Array]:
        if not self.is_plain_answer(value, gradient):
            return super().take(value, gradient)
        return value, gradient if self._is_vector else gradient.reshape(-1)
