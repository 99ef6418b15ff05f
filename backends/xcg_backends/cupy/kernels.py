"""`formulas` again, in CUDA. It has no includes or atomics, so that bare NVRTC compiles it."""

import functools
from typing import Any, NamedTuple

import cupy

from xcg_backends.sweeps.kernel_backend import NUMBERS

THREADS = 256
MOST_BLOCKS = 512
C_TYPES = {"float32": "float", "float64": "double"}


class Variant(NamedTuple):
    """What the kernels are compiled for, so that their sums stay in registers."""

    dtype: str
    diagonal_dtype: str | None
    pairs: int
    bounded: bool


SOURCE = """
#define EACH(i, n) for (long long i = (long long)blockIdx.x * THREADS + threadIdx.x; i < n; \\
                        i += (long long)gridDim.x * THREADS)
#define FOR(k, begin, end) _Pragma("unroll") for (int k = begin; k < end; k++)
#define WARPS (THREADS / 32)
#define OF_PAIRS (PAIRS ? 3 * PAIRS + (PAIRS + 2) * (PAIRS + 3) / 2 : 0)
#define SUMS (6 + 4 * BOUNDED + 2 * DIAGONAL + OF_PAIRS)
#define RESULTS (SUMS + 1 + BOUNDED)

// A bound that is one number has a stride of 0.
#define BOUNDS const T* lower, int lower_stride, const T* upper, int upper_stride
#define RANGE(i) Range{BOUNDED ? lower[i * lower_stride] : 0, BOUNDED ? upper[i * upper_stride] : 0}

struct Range { T low, high; };
struct Changes { T g, y, d, p, moved; bool held, bent; };
struct Numbers { double NUMBERS, rows[2 * PAIRS + 1]; };

__device__ inline T clip(T x, T low, T high) {
  const T above = x < low ? low : x;
  return above > high ? high : above;
}

// With an explicit fma, every kernel rounds the point alike.
__device__ inline T point(T x, T step, T d, Range r) {
  const T moved = fma(step, d, x);
  return BOUNDED ? clip(moved, r.low, r.high) : moved;
}

__device__ inline bool is_held(T x, T g, Range r) {
  return BOUNDED && ((x <= r.low && g >= 0) || (x >= r.high && g <= 0));
}

__device__ inline bool points_out(T x, T d, Range r) {
  return BOUNDED && ((x <= r.low && d < 0) || (x >= r.high && d > 0));
}

__device__ inline Changes changes(T gradient, T previous, T x, T d, T step, T scale, Range r) {
  const T g = scale * gradient, p = scale * previous, y = g - p, moved = point(x, step, d, r);
  const bool held = is_held(moved, gradient, r), was_held = is_held(x, previous, r);
  const bool bent = points_out(moved, d, r), no_change = was_held || (BOUNDED && y - y != 0);
  return Changes{held ? 0 : g, no_change ? 0 : y, bent ? (moved - x) / step : d,
                 was_held ? 0 : p, moved, held, bent};
}

__device__ inline double join(double a, double b, bool largest) {
  return largest ? (a > b || a != a ? a : b) : a + b;  // fmax would drop a NaN
}

// Joins the threads' values into out, one result to each warp at a time. Every thread of the
// block must call it.
__device__ inline void reduce_block(const double* values, double* out) {
  __shared__ double staged[WARPS][THREADS];
  const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
  FOR(round, 0, (RESULTS + WARPS - 1) / WARPS) {
    const int first = round * WARPS, own = first + warp;
    FOR(k, 0, WARPS) staged[k][threadIdx.x] = first + k < RESULTS ? values[first + k] : 0;
    __syncthreads();
    double value = staged[warp][lane];
    FOR(k, 1, WARPS) value = join(value, staged[warp][32 * k + lane], own >= SUMS);
    for (int offset = 16; offset > 0; offset /= 2)
      value = join(value, __shfl_down_sync(0xffffffffu, value, offset), own >= SUMS);
    if (lane == 0 && own < RESULTS) out[own] = value;
    __syncthreads();
  }
}

// Each block writes its share to `out`, after f, so that one transfer brings everything home.
extern "C" __global__ void __launch_bounds__(THREADS) measure(
    const T* gradient, const T* previous, const T* x, const T* d, BOUNDS, const T* s_rows,
    const T* y_rows, const D* diagonal, long long n, double step, double scale, int use_diagonal,
    const char* f, int f_bytes, double* out) {
  double sums[RESULTS];
  FOR(k, 0, RESULTS) sums[k] = 0;
  EACH(i, n) {
    const Range r = RANGE(i);
    const Changes c = changes(gradient[i], previous[i], BOUNDED ? x[i] : 0, d[i], step, scale, r);
    const double g = c.g, y = c.y, e = c.d, along = d[i];
    int k = 0;
    sums[k++] += g * g;
    sums[k++] += g * y;
    sums[k++] += y * y;
    sums[k++] += g * e;
    sums[k++] += c.p * e;
    sums[k++] += e * e;
#if BOUNDED
    sums[k++] += y * e;
    sums[k++] += c.bent ? 0 : g * along;
    sums[k++] += c.p * along;
    sums[k++] += c.bent ? along * along : 0;
#endif
#if DIAGONAL
    sums[k++] += y * y * diagonal[i];
    sums[k++] += e * e / diagonal[i];
#endif
#if PAIRS
    const double weight = DIAGONAL && use_diagonal ? diagonal[i] : 1;
    double basis[PAIRS + 2];
    FOR(row, 0, PAIRS) {
      const double s = s_rows[row * n + i];
      basis[row] = y_rows[row * n + i];
      sums[k + row] += s * y;
      sums[k + PAIRS + row] += s * g;
      sums[k + 2 * PAIRS + row] += basis[row] * e;
    }
    basis[PAIRS] = y;
    basis[PAIRS + 1] = g;
    k += 3 * PAIRS;
    FOR(a, 0, PAIRS + 2) FOR(b, a, PAIRS + 2) sums[k++] += basis[a] * weight * basis[b];
#endif
    const T masked = c.held ? 0 : gradient[i];
    sums[SUMS] = join(sums[SUMS], fabs((double)masked), true);
#if BOUNDED
    const double projected = clip(masked, c.moved - r.high, c.moved - r.low);
    sums[SUMS + 1] = join(sums[SUMS + 1], fabs(projected), true);
#endif
  }
  reduce_block(sums, out + 1 + RESULTS * blockIdx.x);
  if (blockIdx.x == 0 && threadIdx.x == 0)
    out[0] = f_bytes == 8 ? *(const double*)f : f_bytes == 4 ? *(const float*)f : 0.0;
}

// `launched` tells an interrupted host whether this ran.
extern "C" __global__ void __launch_bounds__(THREADS) turn(
    const T* gradient, T* previous, T* x, T* d, BOUNDS, T* s_rows, T* y_rows, D* diagonal,
    long long n, D* curvature, Numbers w, T* trial, long long serial, long long* launched) {
  EACH(i, n) {
    const Range r = RANGE(i);
    const T entry = gradient[i];
    const Changes c = changes(entry, previous[i], x[i], d[i], w.step, w.scale, r);
    T inner = (T)w.by_g * c.g + (T)w.by_y * c.y, outer = (T)w.by_d * c.d;
#if PAIRS
    FOR(row, 0, PAIRS) {
      outer += (T)w.rows[row] * s_rows[row * n + i];
      inner += (T)w.rows[PAIRS + row] * y_rows[row * n + i];
    }
    const long long slot = (long long)w.slot * n + i, last = (long long)w.last * n + i;
    s_rows[slot] = (T)w.step * c.d - (T)w.u * s_rows[last];
    y_rows[slot] = c.y - (T)w.v * y_rows[last];
#endif
#if DIAGONAL
    const T weight = diagonal[i], old_b = curvature[i];
    const T s = (T)w.a_by_d * c.d, change = (T)w.b_by_y * c.y;
    const T a = s * s + (T)w.keep_a * old_b * weight * weight + (T)w.floor;
    const T b = change * change + (T)w.keep_b * old_b + (T)w.floor;
    if (w.use_diagonal) inner *= weight;
    diagonal[i] = sqrt(a / b);
    curvature[i] = b;
#endif
    const T total = inner + outer;
    const bool is_free = !c.held && !points_out(c.moved, total, r);
    const T next = is_free && fabs(total) < (T)w.furthest ? total : 0;
    x[i] = c.moved;
    previous[i] = entry;
    d[i] = next;
    trial[i] = point(c.moved, w.next_step, next, r);
  }
  if (blockIdx.x == 0 && threadIdx.x == 0) *launched = serial;
}

extern "C" __global__ void aim(const T* x, const T* d, BOUNDS, long long n, double step, T* trial) {
  EACH(i, n) trial[i] = point(x[i], step, d[i], RANGE(i));
}
"""


def source_for(variant: Variant) -> str:
    constants = {
        "THREADS": THREADS,
        "PAIRS": variant.pairs,
        "DIAGONAL": int(variant.diagonal_dtype is not None),
        "BOUNDED": int(variant.bounded),
        "NUMBERS": ", ".join(NUMBERS),
    }
    lines = [f"#define {name} {value}" for name, value in constants.items()]
    lines += [
        f"typedef {C_TYPES[variant.dtype]} T;",
        f"typedef {C_TYPES[variant.diagonal_dtype or variant.dtype]} D;",
    ]
    return "\n".join([*lines, SOURCE])


@functools.cache
def raw_kernel(name: str, variant: Variant) -> Any:
    return cupy.RawKernel(source_for(variant), name)
