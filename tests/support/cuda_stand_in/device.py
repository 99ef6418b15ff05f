"""Compiles CUDA source with g++, runs it, and counts launches and reads."""

import ctypes
import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(tempfile.gettempdir(), f"xcg-stand-in-{os.getuid()}-{sys.implementation.cache_tag}")
DEVICE_TO_HOST = 2
ENTRY = """
extern "C" int run(unsigned blocks, unsigned threads, void** arguments, int reverse) {{
  return stand_in::launch({name}, blocks, threads, arguments, {has_barriers:d}, reverse);
}}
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

    def compile_module(self, source, options=(), **_):
        from cupy.cuda.function import Module

        self.sources.append((source, options))
        module = Module()
        module.load(str(len(self.sources)).encode())
        return module

    def find_kernel(self, module, name):
        source, options = self.sources[module - 1]
        has_barriers = "__syncthreads" in source or "__shfl" in source
        entry = ENTRY.format(name=name, has_barriers=has_barriers)
        flags = [
            flag for flag in options if flag.startswith("-D") or flag.endswith("_core/include")
        ]
        whole = f'#include "cuda_on_cpu.h"\n{source}{entry}'
        self._kernels.append((name, shared_library(whole, f"-I{HERE / 'include'}", *flags).run))
        return len(self._kernels)

    def launch(self, kernel, blocks, threads, arguments, stream):
        name, run = self._kernels[kernel - 1]
        self.launches.append(name)
        self.streams.add(stream)
        if self.replayed is None and not run(
            blocks, threads, ctypes.c_void_p(arguments), self.reverse
        ):
            raise RuntimeError(f"{name}: some threads never reach a barrier")

    def pinned(self, address, size):
        self._pinned[address] = size

    def copied(self, direction, to, size):
        if direction != DEVICE_TO_HOST:
            return
        self.reads, self.last_read = self.reads + 1, (size, size <= self._pinned.get(to, 0))
        if self.recorded is not None:
            self.recorded.append(ctypes.string_at(to, size))
        if self.replayed is not None:
            ctypes.memmove(to, next(self.replayed), size)

    def describe(self, device, pointer):
        from cupy_backends.cuda.api.runtime import PointerAttributes

        return PointerAttributes(device, pointer, pointer, 0)
