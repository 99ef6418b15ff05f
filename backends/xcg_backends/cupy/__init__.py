"""The CUDA kernels, and how CuPy compiles and launches them for its own arrays and PyTorch's."""

import os

KERNEL_SWITCH = "XCG_CUPY_KERNELS"  # 0 asks for the array library's own operations


def are_kernels_wanted() -> bool:
    return os.environ.get(KERNEL_SWITCH) != "0"
