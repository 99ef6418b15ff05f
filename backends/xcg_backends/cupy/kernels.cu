// CUDA's loops around entry.hpp. Python defines T, Scale and the constants of a solve, so
// that a thread's sums stay in registers. No includes or atomics, so that bare NVRTC compiles it.
#define XCG_INLINE __device__ inline
#define UNROLLED _Pragma("unroll")

XCG_INLINE T mul_add(T a, T b, T c) { return fma(a, b, c); }
XCG_INLINE T magnitude(T a) { return fabs(a); }
XCG_INLINE T root(T a) { return sqrt(a); }
XCG_INLINE void add_product(double& sum, T a, T b) { sum = fma((double)a, (double)b, sum); }

#include "entry.hpp"

typedef long long Index;
constexpr int WARPS = THREADS / 32;
constexpr int ROWS = PAIRS > 0 ? PAIRS : 1;

// What a block of threads finds. `gram` is a lower triangle, row by row.
struct Found {
  Sums<double> sums;
  RowSums<double> rows[ROWS];
  double gram[ROWS * (ROWS + 1) / 2];
};

constexpr int RESULTS = sizeof(Found) / sizeof(double);
constexpr int FIRST_SIZE = sizeof(Sums<double>) / sizeof(double) - 2;  // `largest`, `residual`

// A bound that is one number has a stride of 0.
struct Arrays {
  const T *gradient, *previous, *x;
  T *d, *s_rows, *y_rows;
  Scale *diagonal, *curvature;
  const T *lower, *upper;
  Index lower_stride, upper_stride, n;
  double inset;

  XCG_INLINE Bounds<T> box(Index i) const {
    if (!BOUNDED) return {};
    const Inset<T> keep{(T)inset, 4 * EPS, (T)KEPT_DISTANCE, CAP, inset > 0};
    return keep.of({lower[i * lower_stride], upper[i * upper_stride]});
  }

  XCG_INLINE Entry<T> entry(Index i) const {
    return {gradient[i], previous[i], x[i], d[i], box(i)};
  }
};

// The rows' weights are in the order of their slots.
struct Turning {
  Weights<T> weights;
  T of_s[ROWS], of_y[ROWS];
};

XCG_INLINE Index first_entry() { return (Index)blockIdx.x * THREADS + threadIdx.x; }
XCG_INLINE Index stride() { return (Index)gridDim.x * THREADS; }

XCG_INLINE double join(double a, double b, int place) {
  return place == FIRST_SIZE || place == FIRST_SIZE + 1 ? larger(a, b) : a + b;
}

// Joins the threads' values, one result to each warp at a time. Every thread must call it.
XCG_INLINE void reduce_block(const double* values, double* out) {
  __shared__ double staged[WARPS][THREADS];
  const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
  UNROLLED for (int first = 0; first < RESULTS; first += WARPS) {
    const int own = first + warp;
    UNROLLED for (int k = 0; k < WARPS; k++) {
      staged[k][threadIdx.x] = first + k < RESULTS ? values[first + k] : 0;
    }
    __syncthreads();
    double value = staged[warp][lane];
    UNROLLED for (int k = 1; k < WARPS; k++)
      value = join(value, staged[warp][32 * k + lane], own);
    for (int offset = 16; offset > 0; offset /= 2) {
      value = join(value, __shfl_down_sync(0xffffffffu, value, offset), own);
    }
    if (lane == 0 && own < RESULTS) out[own] = value;
    __syncthreads();
  }
}

// Each block writes its share to `out`, after f, so that one transfer brings everything home.
extern "C" __global__ void __launch_bounds__(THREADS)
    measure(Arrays a, double step, double scale, int use_diagonal, const char* f, int f_bytes,
            double* out) {
  Found found{};
  for (Index i = first_entry(); i < a.n; i += stride()) {
    const Entry<T> e = a.entry(i);
    const Changes<T> c = changes<BOUNDED>(e, (T)step, (T)scale);
    add_changes<BOUNDED>(found.sums, e, c);
    const T diagonal = DIAGONAL ? a.diagonal[i] : 1;
    if (DIAGONAL) add_diagonal(found.sums, c, diagonal, 1 / diagonal);
    T row_y[ROWS];
    UNROLLED for (int row = 0; row < PAIRS; row++) {
      row_y[row] = a.y_rows[row * a.n + i];
      const T weighted = use_diagonal ? diagonal * row_y[row] : row_y[row];
      add_row(found.rows[row], c.g, c.y, c.d, a.s_rows[row * a.n + i], row_y[row], weighted);
      UNROLLED for (int other = 0; other <= row; other++) {
        add_product(found.gram[row * (row + 1) / 2 + other], weighted, row_y[other]);
      }
    }
  }
  double values[RESULTS];
  memcpy(values, &found, sizeof found);
  reduce_block(values, out + 1 + RESULTS * blockIdx.x);
  if (first_entry() == 0)
    out[0] = f_bytes == 8 ? *(const double*)f : f_bytes == 4 ? *(const float*)f : 0.0;
}

// x and the gradient go to new arrays, so that the old ones outlast an interruption.
extern "C" __global__ void __launch_bounds__(THREADS)
    turn(Arrays a, Turning t, int slot, T* x, T* gradient, T* trial) {
  const Weights<T>& w = t.weights;
  for (Index i = first_entry(); i < a.n; i += stride()) {
    const Entry<T> e = a.entry(i);
    const Changes<T> c = changes<BOUNDED>(e, w.step, w.scale);
    Mix<T> mix(w, c);
    UNROLLED for (int row = 0; row < PAIRS; row++) {
      mix.add(t.of_s[row], a.s_rows[row * a.n + i], t.of_y[row], a.y_rows[row * a.n + i]);
    }
    if (PAIRS > 0) {
      const Index last = (slot + ROWS - 1) % ROWS * a.n + i;
      a.s_rows[slot * a.n + i] = new_s(w, c, a.s_rows[last]);
      a.y_rows[slot * a.n + i] = new_y(w, c, a.y_rows[last]);
    }
    T metric = 1;
    if (DIAGONAL) {
      T diagonal = a.diagonal[i], curvature = a.curvature[i];
      if (w.use_diagonal != 0) metric = diagonal;
      learn(diagonal, curvature, w.by_d * c.d, w.by_y * c.y, w.keep_a, w.keep_b, w.floor);
      a.diagonal[i] = diagonal;
      a.curvature[i] = curvature;
    }
    const T d = followable<BOUNDED>(mix.total(metric), w.furthest, e, c);
    x[i] = c.moved;
    gradient[i] = e.gradient;
    a.d[i] = d;
    trial[i] = point<BOUNDED>(c.moved, w.next_step, d, e.bounds);
  }
}

extern "C" __global__ void aim(Arrays a, double step, T* trial) {
  for (Index i = first_entry(); i < a.n; i += stride()) {
    trial[i] = point<BOUNDED>(a.x[i], (T)step, a.d[i], a.box(i));
  }
}
