// The CPU's loops around entry.hpp, for registers of XCG_BYTES bytes.
#include "kernels.hpp"

#include <cmath>
#include <cstring>
#include <iterator>
#include <limits>
#include <type_traits>
#include <utility>

#if XCG_BYTES >= 32
#include <immintrin.h>
#elif XCG_BYTES && defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace xcg {
namespace {
namespace wide {

#include "lanes.hpp"
// lanes.hpp must come first.
#include "dense.hpp"
#include "entry.hpp"

// A move this long cannot overflow x. It also stands for an infinite distance.
template <class T>
constexpr double MAX_MOVE = std::numeric_limits<T>::max() * std::numeric_limits<T>::epsilon();

template <class T>
using Spare = T[6][BLOCK];

enum class Metric : std::uint8_t { IDENTITY, DIAGONAL, OPERATOR };

// One block of the vectors, as loops over whole registers can read it. Past the last entry, the
// gradients and both bounds read as 0. So x and d stay 0 there, and add nothing to any sum.
template <class T>
class Block {
 public:
  using V = Lanes<T>;
  static constexpr Index WIDTH = LANES<T>;

  Block(const Arrays& a, Index begin, Spare<T>& spare)
      : count(a.size - begin < BLOCK ? a.size - begin : BLOCK),
        gradient_(masked(a.gradient, begin, spare[0])),
        previous_(masked(a.previous, begin, spare[1])),
        x_(at(a.x, begin)),
        d_(at(a.d, begin)),
        lower_(masked(a.lower.data, a.lower.is_number ? 0 : begin, spare[2])),
        upper_(masked(a.upper.data, a.upper.is_number ? 0 : begin, spare[3])),
        bound_margin_{filled<T>(a.bound_margin), filled<T>(4 * std::numeric_limits<T>::epsilon()),
                      filled<T>(KEPT_DISTANCE), filled<T>(MAX_MOVE<T>), a.bound_margin > 0} {}

  template <bool Bounded>
  [[nodiscard]] XCG_INLINE Entry<V> entry(Index i) const {
    const Range<V> box = Bounded ? Range<V>{load<V>(lower_ + i), load<V>(upper_ + i)} : Range<V>{};
    return {load<V>(gradient_ + i), load<V>(previous_ + i), load<V>(x_ + i), load<V>(d_ + i),
            Bounded ? bound_margin_.of(box) : Bounds<V>{}};
  }

  // Only a sweep that reads z pays for these.
  void take_z(const Arrays& a, Index begin, Spare<T>& spare) {
    z_ = masked(a.z, begin, spare[4]);
    previous_z_ = masked(a.previous_z, begin, spare[5]);
  }

  [[nodiscard]] XCG_INLINE V z(Index i) const { return load<V>(z_ + i); }
  [[nodiscard]] XCG_INLINE V previous_z(Index i) const { return load<V>(previous_z_ + i); }

  const Index count;

 private:
  static const T* at(const void* vector, Index begin) {
    alignas(64) static const T zeros[BLOCK]{};
    return vector ? static_cast<const T*>(vector) + begin : zeros;
  }

  const T* masked(const void* vector, Index begin, T* spare) const {
    const T* data = at(vector, begin);
    if (count % WIDTH == 0 || vector == nullptr) return data;
    store(spare + count / WIDTH * WIDTH, V{});
    return static_cast<const T*>(std::memcpy(spare, data, count * sizeof(T)));
  }

