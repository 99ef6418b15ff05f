// The loops over entries, as the rest of the core sees them. They know nothing of Python.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || __FINITE_MATH_ONLY__
#error "xcg relies on NaN and infinity, so it cannot be built with fast math"
#endif

namespace xcg {

using Index = std::size_t;

constexpr Index BLOCK = 512;   // entries whose temporaries stay in the L1 cache
constexpr Index PADDING = 16;  // the core's own vectors are a multiple of this long

// Only entry.hpp's records are used from here: kernels.cpp includes it again for each width.
#define XCG_INLINE inline
#include "entry.hpp"
#if defined(__GNUC__) || defined(__clang__)
#undef XCG_INLINE
#define XCG_INLINE inline __attribute__((always_inline))
#endif
#include "operations.hpp"
// operations.hpp must come first.
#include "block.hpp"
#undef XCG_INLINE

// A side of the box: a vector, or one number. On the CPU that number fills a block.
struct Side {
  const void* data = nullptr;
  bool is_number = false;
};

struct Pair {
  void *s = nullptr, *y = nullptr;
  void* z = nullptr;  // M y, with an operator
};

// What a sweep reads and writes. A vector that is missing counts as zeros, and D as ones.
struct Arrays {
  Index size = 0;
  const void *gradient = nullptr, *previous = nullptr;  // these and the bounds have no padding
  void *x = nullptr, *d = nullptr;
  Side lower, upper;
  double bound_margin = 0;
  bool has_diagonal = false, float32_diagonal = false;
  void *diagonal = nullptr, *diagonal_weight = nullptr;
  const Pair* pairs = nullptr;  // oldest first
  Index pair_count = 0;
  bool float32_pairs = false;
  bool has_operator = false;
  const void *z = nullptr, *previous_z = nullptr;  // with no padding
};

struct MeasureSweep {
  double step = 0, scale = 1;
  bool use_diagonal = false;
  Index known_rows = 0;  // the products among this many rows of Y are not wanted
  double *g = nullptr, *y = nullptr, *d = nullptr;  // if given, the changes are written here
};

// Where a chunk of entries adds its share. `gram` is the lower triangle, row by row.
struct Measured {
  Sums<double>* sums;
  RowSums<double>* rows;
  double* gram;
};

struct UpdateSweep {
  Weights<double> weights{};
  const double *by_s = nullptr, *by_y = nullptr;  // for each pair
  const double* dense_direction = nullptr;        // the direction, if the matrices gave it
  Pair new_pair;                                  // may be one of the stored ones
  void* gradient_copy = nullptr;                  // may be `previous`
  void* z_copy = nullptr;                         // may be `previous_z`
  void* trial = nullptr;
  bool is_diagonal_new = false;  // D and its weights are unset, and count as ones
};

// Any sweep other than the two of a pass. Only the last two kinds give a `Summary`.
struct MinorSweep {
  enum Kind : std::uint8_t { POINT, FREE_GRADIENT, SCALE_BY_SIZES, STEEPEST, LARGEST_ENTRIES } kind;
  void* out = nullptr;  // the vector that it writes
  double step = 0, scale = 1, inverse_largest_g = 1;
  SizeScaling<double> size_scaling{};
};

using Summary = GradientSummary<double>;

// As in recorded_matrices.py.
enum Slot : std::uint8_t { G, Y, D, DIAGONAL, LAST_S, LAST_Y, DIRECTION, SLOTS = 24 };
enum class DenseOp : std::uint8_t { COMBINE, TIMES, OVER, DOT, RESTART, MULTIPLY, TRANSPOSED };

// Each vector, and each row of a matrix, has `stride` entries, and is padded with zeros.
struct Dense {
  Index size = 0, stride = 0;
  double *vectors = nullptr, *symmetric = nullptr, *projector = nullptr;
};

// For one dtype and vector width. Each sweep covers the entries from `begin` to `end`.
struct Kernels {
  void (*measure)(const Arrays&, const MeasureSweep&, Index begin, Index end, Measured);
  void (*update_vectors)(const Arrays&, const UpdateSweep&, Index begin, Index end);
  void (*minor_sweep)(const Arrays&, const MinorSweep&, Index begin, Index end, Summary&);
  // It writes the inner products over the code that it has read, and returns their end.
  double* (*run_dense)(const Dense&, double* code, Index length);
  void (*replay)(const Replay&, double* registers, Index first_block, Index end_block);
};

// kernels.cpp is compiled once for each width, in bytes.
template <int Bytes>
const Kernels& kernels_of_width(bool is_double);

}  // namespace xcg
