"""The CUDA source. No includes, no atomics and 64-bit indices, so that bare NVRTC compiles it."""

import functools
from typing import Any

import cupy

THREADS = 256
MOST_BLOCKS = 512
MEASURES = 6  # g.g, g.d, g.p, g.y, y.y and max|g|

SOURCE = """
#define EACH(i, n) for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < n; \\
                        i += (long long)gridDim.x * THREADS)

__device__ inline double join(double a, double b, bool largest) {
  return largest ? (a > b || a != a ? a : b) : a + b;  // fmax would drop a NaN
}

// Joins the threads' values into *out. Every thread of the block must call it.
__device__ inline void reduce_block(double value, bool largest, double* out) {
  __shared__ double of_warp[THREADS / 32];
  for (int offset = 16; offset > 0; offset /= 2)
    value = join(value, __shfl_down_sync(0xffffffffu, value, offset), largest);
  if (threadIdx.x % 32 == 0) of_warp[threadIdx.x / 32] = value;
  __syncthreads();
  if (threadIdx.x == 0) {
    for (int warp = 1; warp < THREADS / 32; warp++) value = join(value, of_warp[warp], largest);
    *out = value;
  }
  __syncthreads();
}

// Copies scale * gradient to g and takes all its measures in the same pass. Each block writes
// its share to `out`, after f, so that one transfer brings everything to the host.
extern "C" __global__ void measure(const T* gradient, double scale, const T* p, const T* d,
                                   const char* f, int f_bytes, long long n, T* g, double* out) {
  double sums[MEASURES] = {0, 0, 0, 0, 0, 0};
  EACH(i, n) {
    const T scaled = (T)scale * gradient[i];
    const double entry = scaled, y = entry - p[i];
    g[i] = scaled;
    sums[0] += entry * entry;
    sums[1] += entry * d[i];
    sums[2] += entry * p[i];
    sums[3] += entry * y;
    sums[4] += y * y;
    sums[5] = join(sums[5], fabs(entry), true);
  }
  for (int k = 0; k < MEASURES; k++)
    reduce_block(sums[k], k == MEASURES - 1, out + 1 + MEASURES * blockIdx.x + k);
  if (blockIdx.x == 0 && threadIdx.x == 0)
    out[0] = f_bytes == 8 ? *(const double*)f : f_bytes == 4 ? *(const float*)f : 0.0;
}

// Each block's share of each row's inner product with v.
extern "C" __global__ void project(const T* rows, int count, const T* v, long long n, double* out) {
  for (int row = 0; row < count; row++) {
    double sum = 0;
    EACH(i, n) sum += (double)rows[row * n + i] * v[i];
    reduce_block(sum, false, out + (long long)count * blockIdx.x + row);
  }
}

// out = the weighted sum of the rows + weight * v.
extern "C" __global__ void mix(const double* weights, const T* rows, int count, double weight,
                               const T* v, long long n, T* out) {
  EACH(i, n) {
    T sum = (T)weight * v[i];
    for (int row = 0; row < count; row++) sum += (T)weights[row] * rows[row * n + i];
    out[i] = sum;
  }
}
"""


def source_for(dtype_name: str) -> str:
    c_type = {"float32": "float", "float64": "double"}[dtype_name]
    return f"typedef {c_type} T;\n#define THREADS {THREADS}\n#define MEASURES {MEASURES}\n{SOURCE}"


@functools.cache
def raw_kernel(name: str, dtype_name: str) -> Any:
    return cupy.RawKernel(source_for(dtype_name), name)


@functools.cache
def sum_kernel(count: int) -> Any:
    """out = w0 * v0 + w1 * v1 + ..."""
    inputs = ", ".join(f"T w{k}, T v{k}" for k in range(count))
    total = " + ".join(f"w{k} * v{k}" for k in range(count))
    return cupy.ElementwiseKernel(inputs, "T out", f"out = {total}", f"xcg_sum_of_{count}")
