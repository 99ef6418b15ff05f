// The CPU's loops around entry.hpp, for registers of XCG_BYTES bytes.
#include "kernels.hpp"

#include <cmath>
#include <cstring>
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

// A size that stands for infinity: a move this long cannot overflow x.
template <class T>
constexpr double FURTHEST = std::numeric_limits<T>::max() * std::numeric_limits<T>::epsilon();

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
                      filled<T>(KEPT_DISTANCE), filled<T>(FURTHEST<T>), a.bound_margin > 0} {}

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

// `where` is a vector of T, from the block's first entry on.
template <class T>
XCG_INLINE T* from(void* where, Index begin) {
  return static_cast<T*>(where) + begin;
}

template <class V>
XCG_INLINE void raise_to(double& top, V sizes) {
  // NOLINTNEXTLINE(bugprone-sizeof-expression): V may be one number
  for (Index k = 0; k < sizeof(V) / sizeof(lane(sizes, 0)); k++) {
    top = larger<double>(top, lane(sizes, k));
  }
}

template <class V>
XCG_INLINE void add_lanes(xcg::RowSums<double>& to, const RowSums<V>& sums) {
  to.sg += total(sums.sg);
  to.sy += total(sums.sy);
  to.yd += total(sums.yd);
  to.with_y += total(sums.with_y);
  to.with_g += total(sums.with_g);
}

template <class V>
XCG_INLINE void add_lanes(Surveyed& to, const GradientSummary<V>& summary) {
  to.gg += total(summary.gg);
  to.dd += total(summary.dd);
  raise_to(to.largest_x, summary.largest_x);
  raise_to(to.largest_gx, summary.largest_gx);
  raise_to(to.largest_d, summary.largest_d);
}

template <bool Bounded, bool HasMetric, class V>
XCG_INLINE void add_lanes(xcg::Sums<double>& to, const Sums<V>& sums) {
  to.gg += total(sums.gg);
  to.gy += total(sums.gy);
  to.yy += total(sums.yy);
  to.gd += total(sums.gd);
  to.pd += total(sums.pd);
  to.dd += total(sums.dd);
  to.sum_abs_gx += total(sums.sum_abs_gx);
  raise_to(to.largest_g, sums.largest_g);
  if (Bounded) {
    to.dy += total(sums.dy);
    to.slope += total(sums.slope);
    to.first_slope += total(sums.first_slope);
    to.clipped_dd += total(sums.clipped_dd);
    to.decrease_to_bound += total(sums.decrease_to_bound);
    raise_to(to.largest_projected_g, sums.largest_projected_g);
  }
  if (HasMetric) {
    to.metric_yy += total(sums.metric_yy);
    to.metric_length += total(sums.metric_length);
    to.metric_gy += total(sums.metric_gy);
    to.metric_gg += total(sums.metric_gg);
  }
}

// The sweeps for unknowns of type T. The diagonal and its weights are of type Scale, and the pairs
// are of type Stored.
template <class T, class Scale, class Stored, bool Bounded, Metric Kind>
struct Sweep {
  static constexpr bool HAS_DIAGONAL = Kind == Metric::DIAGONAL,
                        HAS_OPERATOR = Kind == Metric::OPERATOR;
  using V = Lanes<T>;
  using Scales = Lanes<Scale, T>;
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

  static XCG_INLINE void write_changes(const MeasureSweep& m, const Scratch& scratch, Index first,
                                       Index count) {
    for (Index i = 0; m.g && i < count; i++) {
      m.g[first + i] = scratch.g[i];
      m.y[first + i] = scratch.y[i];
      m.d[first + i] = scratch.d[i];
    }
  }

