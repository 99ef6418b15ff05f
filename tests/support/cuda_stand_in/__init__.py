"""Runs the real CuPy wheel with no GPU, by replacing the CUDA layer under it in this process.

It shows CuPy's API, dtypes, devices, launches and reads, and the kernels' arithmetic. It catches
a missing wait, work on two streams in no order, and a pointer to another device. It says
nothing about GPU time, GPU rounding, or races between blocks. It needs g++, the Python headers
and exactly the CuPy version that the `cuda-stand-in` extra pins.
"""

import ctypes
import functools
import importlib
import sys
import sysconfig

from tests.support.cuda_stand_in import cublas
from tests.support.cuda_stand_in.device import HERE, Device, shared_library

CUPY_VERSION = "14.2.0"
# Each function of runtime.cpp, and the entries of CuPy's function tables that it takes over.
REPLACEMENTS = {
    "do_nothing": "_ensure_context eventDestroy streamDestroy moduleUnload",
    "record_event": "eventRecord",
    "wait_for_event": "streamWaitEvent",
    "synchronize": "streamSynchronize eventSynchronize",
    "synchronize_device": "deviceSynchronize",
    "answer_zero": "streamIsCapturing deviceCanAccessPeer pointerGetMemoryType",
    "make_handle": "eventCreate eventCreateWithFlags streamCreate streamCreateWithFlags "
    "streamCreateWithPriority",
    "report_done": "eventQuery",
    "count_devices": "getDeviceCount",
    "get_device": "getDevice",
    "set_device": "setDevice",
    "get_attribute": "deviceGetAttribute",
    "allocate": "malloc",
    "allocate_pinned": "hostAlloc",
    "release": "free freeHost",
    "copy_bytes": "memcpy",
    "copy_later": "memcpyAsync",
    "copy_between_devices": "memcpyPeer memcpyPeerAsync",
    "fill_bytes": "memset memsetAsync",
    "describe_pointer": "pointerGetAttributes",
    "load_module": "moduleLoadData",
    "find_kernel": "moduleGetFunction",
    "launch_kernel": "launchKernel",
}


@functools.cache
def install():
    """Call before CuPy is imported. Returns the `Device`."""
    assert "cupy" not in sys.modules, "the stand-in must be installed before CuPy is imported"
    device = Device()
    source = (HERE / "runtime.cpp").read_text()
    library = shared_library(source, f"-I{sysconfig.get_paths()['include']}")
    library.connect_to(ctypes.py_object(device))
    _replace_runtime(library, device)

    import cupy_backends.cuda.libs as libraries

    libraries.cublas = sys.modules[f"{libraries.__name__}.cublas"] = cublas

    import cupy

    cupy.cuda.compiler._compile_module_with_cache = device.compile_module
    # CUB is precompiled GPU code. Declining makes CuPy use its own kernels.
    cupy.cuda.cub.cub_reduction = cupy.cuda.cub.cub_scan = lambda *args, **kwargs: None
    cupy._core.set_reduction_accelerators([])
    importlib.import_module("tests.support.cuda_stand_in.fft").install()
    return device


def _replace_runtime(library, device):
    from cupy_backends.cuda.api import driver, runtime

    # CuPy's other Cython modules bind to these tables when they are imported, which is later.
    tables = [*runtime.__pyx_capi__.items(), *driver.__pyx_capi__.items()]
    for replacement, names in REPLACEMENTS.items():
        for name, capsule in tables:
            if name in names.split():
                function = getattr(library, replacement)
                ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), function)

    library.set_device.restype = ctypes.py_object
    runtime.getDevice, runtime.setDevice = library.get_device, library.set_device
    runtime.getDeviceCount = library.count_devices
    runtime.deviceSynchronize = device.synchronize
    runtime.driverGetVersion = lambda: 0  # no driver: this is how xcg knows that it is no GPU