  const T *gradient_, *previous_, *x_, *d_, *lower_, *upper_;
  const T *z_ = nullptr, *previous_z_ = nullptr;
  BoundMargin<V> bound_margin_;
};

template <class T>
XCG_INLINE T* from(void* vector, Index begin) {
  return static_cast<T*>(vector) + begin;
}

// Joins the lanes of each field into the same field of `to`. The first `Maxima` are not sums.
template <class V, Index Maxima = 0, class To, class From>
XCG_INLINE void add_lanes(To& to, const From& record) {
  auto* totals = reinterpret_cast<double*>(&to);
  V fields[sizeof to / sizeof(double)];
  std::memcpy(fields, &record, sizeof fields);
  for (Index field = 0; field < Maxima; field++) {
    // NOLINTNEXTLINE(bugprone-sizeof-expression): V may be one number
    for (Index k = 0; k < sizeof(V) / sizeof(lane(V{}, 0)); k++)
      totals[field] = larger<double>(totals[field], lane(fields[field], k));
  }
  for (Index field = Maxima; field < std::size(fields); field++)
    totals[field] += total(fields[field]);
}

// A record of doubles, with each field in every lane.
template <class T, class Record, class Given>
Record in_lanes(const Given& given) {
  const auto* numbers = reinterpret_cast<const double*>(&given);
  Lanes<T> fields[sizeof given / sizeof(double)];
  for (Index k = 0; k < std::size(fields); k++) fields[k] = filled<T>(numbers[k]);
  return load<Record>(fields);
}

// The two sweeps of a pass, for unknowns of type T. The diagonal and its weights are of type
// Diagonal, and the pairs are of type Stored.
template <class T, class Diagonal, class Stored, bool Bounded, Metric Kind>
struct Sweep {
  static constexpr bool HAS_DIAGONAL = Kind == Metric::DIAGONAL,
                        HAS_OPERATOR = Kind == Metric::OPERATOR;
  using V = Lanes<T>;
  using Diagonals = Lanes<Diagonal, T>;
  static constexpr Index WIDTH = LANES<T>;

  static XCG_INLINE V row_at(const void* row, Index i) {
    return converted<V>(load<Lanes<Stored, T>>(static_cast<const Stored*>(row) + i));
  }

  // A block's changes and metric, for each stored row to pass over.
  struct alignas(64) Scratch {
    T g[BLOCK], y[BLOCK], d[BLOCK], metric[BLOCK], weighted[BLOCK];
    T z[BLOCK], z_change[BLOCK];
  };

  static XCG_INLINE void prefetch_rows(const Arrays& a, Index rows, Index at) {
    for (Index row = 0; row < rows; row++) {
      prefetch(from<Stored>(a.pairs[row].s, at));
      prefetch(from<Stored>(a.pairs[row].y, at));
    }
  }

  static XCG_INLINE void write_changes(const MeasureSweep& job, const Scratch& scratch, Index first,
                                       Index count) {
    for (Index i = 0; job.g && i < count; i++) {
      job.g[first + i] = scratch.g[i];
      job.y[first + i] = scratch.y[i];
      job.d[first + i] = scratch.d[i];
    }
  }

  static void measure(const Arrays& a, const MeasureSweep& job, Index begin, Index end,
                      Measured out) {
    alignas(64) Spare<T> spare;
    Scratch scratch;
    const V step = filled<T>(job.step);
    const V scale = filled<T>(job.scale);
    // The rows of long vectors are not in the cache, so they are prefetched.
    const Index prefetched = a.size < 32 * BLOCK ? 0 : a.pair_count < 4 ? a.pair_count : 4;
    const bool needs_changes = a.pair_count > 0 || job.g != nullptr;
    const bool weighs = HAS_DIAGONAL && job.use_diagonal && a.diagonal != nullptr;
    for (Index first = begin; first < end; first += BLOCK) {
      Block<T> block(a, first, spare);
      if (HAS_OPERATOR) block.take_z(a, first, spare);
      const Diagonal* diagonals = a.diagonal ? from<Diagonal>(a.diagonal, first) : nullptr;
      Sums<V> sums{};
      for (Index i = 0; i < block.count; i += WIDTH) {
        const Entry<V> e = block.template entry<Bounded>(i);
        const Changes<V> c = changes<Bounded, HAS_OPERATOR>(e, step, scale);
        add_changes<Bounded>(sums, e, c);
        prefetch_rows(a, prefetched, first + i);
        if constexpr (HAS_OPERATOR) {
          const Changes<V> with_z = preconditioned(c, block.z(i), block.previous_z(i));
          add_operator(sums, c, with_z);
          store(scratch.z + i, with_z.g);
          store(scratch.z_change + i, with_z.y);
        }
        if constexpr (HAS_DIAGONAL) {
          const Diagonals stored =
              diagonals ? load<Diagonals>(diagonals + i) : filled<Diagonal, T>(1);
          add_diagonal(sums, c, converted<V>(stored), converted<V>(1 / stored));
          if (weighs) store(scratch.metric + i, converted<V>(stored));
        }
        if (needs_changes) {
          store(scratch.g + i, c.g);
          store(scratch.y + i, c.y);
          store(scratch.d + i, c.d);
        }
      }
      add_lanes<V, Sums<V>::MAXIMA>(*out.sums, sums);
      for (Index row = 0; row < a.pair_count; row++) {
        const bool with_rows = row >= job.known_rows;
        (weighs ? measure_row<HAS_DIAGONAL> : measure_row<false>)(a, row, with_rows, first,
                                                                  block.count, scratch, out);
      }
      write_changes(job, scratch, first, block.count);
    }
  }