  static void measure(const Arrays& a, const MeasureSweep& m, Index begin, Index end,
                      Measured out) {
    alignas(64) Spare<T> spare;
    Scratch scratch;
    const V step = filled<T>(m.step);
    const V scale = filled<T>(m.scale);
    // The rows of long vectors are not in the cache, so they are prefetched.
    const Index fetched = a.size < 32 * BLOCK ? 0 : a.pair_count < 4 ? a.pair_count : 4;
    const bool keeps = a.pair_count > 0 || m.g != nullptr;
    const bool weighs = HAS_DIAGONAL && m.use_diagonal && a.diagonal != nullptr;
    for (Index first = begin; first < end; first += BLOCK) {
      Block<T> block(a, first, spare);
      if (HAS_OPERATOR) block.take_z(a, first, spare);
      const Scale* diagonals = a.diagonal ? from<Scale>(a.diagonal, first) : nullptr;
      Sums<V> sums{};
      for (Index i = 0; i < block.count; i += WIDTH) {
        const Entry<V> e = block.template entry<Bounded>(i);
        const Changes<V> c = changes<Bounded, HAS_OPERATOR>(e, step, scale);
        add_changes<Bounded>(sums, e, c);
        prefetch_rows(a, fetched, first + i);
        if constexpr (HAS_OPERATOR) {
          const Changes<V> with_z = preconditioned(c, block.z(i), block.previous_z(i));
          add_operator(sums, c, with_z);
          store(scratch.z + i, with_z.g);
          store(scratch.z_change + i, with_z.y);
        }
        if constexpr (HAS_DIAGONAL) {
          const Scales stored = diagonals ? load<Scales>(diagonals + i) : filled<Scale, T>(1);
          add_diagonal(sums, c, converted<V>(stored), converted<V>(1 / stored));
          if (weighs) store(scratch.metric + i, converted<V>(stored));
        }
        if (keeps) {
          store(scratch.g + i, c.g);
          store(scratch.y + i, c.y);
          store(scratch.d + i, c.d);
        }
      }
      add_lanes<Bounded, Kind != Metric::IDENTITY>(*out.sums, sums);
      for (Index row = 0; row < a.pair_count; row++) {
        const bool with_rows = row >= m.known_rows;
        (weighs ? measure_row<HAS_DIAGONAL> : measure_row<false>)(a, row, with_rows, first,
                                                                  block.count, scratch, out);
      }
      write_changes(m, scratch, first, block.count);
    }
  }

  template <bool Weighs>
  static void measure_row(const Arrays& a, Index row, bool with_rows, Index first, Index count,
                          Scratch& scratch, Measured out) {
    const Stored* s = from<Stored>(a.pairs[row].s, first);
    const Stored* y = from<Stored>(a.pairs[row].y, first);
    RowSums<V> sums{};
    V own{};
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
      add_product(own, weighted, row_y);
      if (with_rows) store(scratch.weighted + i, weighted);
    }
    add_lanes(out.rows[row], sums);
    if (!with_rows) return;
    double* gram = out.gram + row * (row + 1) / 2;
    gram[row] += total(own);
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

