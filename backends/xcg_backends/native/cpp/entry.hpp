// The work of the sweeps for one entry, as `sweeps/formulas.py` defines it. The CPU and CUDA
// kernels both include this, and add only their loops.
//
// V is a float or a double, or on the CPU several in a vector register. The includer defines
// XCG_INLINE and, for V, `mul_add`, `magnitude`, `root` and `add_product`. Nothing is included
// here, so that bare NVRTC compiles it. No multiplication may be fused unless `mul_add` asks for
// it: every kernel must round a point alike, or f would not belong to x.

// As in formulas.py.
constexpr double KEPT_DISTANCE = 0.1;
constexpr float NEAR_BOUND_DISTANCE = 1e-3F, NEAR_BOUND_RATIO = 1e4F;

// In this record and in `GradientSummary`, the first MAXIMA fields are maxima, and the rest sums.
template <class N>
struct Sums {
  static constexpr int MAXIMA = 2;
  N largest_g, largest_projected_g;
  N gg, gy, yy, gd, pd, dd, sum_abs_gx;
  N dy, slope, first_slope, clipped_dd, decrease_to_bound;
  N metric_yy, metric_gy, metric_gg;
  N metric_length;  // d . (d / D) with the diagonal, and |M y|^2 with an operator
};

template <class N>
struct RowSums {
  N sg, sy, yd, with_y, with_g;
};

template <class N>
struct Weights {
  N step, scale, next_step;
  N g, y, d, use_diagonal, u, v, of_d, of_y, of_z, v_z;
  N keep_a, keep_b, by_d, by_y, floor, ceiling;
};

template <class N>
struct SizeScaling {
  N inverse_largest_g, largest_gx, least, most, unit, leaves_bounds, is_outward;
  N keeps_stable_entries;  // if so, d is that of `Formulas.stable_entries`
};

template <class N>
struct GradientSummary {
  static constexpr int MAXIMA = 3;
  N largest_x{}, largest_gx{}, largest_d{}, gg{}, dd{};
};

template <class V>
struct Range {
  V low, high;
};

// The bounds of an unknown, and the inner box on which they are active. They differ only with a
// margin.
template <class V>
struct Bounds {
  Range<V> box, inner_box;
  V kept;  // the share of its distance from a bound that it keeps in one step
  V cap;   // a distance that stands for infinity
  bool has_margin;
};

// What is stored for an unknown, with the gradient at the trial.
template <class V>
struct Entry {
  V gradient, previous, x, d;
  Bounds<V> bounds;
};

// g, y, d and p as the sweeps' products take them, and where the trial lies.
template <class V>
struct Changes {
  V g, y, d, p, moved;
};

template <class V>
XCG_INLINE V clip(V x, V low, V high) {
  const V above = x < low ? low : x;
  return above > high ? high : above;
}

// Unlike fmax, it keeps a NaN.
template <class V>
XCG_INLINE V larger(V a, V b) {
  return ((b > a) | (b != b)) ? b : a;  // NOLINT(misc-redundant-expression)
}

template <class V>
XCG_INLINE V smaller(V a, V b) {
  return a < b ? a : b;
}

// How to keep off the bounds: the numbers of `Formulas.inner_box` and `Formulas.trial_box`.
template <class V>
struct BoundMargin {
  V least, rounding, kept, cap;
  bool is_on;

  XCG_INLINE Bounds<V> of(Range<V> box) const {
    if (!is_on) return {box, box, kept, cap, false};
    const V half_width = (box.high - box.low) / 2;
    const V low = smaller(larger(least, rounding * smaller(magnitude(box.low), cap)), half_width);
    const V high = smaller(larger(least, rounding * smaller(magnitude(box.high), cap)), half_width);
    return {box, {box.low + low, box.high - high}, kept, cap, true};
  }
};