  template <bool Weighs>
  static void measure_row(const Arrays& a, Index row, bool with_rows, Index first, Index count,
                          Scratch& scratch, Measured out) {
    const Stored* s = from<Stored>(a.pairs[row].s, first);
    const Stored* y = from<Stored>(a.pairs[row].y, first);
    RowSums<V> sums{};
    V with_itself{};
    for (Index i = 0; i < count; i += WIDTH) {
      const V row_y = row_at(y, i);
      V weighted = Weighs ? load<V>(scratch.metric + i) * row_y : row_y;
      const V of_g = load<V>(scratch.g + i);
      const V of_y = load<V>(scratch.y + i);
      add_row(sums, of_g, of_y, load<V>(scratch.d + i), row_at(s, i), row_y);
      if (HAS_OPERATOR) {
        add_row_in_metric(sums, load<V>(scratch.z + i), load<V>(scratch.z_change + i), row_y);
        if (with_rows) weighted = row_at(a.pairs[row].z, first + i);
      } else {
        add_row_in_metric(sums, of_g, of_y, weighted);
      }
      add_product(with_itself, weighted, row_y);
      if (with_rows) store(scratch.weighted + i, weighted);
    }
    add_lanes<V>(out.rows[row], sums);
    if (!with_rows) return;
    double* gram = out.gram + row * (row + 1) / 2;
    gram[row] += total(with_itself);
    const T* weighted = scratch.weighted;
    Index other = 0;
    for (; other + 4 <= row; other += 4)
      dots<4>(weighted, a.pairs + other, first, count, gram + other);
    for (; other + 2 <= row; other += 2)
      dots<2>(weighted, a.pairs + other, first, count, gram + other);
    if (other < row) dots<1>(weighted, a.pairs + other, first, count, gram + other);
  }

  template <Index Rows>
  static XCG_INLINE void dots(const T* with, const Pair* pairs, Index first, Index count,
                              double* out) {
    V sums[Rows]{};
    for (Index i = 0; i < count; i += WIDTH) {
      const V left = load<V>(with + i);
      for (Index r = 0; r < Rows; r++) add_product(sums[r], left, row_at(pairs[r].y, first + i));
    }
    for (Index r = 0; r < Rows; r++) out[r] += total(sums[r]);
  }

  // `last_inner` is the last row of M Y with an operator, and else that of Y.
  static XCG_INLINE void store_pair(const Arrays& a, const Pair& to, Index at, const Weights<V>& w,
                                    const Changes<V>& c, const Changes<V>& inner, V last_s,
                                    V last_inner) {
    const bool reads_y = HAS_OPERATOR && a.pair_count > 0;
    const V last_y = reads_y ? row_at(a.pairs[a.pair_count - 1].y, at) : last_inner;
    store(from<Stored>(to.s, at), converted<Lanes<Stored, T>>(new_s(w, c, last_s)));
    store(from<Stored>(to.y, at), converted<Lanes<Stored, T>>(new_y(w, c, last_y)));
    if (HAS_OPERATOR)
      store(from<Stored>(to.z, at), converted<Lanes<Stored, T>>(new_z(w, inner, last_inner)));
  }