  template <class Record, class Given>
  static Record in_lanes(const Given& given) {
    constexpr Index FIELDS = sizeof given / sizeof(double);
    double numbers[FIELDS];
    V lanes[FIELDS];
    std::memcpy(numbers, &given, sizeof given);
    for (Index k = 0; k < FIELDS; k++) lanes[k] = filled<T>(numbers[k]);
    return load<Record>(lanes);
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

  static void update_vectors(const Arrays& given, const UpdateSweep& turning, Index begin,
                             Index end) {
    const Arrays a = given;  // copies, which no store below could be taken to change
    const UpdateSweep t = turning;
    alignas(64) Spare<T> spare;
    const auto w = in_lanes<Weights<V>>(t.weights);
    const bool weighs = HAS_DIAGONAL && t.weights.use_diagonal != 0;
    const Scales keep_a = filled<Scale, T>(t.weights.keep_a);
    const Scales keep_b = filled<Scale, T>(t.weights.keep_b);
    const Scales floor = filled<Scale, T>(t.weights.floor);
    const Range<Scales> limits{filled<Scale, T>(1 / t.weights.ceiling),
                               filled<Scale, T>(t.weights.ceiling)};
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
          mix.add(filled<T>(t.by_s[row]), row_s, filled<T>(t.by_y[row]), row_y);
        }
        if (HAS_OPERATOR && t.z_copy) store(from<T>(t.z_copy, at), inner.g);
        if (t.new_pair.s) store_pair(a, t.new_pair, at, w, c, inner, row_s, row_y);
        V metric = filled<T>(1);
        if (HAS_DIAGONAL) {
          auto diagonal = load<Scales>(from<Scale>(a.diagonal, at));
          auto diagonal_weight = load<Scales>(from<Scale>(a.diagonal_weight, at));
          if (weighs) metric = converted<V>(diagonal);
          learn(diagonal, diagonal_weight, converted<Scales>(w.by_d * c.d),
                converted<Scales>(w.by_y * c.y), keep_a, keep_b, floor, limits);
          store(from<Scale>(a.diagonal, at), diagonal);
          store(from<Scale>(a.diagonal_weight, at), diagonal_weight);
        }
        const V dense_direction = t.dense_direction
                                      ? converted<V>(load<Lanes<double, T>>(t.dense_direction + at))
                                      : mix.total(metric);
        const V d = followable<Bounded>(dense_direction, filled<T>(FURTHEST<T>), e, c);
        store(from<T>(a.x, at), c.moved);
        store(from<T>(a.d, at), d);
        store(from<T>(t.trial, at), point<Bounded>(c.moved, w.next_step, d, e.bounds));
        if (t.gradient_copy) store(from<T>(t.gradient_copy, at), e.gradient);
      }
    }
  }

  // `each` gets the place and the entry.
  template <class Each>
  static XCG_INLINE void for_entries(const Arrays& a, Index begin, Index end, Each each) {
    alignas(64) Spare<T> spare;
    for (Index first = begin; first < end; first += BLOCK) {
      const Block<T> block(a, first, spare);
      for (Index i = 0; i < block.count; i += WIDTH)
        each(first + i, block.template entry<Bounded>(i));
    }
  }

  static void set_step(const Arrays& a, double step, void* trial, Index begin, Index end) {
    for_entries(a, begin, end, [trial, by = filled<T>(step)](Index at, const Entry<V>& e) {
      store(from<T>(trial, at), point<Bounded>(e.x, by, e.d, e.bounds));
    });
  }

  static void free_gradient(const Arrays& a, double step, double scale, void* out, Index begin,
                            Index end) {
    const V along = filled<T>(step);
    const V by = filled<T>(scale);
    for_entries(a, begin, end, [=](Index at, const Entry<V>& e) {
      store(from<T>(out, at), wide::free_gradient<Bounded>(e, along, by, filled<T>(FURTHEST<T>)));
    });
  }

  // Here `previous_z` is the core's own, and so is padded.
  static void steepest(const Arrays& a, double scale, double largest_g, Index begin, Index end,
                       Surveyed& out) {
    GradientSummary<V> summary;
    const V by = filled<T>(scale);
    const V inverse_largest_g = filled<T>(1 / (scale * largest_g));
    for_entries(a, begin, end, [&, d = a.d, z = a.previous_z](Index at, const Entry<V>& e) {
      const V own_z = z ? load<V>(static_cast<const T*>(z) + at) : V{};
      store(from<T>(d, at), add_steepest<Bounded>(summary, e, z != nullptr, own_z, by,
                                                  inverse_largest_g, filled<T>(FURTHEST<T>)));
    });
    add_lanes(out, summary);
  }

  static void scale_by_sizes(const Arrays& a, const xcg::SizeScaling<double>& given, Index begin,
                             Index end) {
    const auto size_scaling = in_lanes<SizeScaling<V>>(given);
    for_entries(a, begin, end, [&](Index at, const Entry<V>& e) {
      const ScaledEntry<V> found = scaled_by_size<Bounded>(e, size_scaling, filled<T>(FURTHEST<T>));
      store(from<T>(a.d, at), found.d);
      if (!HAS_DIAGONAL || given.unit == 0) return;
      store(from<Scale>(a.diagonal, at), converted<Scales>(found.diagonal));
      store(from<Scale>(a.diagonal_weight, at), filled<Scale, T>(1));
    });
  }

  static void largest_entries(const Arrays& a, Index begin, Index end, Surveyed& out) {
    GradientSummary<V> summary;
    for_entries(a, begin, end,
                [&](Index /*at*/, const Entry<V>& e) { add_largest_entries(summary, e); });
    add_lanes(out, summary);
  }
};

