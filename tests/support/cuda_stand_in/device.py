"""Compiles CUDA source with g++, runs it, and counts launches and reads."""

import collections
import ctypes
import hashlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(tempfile.gettempdir(), f"xcg-stand-in-{os.getuid()}-{sys.implementation.cache_tag}")
HOST_TO_DEVICE, DEVICE_TO_HOST = 1, 2
HOST, MIN_ADDRESS = "host", 2**32
OWN_KERNELS = {
    "measure",
    "update_vectors",
    "write_point",
    "write_free_gradient",
    "summary",
    "scale_by_sizes",
    "replay",
    "move",
}
ENTRY = """
extern "C" int run_{name}(unsigned blocks, unsigned threads, void** arguments, int reverse) {{
  return stand_in::launch({name}, blocks, threads, arguments, {has_barriers:d}, reverse);
}}
extern "C" int leading_bytes_{name}() {{ return stand_in::leading_bytes({name}); }}
"""


def shared_library(source, *flags):
    header = (HERE / "include" / "cuda_on_cpu.h").read_text()
    path = CACHE / f"{hashlib.sha256(f'{header}{source}{flags}'.encode()).hexdigest()}.so"
    if not path.exists():
        CACHE.mkdir(mode=0o700, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")  # other test processes share the cache
        command = ["g++", "-std=c++17", "-O1", "-w", "-shared", "-fPIC", *flags, "-xc++", "-"]
        built = subprocess.run(
            [*command, "-o", unfinished], input=source, text=True, capture_output=True
        )
        if built.returncode:
            raise RuntimeError(built.stderr)
        unfinished.replace(path)
    return ctypes.PyDLL(str(path))


class Device:
    """What runtime.cpp calls back into. Handles count from 1, as 0 means failure."""

    def __init__(self):
        self.sources = []  # (source, options) of every module CuPy has asked for
        self.launches = []  # kernel names
        self.streams = set()  # on which there have been launches
        self.reads = 0
        self.last_read = None  # (bytes, whether into pinned memory)
        self.recorded = None  # a list to which the bytes of each read are added
        self.replayed = None  # such bytes, for the reads to give while no kernel runs
        self._pinned = {}
        self.reverse = False  # the order in which a block's threads run
        self._kernels = []
        self.uploads = 0
        self.last_uses = None  # a dict, to have the order of the work on each pointer checked
        self._blocks = {}  # the size and the device of each allocation
        self._known = collections.defaultdict(dict)  # what each stream or event comes after
        self._clock, self._in_flight = 0, []

    def compile_module(self, source, options=(), **_):
        from cupy.cuda.function import Module

        self.sources.append((source, options))
        module = Module()
        module.load(str(len(self.sources)).encode())
        return module

    def find_kernel(self, module, name):
        source, options = self.sources[module - 1]
        has_barriers = "__syncthreads" in source or "__shfl" in source
        names = re.findall(r"^KERNEL (\w+)", source, re.M) or [name]  # xcg's are compiled at once
        entry = "".join(ENTRY.format(name=each, has_barriers=has_barriers) for each in names)
        flags = [
            flag for flag in options if flag.startswith("-D") or flag.endswith("_core/include")
        ]
        whole = f'#include "cuda_on_cpu.h"\n{source}{entry}'
        self._kernels.append((name, shared_library(whole, f"-I{HERE / 'include'}", *flags)))
        return len(self._kernels)

    def launch(self, kernel, blocks, threads, arguments, stream, device):
        name, library = self._kernels[kernel - 1]
        self.launches.append(name)
        self.streams.add(stream)
        if self.replayed is None and name in OWN_KERNELS:
            first = ctypes.c_void_p.from_address(arguments).value
            words = (ctypes.c_uint64 * (library[f"leading_bytes_{name}"]() // 8)).from_address(
                first
            )
            self._check(name, [word for word in words if word > MIN_ADDRESS], stream, device)
        if self.replayed is None and not library[f"run_{name}"](
            blocks, threads, ctypes.c_void_p(arguments), self.reverse
        ):
            raise RuntimeError(f"{name}: some threads never reach a barrier")

    def _check(self, name, pointers, stream, device):
        for begin, (size, owner) in self._blocks.items():
            if owner != device and any(begin <= pointer < begin + size for pointer in pointers):
                raise RuntimeError(f"{name}: on device {device}, with a pointer to device {owner}")
        self._clock += 1
        self._known[stream][stream] = self._clock
        for pointer in pointers if self.last_uses is not None else ():
            other, time = self.last_uses.get(pointer, (stream, 0))
            if max(self._known[waiter].get(other, 0) for waiter in (stream, HOST)) < time:
                raise RuntimeError(f"{name}: stream {stream} has not waited for stream {other}")
            self.last_uses[pointer] = stream, self._clock

    def follow(self, waiter, earlier):
        for stream, time in list(self._known[earlier].items()):
            self._known[waiter][stream] = max(self._known[waiter].get(stream, 0), time)

    def synchronize(self, handle=None):
        for each in list(self._known) if handle is None else [handle]:
            self.follow(HOST, each)
        for copy in [copy for copy in self._in_flight if handle in (None, copy[0])]:
            self._in_flight.remove(copy)
            ctypes.memmove(copy[1], copy[2], len(copy[2]))

    def allocated(self, address, size, device):
        self._blocks[address] = size, device

    def pinned(self, address, size):
        self._pinned[address] = size

    def released(self, address):
        self._blocks.pop(address, None)
        self._pinned.pop(address, None)

    def copied(self, direction, to, size, stream=None):
        """A read into pinned memory on a stream arrives only once the host has waited for it."""
        self.uploads += direction == HOST_TO_DEVICE
        if direction != DEVICE_TO_HOST:
            return
        self.reads, self.last_read = self.reads + 1, (size, size <= self._pinned.get(to, 0))
        if self.recorded is not None:
            self.recorded.append(ctypes.string_at(to, size))
        if self.replayed is not None:
            ctypes.memmove(to, next(self.replayed), size)
        elif stream is not None and self.last_read[1]:
            self._in_flight.append((stream, to, ctypes.string_at(to, size)))
            ctypes.memset(to, 0xFF, size)

    def describe(self, device, pointer):
        from cupy_backends.cuda.api.runtime import PointerAttributes

        return PointerAttributes(device, pointer, pointer, 0)