  static void update_vectors(const Arrays& given_arrays, const UpdateSweep& given_job, Index begin,
                             Index end) {
    // The compiler knows that no store below can change these copies.
    const Arrays a = given_arrays;
    const UpdateSweep job = given_job;
    alignas(64) Spare<T> spare;
    const auto w = in_lanes<T, Weights<V>>(job.weights);
    const bool weighs = HAS_DIAGONAL && job.weights.use_diagonal != 0;
    const Diagonals keep_a = filled<Diagonal, T>(job.weights.keep_a);
    const Diagonals keep_b = filled<Diagonal, T>(job.weights.keep_b);
    const Diagonals floor = filled<Diagonal, T>(job.weights.floor);
    const Range<Diagonals> limits{filled<Diagonal, T>(1 / job.weights.ceiling),
                                  filled<Diagonal, T>(job.weights.ceiling)};
    for (Index first = begin; first < end; first += BLOCK) {
      Block<T> block(a, first, spare);
      if (HAS_OPERATOR) block.take_z(a, first, spare);
      for (Index i = 0; i < block.count; i += WIDTH) {
        const Index at = first + i;
        const Entry<V> e = block.template entry<Bounded>(i);
        const Changes<V> c = changes<Bounded, HAS_OPERATOR>(e, w.step, w.scale);
        const Changes<V> inner =
            HAS_OPERATOR ? preconditioned(c, block.z(i), block.previous_z(i)) : c;
        Mix<V> mix(w, inner);
        V row_s{};
        V row_y{};
        for (Index row = 0; row < a.pair_count; row++) {
          row_s = row_at(a.pairs[row].s, at);
          row_y = row_at(HAS_OPERATOR ? a.pairs[row].z : a.pairs[row].y, at);
          mix.add(filled<T>(job.by_s[row]), row_s, filled<T>(job.by_y[row]), row_y);
        }
        if (HAS_OPERATOR && job.z_copy) store(from<T>(job.z_copy, at), inner.g);
        if (job.new_pair.s) store_pair(a, job.new_pair, at, w, c, inner, row_s, row_y);
        V metric = filled<T>(1);
        if (HAS_DIAGONAL) {
          auto diagonal = load<Diagonals>(from<Diagonal>(a.diagonal, at));
          auto diagonal_weight = load<Diagonals>(from<Diagonal>(a.diagonal_weight, at));
          if (weighs) metric = converted<V>(diagonal);
          learn(diagonal, diagonal_weight, converted<Diagonals>(w.by_d * c.d),
                converted<Diagonals>(w.by_y * c.y), keep_a, keep_b, floor, limits);
          store(from<Diagonal>(a.diagonal, at), diagonal);
          store(from<Diagonal>(a.diagonal_weight, at), diagonal_weight);
        }
        const V proposed = job.dense_direction
                               ? converted<V>(load<Lanes<double, T>>(job.dense_direction + at))
                               : mix.total(metric);
        const V d = followable<Bounded>(proposed, filled<T>(MAX_MOVE<T>), e, c);
        store(from<T>(a.x, at), c.moved);
        store(from<T>(a.d, at), d);
        store(from<T>(job.trial, at), point<Bounded>(c.moved, w.next_step, d, e.bounds));
        if (job.gradient_copy) store(from<T>(job.gradient_copy, at), e.gradient);
      }
    }
  }
};

// Calls `use` with the two sweeps that suit the arrays.
template <class T, class Use>
void with_sweep(const Arrays& a, Use use) {
  const auto with = [&](auto diagonal, auto kind) {
    const auto with_pairs = [&](auto stored) {
      using Diagonal = decltype(diagonal);
      using Stored = decltype(stored);
      if (a.lower.data) return use(Sweep<T, Diagonal, Stored, true, decltype(kind)::value>{});
      return use(Sweep<T, Diagonal, Stored, false, decltype(kind)::value>{});
    };
    return a.float32_pairs ? with_pairs(0.F) : with_pairs(T{});
  };
  if (a.has_operator) return with(T{}, std::integral_constant<Metric, Metric::OPERATOR>{});
  if (!a.has_diagonal) return with(T{}, std::integral_constant<Metric, Metric::IDENTITY>{});
  const std::integral_constant<Metric, Metric::DIAGONAL> diagonal;
  return a.float32_diagonal ? with(0.F, diagonal) : with(T{}, diagonal);
}

template <class T, class Diagonal>
void reset_diagonal(const Arrays& a, Index at, Lanes<T> entries) {
  store(from<Diagonal>(a.diagonal, at), converted<Lanes<Diagonal, T>>(entries));
  store(from<Diagonal>(a.diagonal_weight, at), filled<Diagonal, T>(1));
}

template <class T, bool Bounded>
void minor_sweep(const Arrays& a, const MinorSweep& job, Index begin, Index end, Summary& out) {
  using V = Lanes<T>;
  const V step = filled<T>(job.step);
  const V scale = filled<T>(job.scale);
  const V max_move = filled<T>(MAX_MOVE<T>);
  // Writes what `each` makes of the place and the entry.
  const auto sweep = [&, written = job.out](auto each) {
    alignas(64) Spare<T> spare;
    for (Index first = begin; first < end; first += BLOCK) {
      const Block<T> block(a, first, spare);
      for (Index i = 0; i < block.count; i += LANES<T>) {
        const V result = each(first + i, block.template entry<Bounded>(i));
        if (written) store(from<T>(written, first + i), result);
      }
    }
  };
  GradientSummary<V> summary;
  switch (job.kind) {
    case MinorSweep::POINT:
      return sweep(
          [=](Index, const Entry<V>& e) { return point<Bounded>(e.x, step, e.d, e.bounds); });
    case MinorSweep::FREE_GRADIENT:
      return sweep([=](Index, const Entry<V>& e) {
        return free_gradient<Bounded>(e, step, scale, max_move);
      });
    case MinorSweep::SCALE_BY_SIZES:
      return sweep([&, by = in_lanes<T, SizeScaling<V>>(job.size_scaling)](Index at,
                                                                           const Entry<V>& e) {
        const ScaledEntry<V> found = scaled_by_size<Bounded>(e, by, max_move);
        if (job.size_scaling.unit != 0)
          (a.float32_diagonal ? reset_diagonal<T, float> : reset_diagonal<T, T>)(a, at,
                                                                                 found.diagonal);
        return found.d;
      });
    case MinorSweep::STEEPEST:  // here z is the core's own, and so is padded
      sweep([&, z = static_cast<const T*>(a.previous_z),
             inverse = filled<T>(job.inverse_largest_g)](Index at, const Entry<V>& e) {
        return add_steepest<Bounded>(summary, e, z != nullptr, z ? load<V>(z + at) : V{}, scale,
                                     inverse, max_move);
      });
      break;
    case MinorSweep::LARGEST_ENTRIES:
      sweep([&](Index, const Entry<V>& e) {
        add_largest_entries(summary, e);
        return V{};
      });
  }
  add_lanes<V, Summary::MAXIMA>(out, summary);
}

struct Width {};                // a type of this width's own
constexpr int FEW_MEMBERS = 4;  // a last block with no more does not pay for a whole one

template <int Members>
void replay_block(const Replay& job, double* registers, Index block, long long from, long long to) {
  const auto first = static_cast<long long>(block) * MEMBERS;
  const int count = static_cast<int>(job.count - first < MEMBERS ? job.count - first : MEMBERS);
  double* state = job.state + first * job.state_rows;
  BlockInterpreter<Members, Width>{job, registers, state, first, count, nullptr}.run(from, to);
}

// The uniforms come first on a tape, and stay in their registers from block to block.
void replay(const Replay& job, double* registers, Index first_block, Index end_block) {
  long long from = 0;
  while (from < job.step_count && static_cast<Op>(job.steps[from].op) == Op::UNIFORM) from++;
  replay_block<MEMBERS>(job, registers, first_block, 0, from);
  for (Index block = first_block; block < end_block; block++) {
    if (job.count <= static_cast<long long>(block) * MEMBERS + FEW_MEMBERS) {
      replay_block<FEW_MEMBERS>(job, registers, block, from, job.step_count);
    } else {
      replay_block<MEMBERS>(job, registers, block, from, job.step_count);
    }
  }
}

template <class T>
constexpr Kernels KERNELS{
    [](const Arrays& a, const MeasureSweep& job, Index begin, Index end, Measured out) {
      with_sweep<T>(a, [&](auto sweep) { sweep.measure(a, job, begin, end, out); });
    },
    [](const Arrays& a, const UpdateSweep& job, Index begin, Index end) {
      with_sweep<T>(a, [&](auto sweep) { sweep.update_vectors(a, job, begin, end); });
    },
    [](const Arrays& a, const MinorSweep& job, Index begin, Index end, Summary& out) {
      (a.lower.data ? minor_sweep<T, true> : minor_sweep<T, false>)(a, job, begin, end, out);
    },
    run_dense,
    replay,
};

}  // namespace wide
}  // namespace

template <>
const Kernels& kernels_of_width<XCG_BYTES>(bool is_double) {
  return is_double ? wide::KERNELS<double> : wide::KERNELS<float>;
}

}  // namespace xcg