// What a sweep reads beyond x, d and the gradients. It is compiled only for what can differ there.
enum class Reads : std::uint8_t { NO_MORE, THE_DIAGONAL, ALL };

// Calls `use` with the sweeps that suit the arrays.
template <class T, Reads More, class Use>
void with_sweep(const Arrays& a, Use use) {
  const auto with_rows = [&](auto scale, auto stored, auto kind) {
    using Scale = decltype(scale);
    using Stored = decltype(stored);
    if (a.lower.data != nullptr) return use(Sweep<T, Scale, Stored, true, decltype(kind)::value>{});
    return use(Sweep<T, Scale, Stored, false, decltype(kind)::value>{});
  };
  const auto with = [&](auto scale, auto kind) {
    if constexpr (More == Reads::ALL) {
      if (a.are_pairs_narrow) return with_rows(scale, 0.F, kind);
    }
    return with_rows(scale, T{}, kind);
  };
  if constexpr (More == Reads::ALL) {
    if (a.has_operator) return with(T{}, std::integral_constant<Metric, Metric::OPERATOR>{});
  }
  if constexpr (More != Reads::NO_MORE) {
    const std::integral_constant<Metric, Metric::DIAGONAL> diagonal;
    if (a.has_diagonal) return a.float32_diagonal ? with(0.F, diagonal) : with(T{}, diagonal);
  }
  return with(T{}, std::integral_constant<Metric, Metric::IDENTITY>{});
}

struct Width {};
constexpr int FEW_MEMBERS = 4;

template <int Lanes>
void replay_block(const Replay& job, double* registers, Index block, long long from, long long to) {
  const auto first = static_cast<long long>(block) * MEMBERS;
  const int count = static_cast<int>(job.count - first < MEMBERS ? job.count - first : MEMBERS);
  double* state = job.state + first * job.state_rows;
  BlockInterpreter<Lanes, Width>{job, registers, state, first, count, nullptr}.run(from, to);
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
    [](const Arrays& a, const MeasureSweep& m, Index begin, Index end, Measured out) {
      with_sweep<T, Reads::ALL>(a, [&](auto sweep) { sweep.measure(a, m, begin, end, out); });
    },
    [](const Arrays& a, const UpdateSweep& t, Index begin, Index end) {
      with_sweep<T, Reads::ALL>(a, [&](auto sweep) { sweep.update_vectors(a, t, begin, end); });
    },
    [](const Arrays& a, double step, void* trial, Index begin, Index end) {
      with_sweep<T, Reads::NO_MORE>(
          a, [&](auto sweep) { sweep.set_step(a, step, trial, begin, end); });
    },
    [](const Arrays& a, double step, double scale, void* out, Index begin, Index end) {
      with_sweep<T, Reads::NO_MORE>(
          a, [&](auto sweep) { sweep.free_gradient(a, step, scale, out, begin, end); });
    },
    [](const Arrays& a, double scale, double largest_g, Index begin, Index end, Surveyed& out) {
      with_sweep<T, Reads::NO_MORE>(
          a, [&](auto sweep) { sweep.steepest(a, scale, largest_g, begin, end, out); });
    },
    [](const Arrays& a, const xcg::SizeScaling<double>& size_scaling, Index begin, Index end) {
      with_sweep<T, Reads::THE_DIAGONAL>(
          a, [&](auto sweep) { sweep.scale_by_sizes(a, size_scaling, begin, end); });
    },
    [](const Arrays& a, Index begin, Index end, Surveyed& out) {
      with_sweep<T, Reads::NO_MORE>(a,
                                    [&](auto sweep) { sweep.largest_entries(a, begin, end, out); });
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
