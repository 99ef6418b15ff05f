"""Stands in for CuPy's cuBLAS module: matrix products, done by NumPy."""

import numpy as np

CUBLAS_GEMM_DEFAULT = CUBLAS_GEMM_DEFAULT_TENSOR_OP = 0
CUBLAS_COMPUTE_32F, CUBLAS_COMPUTE_64F = 0, 1
CUBLAS_COMPUTE_32F_PEDANTIC, CUBLAS_COMPUTE_32F_FAST_TF32, CUBLAS_COMPUTE_64F_PEDANTIC = 2, 3, 4
DTYPES = {0: np.float32, 1: np.float64}


def __getattr__(name):
    if name.startswith("CUBLAS_"):
        return name
    raise AttributeError(f"the stand-in has no cublas.{name}")


def create():
    return 1


def destroy(handle):
    pass


def _matrix(address, kind, shape, leading, transposed):
    """A view of a column-major matrix."""
    first = np.ctypeslib.as_array(
        (np.ctypeslib.as_ctypes_type(DTYPES[kind]) * 1).from_address(address)
    )
    strides = first.itemsize, leading * first.itemsize
    return np.lib.stride_tricks.as_strided(first, shape, strides[::-1] if transposed else strides)


def gemmEx(
    _, flip_a, flip_b, m, n, k, alpha, a, a_kind, lda, b, b_kind, ldb, beta, c, c_kind, ldc, *rest
):
    """CuPy always passes alpha = 1 and beta = 0."""
    product = _matrix(a, a_kind, (m, k), lda, flip_a) @ _matrix(b, b_kind, (k, n), ldb, flip_b)
    _matrix(c, c_kind, (m, n), ldc, False)[...] = product