template <class V>
XCG_INLINE Range<V> trial_box(V x, const Bounds<V>& b) {
  if (!b.has_margin) return b.box;
  return {larger(b.inner_box.low, b.box.low + b.kept * smaller(x - b.box.low, b.cap)),
          smaller(b.inner_box.high, b.box.high - b.kept * smaller(b.box.high - x, b.cap))};
}

template <bool Bounded, class V>
XCG_INLINE V point(V x, V step, V d, const Bounds<V>& bounds) {
  const V moved = x + step * d;
  if (!Bounded) return moved;
  const Range<V> range = trial_box(x, bounds);
  return clip(moved, range.low, range.high);
}

// The value, or 0 where x is on a bound that the gradient pushes against.
template <bool Bounded, class V>
XCG_INLINE V unless_active(V value, V x, V gradient, Range<V> box) {
  if (!Bounded) return value;
  return ((x <= box.low) & (gradient >= V{})) | ((x >= box.high) & (gradient <= V{})) ? V{} : value;
}

// One value where x is on a bound that d points out of, and another elsewhere.
template <class V>
XCG_INLINE V if_outward(V x, V d, Range<V> box, V outward, V otherwise) {
  return ((x <= box.low) & (d < V{})) | ((x >= box.high) & (d > V{})) ? outward : otherwise;
}

// 1 or -1, towards the inside, where a bound is weakly active; else 0.
template <class V>
XCG_INLINE V inward_sign(V x, V gradient, Range<V> box) {
  const V one = box.low < box.high ? V{} + 1 : V{};
  const V most = V{} + NEAR_BOUND_DISTANCE;
  const V below = smaller(NEAR_BOUND_RATIO * magnitude(box.low), most);
  const V above = smaller(NEAR_BOUND_RATIO * magnitude(box.high), most);
  const V down = ((box.high - x <= above) & (gradient >= V{})) ? -one : V{};
  return ((x - box.low <= below) & (gradient <= V{})) ? one : down;
}

// NaN becomes `most`.
template <class V>
XCG_INLINE V between(V x, V least, V most) {
  return x < least ? least : smaller(x, most);
}

template <bool Bounded, bool Operator, class V>
XCG_INLINE Changes<V> changes(const Entry<V>& e, V step, V scale) {
  const V g = scale * e.gradient;
  const V p = scale * e.previous;
  const V y = g - p;
  const V moved = point<Bounded>(e.x, step, e.d, e.bounds);
  if (!Bounded) return {g, y, e.d, p, moved};
  const V free_g = unless_active<true>(g, moved, e.gradient, e.bounds.inner_box);
  const V free_p = unless_active<true>(p, e.x, e.previous, e.bounds.inner_box);
  const V change = Operator ? free_g - free_p : y;
  const V finite_y = change * V{} == V{} ? change : V{};
  return {free_g, unless_active<!Operator>(finite_y, e.x, e.previous, e.bounds.inner_box),
          if_outward(moved, e.d, trial_box(e.x, e.bounds), (moved - e.x) / step, e.d), free_p,
          moved};
}

// The changes with z and M y in place of g and y.
template <class V>
XCG_INLINE Changes<V> preconditioned(const Changes<V>& c, V z, V previous_z) {
  return {z, z - previous_z, c.d, c.p, c.moved};
}

// The first sweep

