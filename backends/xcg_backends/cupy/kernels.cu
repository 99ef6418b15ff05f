// CUDA's loops around entry.hpp. Python defines T, Diagonal, Stored and the constants of a kind of
// solve. There are no system headers and no atomics, so bare NVRTC compiles it, and every sum has a
// fixed order.
#define XCG_INLINE __device__ __forceinline__
#define UNROLLED _Pragma("unroll")
// gpu.hpp launches two blocks for each multiprocessor, which run side by side only if a thread has
// at most 128 registers. With bounds in float64, so few would make `measure` spill.
constexpr int RESIDENT_BLOCKS = BOUNDED && sizeof(T) == 8 ? 1 : 2;
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS)

XCG_INLINE T mul_add(T a, T b, T c) { return fma(a, b, c); }
XCG_INLINE T magnitude(T a) { return fabs(a); }
XCG_INLINE T root(T a) { return sqrt(a); }
XCG_INLINE void add_product(T& sum, T a, T b) { sum = fma(a, b, sum); }

#include "entry.hpp"
#include "launch.hpp"

typedef long long Index;
typedef Launch<T, MAX_ROWS> Job;
constexpr int WARPS = THREADS / 32;
constexpr int SUMS = sizeof(Sums<T>) / sizeof(T), ROW_SUMS = sizeof(RowSums<T>) / sizeof(T);

XCG_INLINE Index first_entry() { return (Index)blockIdx.x * THREADS + threadIdx.x; }
XCG_INLINE Index stride() { return (Index)gridDim.x * THREADS; }
XCG_INLINE T or_zero(const T* vector, Index i) { return vector ? vector[i] : 0; }

XCG_INLINE Bounds<T> bounds_at(const Job& job, Index i) {
  if (!BOUNDED) return {};
  const BoundMargin<T> bound_margin{job.bound_margin, 4 * EPS, (T)KEPT_DISTANCE, MAX_MOVE,
                                    job.bound_margin > 0};
  return bound_margin.of({job.lower[i * job.lower_stride], job.upper[i * job.upper_stride]});
}

XCG_INLINE Entry<T> entry_at(const Job& job, Index i) {
  return {or_zero(job.gradient, i), or_zero(job.previous, i), job.x[i], or_zero(job.d, i),
          bounds_at(job, i)};
}

XCG_INLINE T diagonal_at(const Job& job, Index i) {
  return DIAGONAL && job.diagonal ? ((const Diagonal*)job.diagonal)[i] : 1;
}

XCG_INLINE T stored(const void* row, Index i) { return ((const Stored*)row)[i]; }

// The changes, preconditioned if there is an operator.
XCG_INLINE Changes<T> with_operator(const Job& job, Index i, const Changes<T>& c) {
  return OPERATOR ? preconditioned(c, or_zero(job.z, i), or_zero(job.previous_z, i)) : c;
}

// Sums

// Neighbouring blocks take the same entries for different tasks, and so share the cache.
XCG_INLINE int own_task(const Job& job) { return blockIdx.x % job.tasks; }
XCG_INLINE int own_slice(const Job& job) { return blockIdx.x / job.tasks; }

template <class Each>
XCG_INLINE void for_own_entries(const Job& job, Each each) {
  const Index first = (Index)own_slice(job) * THREADS + threadIdx.x;
  for (Index i = first; i < job.size; i += (Index)job.slices * THREADS) each(i);
}

template <class N>
XCG_INLINE N joined(const Job& job, int place, N a, N b) {
  return place < job.maxima ? larger(a, b) : a + b;
}

// The answer is in the warp's first thread.
template <class N>
XCG_INLINE N joined_over_warp(const Job& job, int place, N value) {
  for (int offset = 16; offset > 0; offset /= 2) {
    value = joined(job, place, value, __shfl_down_sync(0xffffffffu, value, offset));
  }
  return value;
}

// Joins the first `count` numbers of the threads' records, one number to each warp at a time.
// `place_of` says which total each is a share of, or -1. Every thread of the block must call it.
template <class Record, class Place>
XCG_INLINE void leave_shares(const Job& job, const Record& record, int count, Place place_of) {
  constexpr int FIELDS = sizeof(Record) / sizeof(T);
  __shared__ T staged[WARPS][THREADS];
  T values[FIELDS];
  memcpy(values, &record, sizeof record);
  const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
  UNROLLED for (int first = 0; first < FIELDS; first += WARPS) {
    if (first >= count) continue;
    UNROLLED for (int k = 0; k < WARPS; k++) {
      staged[k][threadIdx.x] = first + k < FIELDS ? values[first + k] : 0;
    }
    __syncthreads();
    const int place = first + warp < count ? place_of(first + warp) : -1;
    if (place >= 0) {
      T value = staged[warp][lane];
      for (int k = 1; k < WARPS; k++)
        value = joined(job, place, value, staged[warp][32 * k + lane]);
      value = joined_over_warp(job, place, value);
      if (lane == 0) job.shares[(Index)place * job.slices + own_slice(job)] = value;
    }
    __syncthreads();
  }
}