template <bool Bounded, class S, class V>
XCG_INLINE void add_changes(Sums<S>& sums, const Entry<V>& e, const Changes<V>& c) {
  add_product(sums.gg, c.g, c.g);
  add_product(sums.gy, c.g, c.y);
  add_product(sums.yy, c.y, c.y);
  add_product(sums.gd, c.g, c.d);
  add_product(sums.pd, c.p, c.d);
  add_product(sums.dd, c.d, c.d);
  add_product(sums.sum_abs_gx, magnitude(c.g), magnitude(c.moved));
  const V free = unless_active<Bounded>(e.gradient, c.moved, e.gradient, e.bounds.inner_box);
  sums.largest_g = larger<S>(sums.largest_g, magnitude(free));
  if (!Bounded) return;
  const V clipped_d = if_outward(c.moved, e.d, trial_box(e.x, e.bounds), e.d, V{});
  add_product(sums.dy, c.y, c.d);
  add_product(sums.slope, c.g, e.d - clipped_d);
  add_product(sums.first_slope, c.p, e.d);
  add_product(sums.clipped_dd, clipped_d, clipped_d);
  const V projected = clip(e.gradient, c.moved - e.bounds.box.high, c.moved - e.bounds.box.low);
  add_product(sums.decrease_to_bound, projected != free ? free : V{}, projected);
  sums.largest_projected_g = larger<S>(sums.largest_projected_g, magnitude(projected));
}

template <class S, class V>
XCG_INLINE void add_diagonal(Sums<S>& sums, const Changes<V>& c, V diagonal, V inverse) {
  const V scaled_y = diagonal * c.y;
  add_product(sums.metric_yy, c.y, scaled_y);
  add_product(sums.metric_length, c.d, c.d * inverse);
  add_product(sums.metric_gy, c.g, scaled_y);
  add_product(sums.metric_gg, c.g, diagonal * c.g);
}

// `m` holds the preconditioned changes.
template <class S, class V>
XCG_INLINE void add_operator(Sums<S>& sums, const Changes<V>& c, const Changes<V>& m) {
  add_product(sums.metric_yy, c.y, m.y);
  add_product(sums.metric_length, m.y, m.y);
  add_product(sums.metric_gy, c.y, m.g);
  add_product(sums.metric_gg, c.g, m.g);
}

// For one stored pair.
template <class S, class V>
XCG_INLINE void add_row(RowSums<S>& sums, V g, V y, V d, V row_s, V row_y) {
  add_product(sums.sg, row_s, g);
  add_product(sums.sy, row_s, y);
  add_product(sums.yd, row_y, d);
}

// A diagonal has been applied to the row, and an operator to g and y.
template <class S, class V>
XCG_INLINE void add_row_in_metric(RowSums<S>& sums, V g, V y, V row_y) {
  add_product(sums.with_y, row_y, y);
  add_product(sums.with_g, row_y, g);
}

// The second sweep

// The new direction is metric * inner + outer. An operator has already been applied to the inner
// terms.
template <class V>
struct Mix {
  V inner, outer;

  XCG_INLINE Mix(const Weights<V>& w, const Changes<V>& c)
      : inner(mul_add(w.y, c.y, w.g * c.g)), outer(w.d * c.d) {}

  XCG_INLINE void add(V by_s, V row_s, V by_y, V row_y) {
    outer = mul_add(by_s, row_s, outer);
    inner = mul_add(by_y, row_y, inner);
  }

  XCG_INLINE V total(V metric) const { return mul_add(metric, inner, outer); }
};

// Without the entries that could make a trial overflow.
template <class V>
XCG_INLINE V finite(V d, V max_move) {
  return magnitude(d) < max_move ? d : V{};
}

// What an operator is given.
template <bool Bounded, class V>
XCG_INLINE V free_gradient(const Entry<V>& e, V step, V scale, V max_move) {
  const V moved = point<Bounded>(e.x, step, e.d, e.bounds);
  return finite(scale * unless_active<Bounded>(e.gradient, moved, e.gradient, e.bounds.inner_box),
                max_move);
}

// The part of d that can be followed from x.
template <bool Bounded, class V>
XCG_INLINE V within(V d, V x, V gradient, Range<V> box) {
  const V kept = unless_active<Bounded>(d, x, gradient, box);
  return Bounded ? if_outward(x, kept, box, V{}, kept) : kept;
}

// The part of a new direction that can be followed from the trial.
template <bool Bounded, class V>
XCG_INLINE V followable(V d, V max_move, const Entry<V>& e, const Changes<V>& c) {
  return within<Bounded>(finite(d, max_move), c.moved, e.gradient, e.bounds.inner_box);
}