// A warp for each total, in float64.
KERNEL join(const Job job) {
  const int place = first_entry() / 32, lane = threadIdx.x % 32;
  if (place < job.total_count) {
    double total = 0;
    for (int slice = lane; slice < job.slices; slice += 32) {
      total = joined(job, place, total, job.shares[(Index)place * job.slices + slice]);
    }
    total = joined_over_warp(job, place, total);
    if (lane == 0) job.totals[place] = total;
  }
  if (first_entry() > 0 || !job.value) return;
  job.totals[job.total_count] =
      job.value_bytes == 8 ? *(const double*)job.value : *(const float*)job.value;
}

// The first sweep

XCG_INLINE int rows_from(const Job& job, int first) { return min(job.row_count - first, TILE); }

// Where the product of two rows of Y goes, or -1 if it is not wanted.
XCG_INLINE int gram_place(const Job& job, int row, int other) {
  if (row < job.known_rows || other > row) return -1;
  const int known = job.known_rows * (job.known_rows + 1) / 2;
  return SUMS + ROW_SUMS * job.row_count + row * (row + 1) / 2 + other - known;
}

// The products of a tile of rows with g, y, d and each other. The first tile also takes `Sums`.
XCG_INLINE void measure_tile(const Job& job, int first) {
  struct {
    Sums<T> sums;
    struct {
      RowSums<T> sums;
      T gram[TILE];
    } rows[TILE];
  } found{};
  const int count = rows_from(job, first);
  for_own_entries(job, [&](Index i) {
    const Entry<T> e = entry_at(job, i);
    const T diagonal = diagonal_at(job, i);
    T row_s[TILE], row_y[TILE];
    UNROLLED for (int r = 0; r < TILE; r++) {
      row_s[r] = r < count ? stored(job.rows[first + r].s, i) : 0;
      row_y[r] = r < count ? stored(job.rows[first + r].y, i) : 0;
    }
    const Changes<T> c = changes<BOUNDED, OPERATOR>(e, job.weights.step, job.weights.scale);
    const Changes<T> m = with_operator(job, i, c);
    if (first == 0 && OPERATOR) add_operator(found.sums, c, m);
    if (first == 0) add_changes<BOUNDED>(found.sums, e, c);
    if (first == 0 && DIAGONAL) add_diagonal(found.sums, c, diagonal, 1 / diagonal);
    UNROLLED for (int r = 0; r < TILE; r++) {
      if (r >= count) continue;
      T weighted = job.weights.use_diagonal != 0 ? diagonal * row_y[r] : row_y[r];
      add_row(found.rows[r].sums, c.g, c.y, c.d, row_s[r], row_y[r]);
      add_row_in_metric(found.rows[r].sums, m.g, m.y, weighted);
      if (OPERATOR && first + r >= job.known_rows) weighted = stored(job.rows[first + r].z, i);
      UNROLLED for (int other = 0; other <= r; other++) {
        add_product(found.rows[r].gram[other], weighted, row_y[other]);
      }
    }
  });
  leave_shares(job, found, SUMS + count * (ROW_SUMS + TILE), [&](int k) {
    if (k < SUMS) return first == 0 ? k : -1;
    const int row = first + (k - SUMS) / (ROW_SUMS + TILE), field = (k - SUMS) % (ROW_SUMS + TILE);
    return field < ROW_SUMS ? SUMS + ROW_SUMS * row + field
                            : gram_place(job, row, first + field - ROW_SUMS);
  });
}

// The products of a tile of Y with an earlier one.
XCG_INLINE void measure_tiles(const Job& job, int first, int first_other) {
  T gram[TILE][TILE] = {};
  const int count = rows_from(job, first);
  for_own_entries(job, [&](Index i) {
    const T metric = job.weights.use_diagonal != 0 ? diagonal_at(job, i) : 1;
    T others[TILE];
    UNROLLED for (int r = 0; r < TILE; r++)
      others[r] = stored(job.rows[first_other + r].y, i);
    UNROLLED for (int r = 0; r < TILE; r++) {
      if (r >= count || first + r < job.known_rows) continue;
      const Job::Row& row = job.rows[first + r];
      const T weighted = OPERATOR ? stored(row.z, i) : metric * stored(row.y, i);
      UNROLLED for (int k = 0; k < TILE; k++)
        add_product(gram[r][k], weighted, others[k]);
    }
  });
  leave_shares(job, gram, count * TILE,
               [&](int k) { return gram_place(job, first + k / TILE, first_other + k % TILE); });
}

// The tasks are numbered as `Gpu::measure` counts them.
KERNEL measure(const Job job) {
  const int tiles = max((job.row_count + TILE - 1) / TILE, 1);
  if (own_task(job) < tiles) return measure_tile(job, own_task(job) * TILE);
  int tile = job.known_rows / TILE, other = own_task(job) - tiles;
  while (other >= tile) other -= tile++;
  measure_tiles(job, tile * TILE, other * TILE);
}

// The second sweep

KERNEL update_vectors(const Job job) {
  const Weights<T> w = job.weights;
  const Range<T> limits{1 / w.ceiling, w.ceiling};
  for (Index i = first_entry(); i < job.size; i += stride()) {
    const Entry<T> e = entry_at(job, i);
    const Changes<T> c = changes<BOUNDED, OPERATOR>(e, w.step, w.scale);
    const Changes<T> m = with_operator(job, i, c);
    Mix<T> mix(w, m);
    T row_s = 0, row_y = 0;
    for (int row = 0; row < job.row_count; row++) {
      row_s = stored(job.rows[row].s, i);
      row_y = stored(job.rows[row].y, i);
      mix.add(job.rows[row].by.s, row_s, job.rows[row].by.y, row_y);
    }
    T metric = 1;
    if (DIAGONAL) {
      Diagonal *diagonals = (Diagonal*)job.diagonal,
               *diagonal_weights = (Diagonal*)job.diagonal_weight;
      T diagonal = job.is_diagonal_new ? 1 : diagonals[i];
      T diagonal_weight = job.is_diagonal_new ? 1 : diagonal_weights[i];
      if (w.use_diagonal != 0) metric = diagonal;
      learn(diagonal, diagonal_weight, w.by_d * c.d, w.by_y * c.y, w.keep_a, w.keep_b, w.floor,
            limits);
      diagonals[i] = diagonal;
      diagonal_weights[i] = diagonal_weight;
    }
    if (OPERATOR) job.z_copy[i] = m.g;
    if (OPERATOR && job.new_z) {
      ((Stored*)job.new_z)[i] = new_z(w, m, row_y);
      if (job.last_y) row_y = stored(job.last_y, i);
    }
    if (job.new_s) {
      ((Stored*)job.new_s)[i] = new_s(w, c, row_s);
      ((Stored*)job.new_y)[i] = new_y(w, c, row_y);
    }
    const T d = followable<BOUNDED>(mix.total(metric), MAX_MOVE, e, c);
    job.x[i] = c.moved;
    job.d[i] = d;
    job.gradient_copy[i] = e.gradient;
    job.trial[i] = point<BOUNDED>(c.moved, w.next_step, d, e.bounds);
  }
}

// The kinds of `MinorSweep`. Each writes its vector to `trial`.

KERNEL write_point(const Job job) {
  for (Index i = first_entry(); i < job.size; i += stride()) {
    job.trial[i] = point<BOUNDED>(job.x[i], job.weights.step, or_zero(job.d, i), bounds_at(job, i));
  }
}

KERNEL write_free_gradient(const Job job) {
  for (Index i = first_entry(); OPERATOR && i < job.size; i += stride()) {
    job.trial[i] =
        free_gradient<BOUNDED>(entry_at(job, i), job.weights.step, job.weights.scale, MAX_MOVE);
  }
}

// STEEPEST; or LARGEST_ENTRIES, which has no vector to write.
KERNEL summary(const Job job) {
  GradientSummary<T> found{};
  for_own_entries(job, [&](Index i) {
    const Entry<T> e = entry_at(job, i);
    if (job.trial) {
      const bool has_z = OPERATOR && job.previous_z;
      job.trial[i] = add_steepest<BOUNDED>(found, e, has_z, has_z ? job.previous_z[i] : 0,
                                           job.weights.scale, job.inverse_largest_g, MAX_MOVE);
    } else {
      add_largest_entries(found, e);
    }
  });
  leave_shares(job, found, job.total_count, [](int k) { return k; });
}

KERNEL scale_by_sizes(const Job job) {
  for (Index i = first_entry(); i < job.size; i += stride()) {
    const ScaledEntry<T> found =
        scaled_by_size<BOUNDED>(entry_at(job, i), job.size_scaling, MAX_MOVE);
    job.trial[i] = found.d;
    if (!DIAGONAL || job.size_scaling.unit == 0) continue;
    ((Diagonal*)job.diagonal)[i] = found.diagonal;
    ((Diagonal*)job.diagonal_weight)[i] = 1;
  }
}