template <class V>
XCG_INLINE V new_s(const Weights<V>& w, const Changes<V>& c, V last_s) {
  return w.of_d * c.d - w.u * last_s;
}

template <class V>
XCG_INLINE V new_y(const Weights<V>& w, const Changes<V>& c, V last_y) {
  return w.of_y * c.y - w.v * last_y;
}

// From the preconditioned changes.
template <class V>
XCG_INLINE V new_z(const Weights<V>& w, const Changes<V>& m, V last_z) {
  return w.of_z * m.y - w.v_z * last_z;
}

// s and y are by_d d and by_y y.
template <class V>
XCG_INLINE void learn(V& diagonal, V& weight, V s, V y, V keep_a, V keep_b, V floor,
                      Range<V> limits) {
  const V a = mul_add(s, s / diagonal, mul_add(keep_a, weight, floor));
  const V b = mul_add(y, y * diagonal, mul_add(keep_b, weight, floor));
  const V ratio = root(a / b);
  diagonal = between(diagonal * ratio, limits.low, limits.high);
  weight = b * ratio;
}

// Rare events

// Returns the entry of the steepest descent. `inverse_largest_g` scales the largest entry of g
// to 1.
template <bool Bounded, class V>
XCG_INLINE V add_steepest(GradientSummary<V>& summary, const Entry<V>& e, bool has_z, V z, V scale,
                          V inverse_largest_g, V max_move) {
  const V g = scale * unless_active<Bounded>(e.previous, e.x, e.previous, e.bounds.inner_box);
  const V d = has_z ? within<Bounded>(-z, e.x, e.previous, e.bounds.inner_box) : -g;
  add_product(summary.gg, g, has_z ? z : g);
  add_product(summary.dd, d, d);
  summary.largest_x = larger(summary.largest_x, magnitude(e.x));
  summary.largest_gx = larger(summary.largest_gx, magnitude(g * inverse_largest_g * e.x));
  return finite(d, max_move);
}

template <class V>
struct ScaledEntry {
  V d, diagonal;
};

template <bool Bounded, class V>
XCG_INLINE ScaledEntry<V> scaled_by_size(const Entry<V>& e, const SizeScaling<V>& by, V max_move) {
  const V p = unless_active<Bounded>(e.previous, e.x, e.previous, e.bounds.inner_box);
  const V g = by.inverse_largest_g * p;  // NaN if all of p is 0
  const V by_slope = by.largest_gx / magnitude(g);
  const V unclipped = e.x == V{} ? by_slope : smaller(magnitude(e.x), by_slope);
  const V size = between(unclipped, by.least, by.most);
  const V downhill = g * -size / by.largest_gx;
  const V inward = Bounded ? inward_sign(e.x, e.previous, e.bounds.box) : V{};
  const V relative = size / by.unit;
  const V unless_held = ((p != V{}) | (g != V{})) ? e.x : V{};
  const V outward = unless_active<Bounded>(unless_held, e.x, e.previous, e.bounds.inner_box);
  const V d = by.is_outward != V{} ? outward : size * (by.leaves_bounds != V{} ? inward : downhill);
  const V still_downhill = (e.d > V{} ? e.gradient : -e.gradient) < V{} ? e.d : V{};
  const V stable_entries =
      ((magnitude(e.gradient - e.previous) < magnitude(e.previous)) | (inward != V{}))
          ? still_downhill
          : V{};
  return {by.keeps_stable_entries != V{} ? stable_entries : finite(d, max_move),
          relative * relative};
}

template <class V>
XCG_INLINE void add_largest_entries(GradientSummary<V>& summary, const Entry<V>& e) {
  summary.largest_x = larger(summary.largest_x, magnitude(e.x));
  summary.largest_d = larger(summary.largest_d, magnitude(e.d));
}
